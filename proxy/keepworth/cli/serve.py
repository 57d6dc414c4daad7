import asyncio
import logging
import signal
from contextlib import suppress
from pathlib import Path

import click

from keepworth.cli.common import BadInput
from keepworth.config.document import ConfigError
from keepworth.config.loading import Sources
from keepworth.config.values import Address, each_of, format_size
from keepworth.runtime import process
from keepworth.runtime.collector import short_pauses
from keepworth.runtime.heap import tight_heap
from keepworth.runtime.node import Node
from keepworth.runtime.service import Service

log = logging.getLogger("keepworth")


@click.command()
@click.option(
    "-c",
    "--config",
    metavar="FILE",
    type=Path,
    envvar="KEEPWORTH_CONFIG",
    help="A YAML configuration.",
)
@click.option("--origin", metavar="URL", help="The server to cache, or several with commas.")
@click.option("--forward", flag_value="true", default=None, help="Act as a forward proxy.")
@click.option("--listen", metavar="HOST:PORT", help="Where clients connect.  [127.0.0.1:8080]")
@click.option("--admin", metavar="HOST:PORT", help="Metrics and admin, or off.  [127.0.0.1:9180]")
@click.option("--memory", metavar="SIZE", help="How much to store.  [256MiB]")
@click.option("--policy", metavar="SPEC", help="What to evict; see `keepworth policies`.  [auto]")
@click.option("--cost", metavar="COST", help="latency, requests or bytes.  [latency]")
@click.option("--workers", metavar="N", help="Processes, or auto for one a core.  [1]")
@click.option("--access-log", metavar="FILE", help="A file, stdout, stderr or off.  [stderr]")
def serve(config: Path | None, **flags: str | None) -> None:
    """Run the proxy.

    Flags override KEEPWORTH_* variables, which override the file. SIGHUP reloads. SIGTERM or
    Ctrl-C lets requests in progress finish, and a second one does not wait.
    """
    process.prepare()
    sources = Sources(config, {name: value for name, value in flags.items() if value is not None})
    try:
        with suppress(asyncio.CancelledError):
            process.run(_serve(sources))
    except ConfigError as error:
        raise BadInput(str(error)) from None


async def _serve(sources: Sources) -> None:
    loop, main = asyncio.get_running_loop(), asyncio.current_task()
    assert main is not None
    hung_up = asyncio.Event()
    loop.add_signal_handler(signal.SIGHUP, hung_up.set)
    for each in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(each, main.cancel)

    async with Service(sources.load) as service:
        _announce(service)
        try:
            runner = service.runner
            requests = runner.requests if isinstance(runner, Node) else int
            with short_pauses(requests), tight_heap():
                while await hung_up.wait():
                    hung_up.clear()
                    with suppress(ConfigError):
                        await service.reload()
        finally:
            log.info("stopping")


def _announce(service: Service) -> None:
    config = service.config
    named = [*(route.origin for route in config.routes), config.origin]
    origins = dict.fromkeys(str(origin) for each in named for origin in each_of(each))
    roles = ["as a forward proxy"] if config.forward else []
    roles += [f"in front of {', '.join(origins)}"] if origins else []
    urls = (_url(each, "https" if config.tls else "http") for each in service.addresses)
    log.info("listening on %s, %s", " and ".join(urls), " and ".join(roles))
    cache = config.cache
    log.info("memory %s, policy %s, cost %s", format_size(cache.memory), cache.policy, cache.cost)
    if service.admin_address is not None:
        admin = _url(service.admin_address)
        log.info("status page at %s/, metrics at %s/metrics", admin, admin)


def _url(address: Address, scheme: str = "http") -> str:
    return str(address) if address.path else f"{scheme}://{address}"
