"""The line of totals that a spreadsheet leaves below a table."""

import re

import numpy as np

from dkmeans.io import arrow
from dkmeans.io.text.dialect import Dialect
from dkmeans.io.text.numbers import Spelling

_LABEL = re.compile(rb"((grand )?totals?|totale|sum|summe|gesamt):?", re.I)
_COLUMNS_CHECKED = 32


def totals_line(dialect: Dialect, head: bytes, tail: bytes | None) -> bytes | None:
    """The last line, if its label and its numbers say so. Without `tail`, `head` is the file."""
    body = head[dialect.start :]
    last = next(filter(dialect.is_row, reversed((tail or body)[-(2**16) :].splitlines())), b"")
    cells = dialect.grammar.fields(last)
    if len(cells) != dialect.width or not _LABEL.fullmatch(_label(cells)):
        return None
    records = (record for _, record in dialect.grammar.records(body) if dialect.is_row(record))
    rows = [dialect.grammar.fields(record) for record in records]
    rows = [row for row in (rows if tail else rows[:-1]) if len(row) == dialect.width]
    if len(rows) < 2 or any(_label(row) == _label(cells) for row in rows):
        return None
    for place in dialect.numeric[:_COLUMNS_CHECKED]:
        column = arrow.from_strings([dialect.packing.decode(row[place]) for row in (*rows, cells)])
        for decimal in ".,":
            values, strays = Spelling(decimal).parse(column)
            above, total = np.nan_to_num(values[:-1], posinf=0, neginf=0), values[-1]
            fits = (
                abs(total) > np.abs(above).max() if tail else np.isclose(above.sum(), total, 0.01)
            )
            if fits and total and not len(strays):
                return last
    return None


def _label(cells: list[bytes]) -> bytes:
    return next(filter(None, map(bytes.strip, cells)), b"")
