import json
from collections.abc import Callable, Iterator
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from time import monotonic

import click
from rich.console import Console
from rich.progress import Progress

from keepworth.cache.state import history_bytes
from keepworth.cli import replay_report
from keepworth.cli.common import BadInput, Failure
from keepworth.cli.log_options import log_options
from keepworth.cli.replay_config import Routing
from keepworth.cli.replay_words import OVERHEAD, VerdictWords, assumptions
from keepworth.config import schema
from keepworth.config.costs import Cost, Refresh
from keepworth.config.document import ConfigError
from keepworth.config.fields import is_on
from keepworth.config.loading import validate
from keepworth.config.values import parse_duration, parse_size, usable_cores
from keepworth.terminal import printable
from keepworth_policies import PolicyError, PolicySpecError, create_policy
from keepworth_simulator.logs.reading import Hints, Reading, read_trace
from keepworth_simulator.logs.record import LogError
from keepworth_simulator.replay import Room
from keepworth_simulator.runs import BOUND, Experiment, is_bound
from keepworth_simulator.trace import LATENCY, REQUESTS, STATED, Price, Trace
from keepworth_simulator.verdict import judge, usual_sizes

_POLICIES = ("auto", "luv", "gdsf", "s3fifo", "lru", BOUND)
_SIZES = ("0.1%", "1%", "10%")
_SIZES_FOR_CURVES = ("0.1%", "0.3%", "1%", "3%", "10%", "30%")
_QUIET_SECONDS = 1
_MOST_BUDGET = 10


@click.command()
@click.argument("traces", metavar="TRACE...", nargs=-1, required=True)
@click.option("-c", "--config", metavar="FILE", type=Path, help="Replay under these settings.")
@click.option("--policy", "policies", metavar="SPEC", multiple=True, help="A policy, or `bound`.")
@click.option("--memory", "sizes", metavar="SIZE", multiple=True, help="Or a share, such as 1%.")
@click.option("--cost", metavar="COST", help="latency, requests, bytes or column.  [latency]")
@click.option("--ttl", metavar="DURATION", help="The lifetime where the trace gives none.")
@click.option("--refresh", metavar="BUDGET", help="Refresh, at this extra cost, such as 10%.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--html", metavar="FILE", type=Path, help="Write a page with curves.")
@log_options
@click.option("--as-proxy", is_flag=True, help="Count overhead and history, as `serve` does.")
@click.option(
    "--warm-up",
    type=click.IntRange(min=0),
    default=0,
    metavar="N",
    help="Do not count the first N requests.",
)
def replay(
    traces: tuple[str, ...],
    config: Path | None,
    policies: tuple[str, ...],
    sizes: tuple[str, ...],
    cost: str | None,
    ttl: str | None,
    refresh: str | None,
    as_json: bool,
    html: Path | None,
    hints: Hints,
    as_proxy: bool,
    warm_up: int,
) -> None:
    """Try policies and sizes on an access log.

    TRACE is a log or a CSV trace, compressed or not, or - for standard input. --policy and
    --memory may be repeated.
    """
    wants_verdict = html is not None or not as_json or not (policies or sizes)
    try:
        # All that can be refused is refused before a long read.
        routing = None if config is None else Routing(config)
        settings = routing.config.cache if routing else schema.Cache()
        price = _price_named(cost) if cost else None
        if price is None and "cost" in settings.model_fields_set:
            price = _price_of(settings.cost)
        lifetime = None if ttl is None else _lifetime(ttl)
        budget = (
            _budget(refresh) if refresh is not None else routing.refresh_budget if routing else 0.0
        )
        if routing and not sizes:
            sizes = (str(settings.memory),)
        absolute = [_memory(size, 1) for size in sizes if not size.strip().endswith("%")]
        sizes = sizes or (_SIZES_FOR_CURVES if html else _SIZES)
        for size in sizes:
            _memory(size, 1)
        for spec in policies:
            _ = is_bound(spec) or create_policy(spec)
        if html is not None:
            _check_output(html, traces)

        reading = _read(traces, hints, routing, lifetime)
        trace = reading.trace
        if warm_up >= len(trace):
            raise BadInput(f"--warm-up leaves none of the {len(trace):,} requests")
        price, tried_budget = _fitting(price, reading), budget or Refresh().budget
        if budget and not trace.ttls:
            reading.notes["The log has no lifetimes, so nothing is refreshed; give --ttl."] = None
            budget = 0.0
        for line in replay_report.remarks(reading):
            click.echo(printable(line), err=True)

        room_in = partial(_proxy_room, trace, settings)
        as_served = Experiment(trace, price, room_in, warm_up, usable_cores(), budget)
        as_proxy |= routing is not None
        experiment = as_served if as_proxy else replace(as_served, room_in=Room)
        usual = str(settings.policy), *_POLICIES[:2], *["leh"] * bool(trace.ttls), *_POLICIES[2:]
        policies = policies or tuple(dict.fromkeys(usual))
        memories = [_memory(size, trace.unique_bytes) for size in sizes]
        runs = [(policy, memory) for policy in policies for memory in memories]
        needs_bound = html is not None and not any(map(is_bound, policies))
        extra = [(BOUND, memory) for memory in memories] * needs_bound
        with _progress("Replaying", 1) as report:
            results = experiment.run_all(runs + extra, report)

        assumed, words = assumptions(trace, ttl, routing is not None), None
        if wants_verdict and (real := [each for each in policies if not is_bound(each)]):
            with _progress("Trying lifetimes", 1) as report:
                sizes_tried = absolute or usual_sizes(as_served)
                verdict = judge(as_served, real, sizes_tried, tried_budget, report)
            words = VerdictWords(verdict, as_served, assumed, ttl)
    except (LogError, PolicySpecError, ConfigError) as error:
        raise BadInput(str(error)) from None
    except (PolicyError, BrokenProcessPool) as error:
        raise Failure(str(error)) from None

    summary = replay_report.Report(reading, experiment, results, words, assumed, as_proxy)
    if as_json:
        click.echo(json.dumps(summary.as_json(len(runs)), indent=2))
    else:
        summary.print()
    if html is not None:
        try:
            html.write_text(summary.as_page(traces), "utf-8", "replace")
        except OSError as error:
            raise BadInput(f"--html: cannot write {html}: {error.strerror}") from None


