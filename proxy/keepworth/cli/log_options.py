"""The options that say how to read an access log."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import click

from keepworth_simulator.logs.reading import Hints


def log_options(command: Callable[..., None]) -> Callable[..., None]:
    """The command gets them as one argument, `hints`."""

    @click.option("--log-format", metavar="TEXT", help="An nginx, Apache or varnishncsa format.")
    @click.option("--latency-field", metavar="NAME|N|none", help="Which field is the latency.")
    @click.option(
        "--latency-unit", type=click.Choice(["s", "ms", "us", "ns"]), help="Where it is unclear."
    )
    @wraps(command)
    def with_hints(
        log_format: str | None, latency_field: str | None, latency_unit: str | None, **others: Any
    ) -> None:
        command(hints=Hints(log_format, latency_unit, latency_field), **others)

    return with_hints
