import asyncio
import os
import re
import ssl
from base64 import b64encode
from collections.abc import Sequence
from dataclasses import replace
from time import monotonic
from urllib.parse import unquote_to_bytes

import click

from keepworth.cli.common import BadInput, Failure
from keepworth.cli.log_options import log_options
from keepworth.cli.warm_report import Display, print_summary
from keepworth.config.values import parse_address
from keepworth.rules.headers import HOP_BY_HOP, TOKEN, Line
from keepworth.rules.urls import Url
from keepworth.terminal import printable
from keepworth.warming.client import Proxy, ProxyUnusable
from keepworth.warming.outcomes import Verdict
from keepworth.warming.plan import Plan, SourceError, shown, written_url
from keepworth.warming.sources import SourceReader
from keepworth.warming.warmer import Warmer
from keepworth_simulator.logs.reading import Hints, check_hints
from keepworth_simulator.logs.record import LogError

_HEADER = re.compile(rb"(%b):[ \t]*([^\0-\x08\n-\x1f\x7f]*?)[ \t]*" % TOKEN)
_NOT_SETTABLE = HOP_BY_HOP | {b"host", b"content-length", b"cookie"}


class Interrupted(Failure):
    exit_code = 130


@click.command()
@click.argument("sources", metavar="(SITEMAP | URL_LIST | ACCESS_LOG)...", nargs=-1, required=True)
@click.option(
    "--proxy",
    "address",
    metavar="HOST:PORT",
    default="127.0.0.1:8080",
    help="Where clients connect; https://HOST:PORT if it has tls.  [127.0.0.1:8080]",
)
@click.option(
    "--concurrency",
    type=click.IntRange(1, 512),
    default=4,
    metavar="N",
    help="Requests at a time.  [4]",
)
@click.option("--host", metavar="[https://]HOST", help="The site, where a source has only paths.")
@click.option("--limit", type=click.IntRange(min=1), metavar="N", help="Only the N most valuable.")
@click.option("--dry-run", is_flag=True, help="Print the URLs in order, and warm none.")
@click.option("--forward", is_flag=True, help="Ask as a forward proxy's clients do.")
@click.option("--intercepted", is_flag=True, help="Like --forward, and warm https URLs too.")
@click.option(
    "-H", "--header", "headers", metavar="'NAME: VALUE'", multiple=True, help="Send this too."
)
@click.option("--ca", metavar="FILE", help="The authority behind the proxy's certificate.")
@click.option("--insecure", is_flag=True, help="Do not check the proxy's certificate.")
@click.option(
    "--timeout",
    type=click.IntRange(1, 86_400),
    default=90,
    metavar="SECONDS",
    help="The longest silence in a response.  [90]",
)
@log_options
def warm(
    sources: tuple[str, ...],
    address: str,
    concurrency: int,
    host: str | None,
    limit: int | None,
    dry_run: bool,
    forward: bool,
    intercepted: bool,
    headers: tuple[str, ...],
    ca: str | None,
    insecure: bool,
    timeout: int,
    hints: Hints,
) -> None:
    """Fill a running cache, most valuable first.

    Each source is a file, compressed or not, a URL, or - for standard input. Every request goes
    to the proxy, whatever host it names.
    """
    proxy = _proxy(address, ca, insecure, forward or intercepted, timeout, [*map(_header, headers)])
    proxy = replace(proxy, intercepts=intercepted)
    plan = Plan(_site(host, proxy))
    try:
        check_hints(hints)
        with Display() as display:
            reader = SourceReader(plan, proxy, hints, display.show_reading)
            reader.read(sources)
        if reader.has_bare_paths and host is None:
            site = shown(plan.site)
            advice = "If clients use another name, give it with --host."
            plan.notes.append(f"Paths without a host are taken to be on {site}. {advice}")
        for remark in plan.remarks():
            click.echo(printable(remark), err=True)
        urls = plan.in_order()[:limit]
        if not urls:
            raise (Failure if plan.problems else BadInput)("there are no URLs to warm")
        if dry_run:
            click.echo("\n".join(map(shown, urls)))
        is_whole = dry_run or _fetch(proxy, urls, concurrency)
    except (SourceError, LogError) as error:
        raise BadInput(error) from None
    except ProxyUnusable as error:
        raise Failure(error) from None
    except KeyboardInterrupt:
        raise Interrupted("interrupted") from None
    if plan.problems or not is_whole:
        raise SystemExit(1)


def _fetch(proxy: Proxy, urls: Sequence[Url], concurrency: int) -> bool:
    """Whether every URL got a sound answer."""
    display, began = Display(), monotonic()
    warmer: Warmer = Warmer(proxy, urls, lambda: display.show_warming(warmer, len(urls)))
    try:
        with display:
            display.show_warming(warmer, len(urls))
            asyncio.run(warmer.run(concurrency))
    finally:
        if warmer.counts:
            print_summary(warmer, len(urls), monotonic() - began)
    return not (warmer.count(Verdict.FAILED) or warmer.count(Verdict.NOT_TRIED))


def _proxy(
    text: str, ca: str | None, insecure: bool, forward: bool, timeout: int, headers: list[Line]
) -> Proxy:
    is_secure = text.startswith("https://")
    text = text.removeprefix("https://").removeprefix("http://").removesuffix("/")
    login, _, text = ("", "", text) if text.startswith("unix:") else text.rpartition("@")
    if login:
        pair = unquote_to_bytes(os.fsencode(login))
        headers.append((b"Proxy-Authorization", b"Basic " + b64encode(pair)))
    try:
        address = parse_address(text.removeprefix(":"))
    except ValueError as error:
        raise BadInput(f"--proxy: {error}") from None
    if is_secure and address.path:
        raise BadInput("--proxy: TLS needs HOST:PORT")
    if (ca or insecure) and not is_secure:
        raise BadInput("--ca and --insecure need --proxy https://HOST:PORT")
    return Proxy(address, _tls(ca, insecure) if is_secure else None, forward, timeout, headers)


def _tls(ca: str | None, insecure: bool) -> ssl.SSLContext:
    # These are slow to import.
    from keepworth.config.document import ConfigError
    from keepworth.config.routes import OriginTls
    from keepworth.net.tls import ClientTls

    try:
        return ClientTls.load(OriginTls.model_construct(ca=ca, verify=not insecure)).context
    except ConfigError as error:
        raise BadInput(str(error).replace("origin_tls.ca", "--ca")) from None


def _site(host: str | None, proxy: Proxy) -> Url:
    """By default, what a client names when it connects straight to the proxy."""
    text = host or ("localhost" if proxy.address.path else str(proxy.address))
    scheme = "" if "://" in text else "https://" if proxy.tls else "http://"
    try:
        site = written_url(scheme + text)
        if site.target != b"/":
            raise ValueError("it has a path")
    except ValueError as error:
        raise BadInput(f"--host: {error}; write example.com or https://example.com") from None
    return site._replace(target=b"")


def _header(text: str) -> Line:
    # The value is not shown, as it may be a secret.
    match = _HEADER.fullmatch(os.fsencode(text))
    if match is None:
        raise BadInput("--header: write 'NAME: VALUE', on one line")
    if match[1].lower() in _NOT_SETTABLE:
        raise BadInput(f"--header: {match[1].decode()} cannot be set")
    return match[1], match[2]
