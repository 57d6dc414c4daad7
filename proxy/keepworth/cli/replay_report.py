"""What `keepworth replay` found, as a table, as JSON and as a page."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from html import escape
from math import ceil, fsum
from pathlib import Path
from typing import Any

import click
from rich import box
from rich.console import Console
from rich.table import Table

from keepworth.cache.state import history_bytes
from keepworth.config.values import format_size
from keepworth_simulator.advice import Advice
from keepworth_simulator.charts import Point, line_chart
from keepworth_simulator.logs.reading import Reading
from keepworth_simulator.runs import Experiment, Result
from keepworth_simulator.trace import STATED, Trace

# What the proxy charges for an entry with a usual key and headers.
OVERHEAD = 1400

_TITLES = {
    "cost_savings_ratio": "cost savings",
    "delay_savings_ratio": "delay savings",
    "hit_ratio": "hit ratio",
    "byte_hit_ratio": "byte-hit ratio",
    "origin_cost_ratio": "origin cost",
}
_SAME_AS_COST = {
    "latency": "delay_savings_ratio",
    "requests": "hit_ratio",
    "bytes": "byte_hit_ratio",
}
_UNITS = {"latency": "the origin's time", "requests": "the requests", "bytes": "the bytes"}
_STYLE = """
:root{color-scheme:light dark}body{font:16px/1.5 system-ui,sans-serif;max-width:46rem;
margin:2rem auto;padding:0 1rem}h1{font-size:1.5rem;overflow-wrap:anywhere}svg{margin:1rem 0}
pre{background:#8882;padding:1rem;border-radius:6px}small{display:block;color:#7d8590}
table{border-collapse:collapse;width:100%;font-variant-numeric:tabular-nums}
td,th{padding:.25rem .5rem;text-align:right;border-bottom:1px solid #8883}
td:nth-child(-n+2),th:nth-child(-n+2){text-align:left}"""


def overhead_in(trace: Trace) -> int:
    """What the trace's sizes leave out."""
    return 0 if trace.sent else OVERHEAD


def remarks(reading: Reading) -> Iterator[str]:
    if reading.latencies:
        yield f"Latency is taken from {'; '.join(reading.latencies)}."
    if reading.damaged:
        yield f"Skipped {reading.damaged:,} damaged lines, such as {reading.example}"
    for why, count in reading.left_out.items():
        yield f"Left out {count:,} lines: {why}."
    yield from reading.notes


@dataclass(frozen=True)
class Report:
    reading: Reading
    experiment: Experiment
    results: Sequence[Result]
    advice: Advice | None
    is_as_proxy: bool

    def as_json(self, asked_for: int) -> dict[str, Any]:
        trace, cost = self.reading.trace, self.experiment.price.name
        return {
            "requests": len(trace),
            "objects": trace.objects,
            "unique_bytes": trace.unique_bytes,
            "origin_seconds": round(fsum(trace.latencies), 6) if trace.latencies else None,
            "skipped_lines": self.reading.damaged,
            "left_out_lines": dict(self.reading.left_out),
            "results": [
                {
                    "policy": each.policy,
                    "memory_bytes": each.memory,
                    "cost": cost,
                    **asdict(each.ratios),
                    "origin_cost_ratio": each.origin_cost_ratio,
                }
                for each in self.results[:asked_for]
            ],
        }

    def print(self) -> None:
        table = Table("memory", "policy", box=box.SIMPLE_HEAD)
        table.columns[1].overflow = "fold"
        for name in self._ratio_names():
            table.add_column(_TITLES[name], justify="right")
        for row in self._rows():
            if row[0] and table.rows:
                table.add_row()
            table.add_row(*row)
        click.echo(self._summary())
        Console(markup=False, highlight=False).print(table)
        click.echo("\n".join(self._verdict()))
        if self.advice is not None:
            click.echo(f"\n{self._yaml(self.advice.choice)}")

    def as_page(self, names: Sequence[str]) -> str:
        title = escape(f"keepworth replay: {', '.join(Path(name).name for name in names)}")
        headings = ["memory", "policy", *map(_TITLES.__getitem__, self._ratio_names())]
        parts = [
            f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>',
            f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style>',
            f"<h1>{title}</h1><p>{escape(self._summary())}</p>",
            f"<p>{escape(' '.join(self._verdict()))}</p>",
            f"<pre>{escape(self._yaml(self.advice.choice))}</pre>" if self.advice else "",
            *map(self._chart, self._ratio_names()),
            f"<table>{_row('th', headings)}",
            *(_row("td", row) for row in self._rows()),
            "</table><p>",
            *(f"<small>{escape(line)}</small>" for line in remarks(self.reading)),
        ]
        return "\n".join(parts)

    def _summary(self) -> str:
        trace, budget = self.reading.trace, self.experiment.refresh_budget
        refresh = f"; refresh budget {budget * 100:g}%" if budget else ""
        return (
            f"{len(trace):,} requests for {trace.objects:,} objects "
            f"({format_size(trace.unique_bytes)}); format {', '.join(self.reading.formats)}; "
            f"cost {self.experiment.price.name}{refresh}."
        )

    def _ratio_names(self) -> list[str]:
        first = _SAME_AS_COST.get(self.experiment.price.name, "cost_savings_ratio")
        names = dict.fromkeys([first, *list(_TITLES)[1:]])
        if not self.experiment.trace.ttls:
            # Nothing can be refreshed, so it would only repeat the first column.
            del names["origin_cost_ratio"]
        return [name for name in names if _ratio(self.results[0], name) is not None]

    def _rows(self) -> Iterator[list[str]]:
        last = None
        for each in sorted(
            self.results, key=lambda each: (each.memory, each.is_bound, -each.saves)
        ):
            cells = [f"{_ratio(each, name):.1%}" for name in self._ratio_names()]
            yield ["" if each.memory == last else format_size(each.memory), each.policy, *cells]
            last = each.memory

    def _chart(self, name: str) -> str:
        series: dict[str, list[Point]] = {}
        for each in self.results:
            series.setdefault(each.policy, []).append((each.memory, _ratio(each, name)))
        return line_chart(
            _TITLES[name].capitalize(), series, "memory", show_x=format_size, log_x=True
        )

    def _verdict(self) -> Iterator[str]:
        if self.advice is None:
            if not all(each.is_bound for each in self.results):
                yield "Nothing was saved: too little repeats, or these sizes hold too little."
            return
        choice, needed = self.advice.choice, self.advice.lru_memory
        unit = _UNITS.get(self.experiment.price.name, "the cost")
        yield (
            f"Use {choice.policy}. With {format_size(choice.memory)} it saves {choice.saves:.1%} "
            f"of {unit}, and LRU {self.advice.lru.saves:.1%}."
        )
        if needed is None:
            yield "LRU would not save as much with any memory."
        elif needed > choice.memory:
            times = needed / choice.memory
            yield f"LRU would need {times:.1f} times the memory to match: {format_size(needed)}."
        if choice.memory == max(each.memory for each in self.results):
            yield "That is the largest size tried, so more may save more; see --memory."
        if any(each.is_bound for each in self.results):
            yield "The bound is a ceiling that no policy can pass, even knowing the future."

    def _yaml(self, choice: Result) -> str:
        trace, price = self.reading.trace, self.experiment.price
        memory, remark = choice.memory, ""
        if not self.is_as_proxy:
            held = min(trace.objects, memory * trace.objects // max(trace.unique_bytes, 1))
            # Cost-aware policies keep objects smaller than the average.
            memory += min(trace.objects, 4 * held) * overhead_in(trace)
            memory, remark = memory + history_bytes(memory), "  # with room for keys and headers"
        cost = "{header: X-Cost}" if price is STATED else price.name
        budget = self.experiment.refresh_budget
        refresh = f"\n  refresh: {{budget: {budget * 100:g}%}}" if budget else ""
        return (
            f"cache:\n  memory: {ceil(memory / 2**20)}MiB{remark}\n"
            f"  policy: {''.join(choice.policy.split())}\n  cost: {cost}{refresh}"
        )


def _ratio(result: Result, name: str) -> Any:
    return getattr(result if name == "origin_cost_ratio" else result.ratios, name)


def _row(tag: str, cells: Sequence[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"
