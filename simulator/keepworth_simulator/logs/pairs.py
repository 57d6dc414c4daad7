"""Lines of named values: logfmt, as Heroku's router writes it, and LTSV."""

import re

from keepworth_simulator.logs.context import Context
from keepworth_simulator.logs.json_lines import rows_in
from keepworth_simulator.logs.record import QUOTED_TEXT, Parser
from keepworth_simulator.logs.rows import Row, Rows

_PAIR = re.compile(rf'(?<!\S)([\w.@-]++)=(?:"({QUOTED_TEXT})"|(\S*+))')
_LABEL = re.compile(r"[\w.-]++:[^\t]*+\t[\w.-]++:")
_FEWEST = 3


def pairs(context: Context) -> Parser:
    rows = Rows(rows_in(context.sample, _row), context)
    return lambda line: rows.read(_row(line), line)


def _row(line: str) -> Row:
    if _LABEL.match(line):
        row = dict(cell.partition(":")[::2] for cell in line.split("\t"))
    elif _PAIR.match(line):
        row = {name: quoted or bare for name, quoted, bare in _PAIR.findall(line)}
    else:
        row = {}
    if len(row) < _FEWEST:
        raise ValueError("it is not a line of named values")
    return row
