"""What `keepworth replay` found, as a table, as JSON and as a page."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from html import escape
from math import fsum
from pathlib import Path
from typing import Any

import click
from rich import box
from rich.console import Console
from rich.table import Table

from keepworth.cli.replay_words import Assumptions, VerdictWords
from keepworth.config.values import format_size
from keepworth_simulator.charts import Point, line_chart
from keepworth_simulator.logs.reading import Reading
from keepworth_simulator.runs import Experiment, Result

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
_STYLE = """
:root{color-scheme:light dark}body{font:16px/1.5 system-ui,sans-serif;max-width:46rem;
margin:2rem auto;padding:0 1rem}h1{font-size:1.5rem;overflow-wrap:anywhere}svg{margin:1rem 0}
pre{background:#8882;padding:1rem;border-radius:6px}small{display:block;color:#7d8590}
table{border-collapse:collapse;width:100%;font-variant-numeric:tabular-nums}
td,th{padding:.25rem .5rem;text-align:right;border-bottom:1px solid #8883}
td:first-child,th:first-child{text-align:left}"""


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
    words: VerdictWords | None
    assumed: Assumptions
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
            "latency_fields": list(self.reading.latencies),
            "assumptions": list(filter(None, self.assumed)),
            "verdict": self.words and self.words.as_json(),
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
        click.echo(self._summary())
        rows = [self._headings()]
        for row in self._rows():
            rows += [[]] * (bool(row[0]) and len(rows) > 1) + [row]
        _print_table(rows, 2)
        click.echo(self._about_the_table())
        if (words := self.words) is None:
            return
        click.secho("\nVerdict", bold=True)
        click.echo("\n".join(words.headline()))
        if words.has_savings:
            _print_table(words.table(), 1)
            click.echo("\n".join([*words.caveats(), "", words.yaml()]))

    def as_page(self, names: Sequence[str]) -> str:
        title = escape(f"keepworth replay: {', '.join(Path(name).name for name in names)}")
        parts = [
            f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>',
            f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style>',
            f"<h1>{title}</h1><p>{escape(self._summary())}</p>",
        ]
        if (words := self.words) is not None:
            parts.append(f"<h2>Verdict</h2><p>{escape(' '.join(words.headline()))}</p>")
            if words.has_savings:
                parts += [
                    f"{_html_table(words.table())}<p>{escape(' '.join(words.caveats()))}</p>",
                    f"<pre>{escape(words.yaml())}</pre>",
                ]
        parts += [
            f"<h2>Policies</h2><p>{escape(self._about_the_table())}</p>",
            *map(self._chart, self._ratio_names()),
            f"{_html_table([self._headings(), *self._rows()])}<p>",
            *(f"<small>{escape(line)}</small>" for line in remarks(self.reading)),
        ]
        return "\n".join(parts)

    def _headings(self) -> list[str]:
        return ["memory", "policy", *map(_TITLES.__getitem__, self._ratio_names())]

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

    def _about_the_table(self) -> str:
        """It may look better than the verdict, and must say why."""
        unreal = "This table compares policies, and counts no memory for headers or keys."
        bound = "No policy can pass the bound, even knowing the future."
        sentences = (
            unreal * (not self.is_as_proxy),
            self.assumed.caching * (self.words is None),
            self.assumed.lifetime,
            bound * any(each.is_bound for each in self.results),
        )
        return " ".join(filter(None, sentences))


def _print_table(rows: Sequence[Sequence[str]], texts: int) -> None:
    """The first row has the headings, and the first `texts` columns are not figures."""
    table = Table(box=box.SIMPLE_HEAD)
    for number, title in enumerate(rows[0]):
        table.add_column(title, justify="left" if number < texts else "right", overflow="fold")
    for row in rows[1:]:
        table.add_row(*row)
    Console(markup=False, highlight=False).print(table)


def _html_table(rows: Sequence[Sequence[str]]) -> str:
    return f"<table>{_row('th', rows[0])}{''.join(_row('td', row) for row in rows[1:])}</table>"


def _ratio(result: Result, name: str) -> Any:
    return getattr(result if name == "origin_cost_ratio" else result.ratios, name)


def _row(tag: str, cells: Sequence[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"