def _read(
    traces: tuple[str, ...], hints: Hints, routing: Routing | None, lifetime: float | None
) -> Reading:
    with _progress("Reading", None) as report:
        reading = read_trace(traces, hints, report, routing.adjust if routing else None)
    if routing is not None:
        reading.trace.terms = routing.terms
        reading.notes |= dict.fromkeys(routing.notes())
    if lifetime is not None:
        reading.trace.fill_lifetimes(lifetime)
    return reading


def _check_output(html: Path, traces: tuple[str, ...]) -> None:
    if not html.parent.is_dir() or html.is_dir():
        raise BadInput(f"--html: cannot write {html}: name a file in a folder that exists")
    if html.resolve() in [Path(each).resolve() for each in traces]:
        raise BadInput(f"--html: {html} is one of the traces")


def _price_named(text: str) -> Price:
    if text.strip().lower() in (STATED.name, "cost"):
        return STATED
    return _price_of(validate(schema.Cache, {"cost": text}).cost)


def _price_of(cost: Cost) -> Price:
    return Price(str(cost), cost.per_request, cost.per_second, cost.per_gb / 1e9, bool(cost.header))


def _fitting(price: Price | None, reading: Reading) -> Price:
    trace = reading.trace
    if price is None:
        price = LATENCY if trace.latencies else STATED if trace.stated_costs else REQUESTS
        if price is not LATENCY:
            reading.notes[f"The log has no latency, so the cost is `{price.name}`."] = None
        elif trace.stated_costs and not trace.sent:
            reading.notes["The cost is latency. For the cost column, give --cost column."] = None
    if price.per_second and not trace.latencies:
        raise BadInput(
            "the log has no latency. Add the request time to its format, give --log-format if it "
            "is there, or use --cost requests or --cost bytes"
        )
    if price.per_stated and not trace.stated_costs:
        raise BadInput("the trace has no cost column")
    return price


def _memory(text: str, unique_bytes: int) -> int:
    try:
        is_share = text.strip().endswith("%")
        amount = float(text.strip()[:-1]) if is_share else parse_size(text)
        if not 0 < amount < 1e18:
            raise ValueError(text)
    except ValueError:
        raise BadInput(
            f"--memory: {text!r} is not a size above 0; write 256MiB, 2GB or 1%"
        ) from None
    return max(1, int(unique_bytes * amount / 100 if is_share else amount))


def _lifetime(text: str) -> float:
    try:
        return parse_duration(text)
    except ValueError as error:
        raise BadInput(f"--ttl: {error}") from None


def _budget(text: str) -> float:
    if is_on(text) and text.strip() != "1":
        return Refresh().budget
    try:
        is_percent = text.strip().endswith("%")
        share = float(text.strip()[:-1]) / 100 if is_percent else float(text)
        # A bare 10 is far more likely to mean 10% than ten times the cost, and 1 may mean on.
        if not 0 <= share <= (_MOST_BUDGET if is_percent else 1) or is_on(text):
            raise ValueError(text)
    except ValueError:
        raise BadInput(
            f"--refresh: {text!r} is not a budget from 0% to {_MOST_BUDGET:.0%}; write 10% or 0.1"
        ) from None
    return share


def _proxy_room(trace: Trace, settings: schema.Cache, memory: int) -> Room:
    # keepworth's own log has sizes with the overhead, and so must the limit on a body.
    history, overhead = history_bytes(memory), 0 if trace.sent else OVERHEAD
    largest = settings.model_copy(update={"memory": memory}).largest_object
    return Room(memory - history, history, overhead, largest + OVERHEAD - overhead)


@contextmanager
def _progress(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Shown only on a terminal, and only once the work has taken a while."""
    console, began = Console(stderr=True), monotonic()
    # With no thread of its own, it is safe to fork.
    bar = Progress(console=console, transient=True, auto_refresh=False)
    task = bar.add_task(label, total=total)

    def report(done: float) -> None:
        if console.is_terminal and monotonic() - began > _QUIET_SECONDS:
            bar.start()
            text = label if total else f"{label}: {done:,} requests"
            bar.update(task, completed=done, description=text, refresh=True)

    try:
        yield report
    finally:
        if bar.live.is_started:
            bar.stop()
