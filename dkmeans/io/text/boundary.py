"""Finding the start of a record in the middle of a file, without reading up to there.

Both pieces beside a cut call this with the same offset, so they agree. Should the answer still lie
inside a quoted field, the piece before the cut ends with that field open, which is an error: a
wrong guess can stop a job, but cannot change a row.
"""

from itertools import islice

import numpy as np

from dkmeans.io.storage import File
from dkmeans.io.text.dialect import Dialect
from dkmeans.io.text.records import LINE_END, BadText, after_last_line
from dkmeans.io.text.stream import open_text

_WINDOW_BYTES = 2**18
_SCAN_BYTES = 2**22


def record_start_after(file: File, dialect: Dialect, offset: int) -> int:
    if offset < dialect.start:
        return dialect.start
    with open_text(file, dialect.packing, offset) as read:
        window = read(_WINDOW_BYTES)
        if window.count(b"\n") < 4 and window.count(b"\r") < 4:
            window += read(_SCAN_BYTES)
    at_the_end = offset + len(window) >= file.size
    if first := LINE_END.search(window):
        lines = window[first.end() :] + b"\n" * at_the_end
        found = _first_start(lines[: after_last_line(lines, len(lines))], dialect)
        if found is not None:
            return min(offset + first.end() + found, file.size)
    elif at_the_end:
        return file.size
    return _by_scanning(file, dialect, offset)


def _first_start(lines: bytes, dialect: Dialect) -> int | None:
    """Try both: that `lines` begins with a record, and that it begins inside a quoted field."""
    grammar = dialect.grammar
    if b'"' not in lines:
        return (
            0
            if lines and _are_rows(lines[: 2**14].splitlines()[:-1] or lines.splitlines(), dialect)
            else None
        )
    reopened = b'"' + lines
    quotes = grammar.regular_quotes(reopened)
    start = None
    if quotes is not None:
        ends = (match.end() for match in LINE_END.finditer(reopened))
        start = next((end - 1 for end in ends if np.searchsorted(quotes, end) % 2 == 0), None)
    outside = grammar.regular_quotes(lines) is not None
    if start is None:
        return 0 if _are_rows(_first_records(lines, dialect, outside), dialect) else None
    if outside or grammar.has_comment(lines):
        return None
    # An inch mark looks like a closing quote, but then the lines are rows as they stand.
    return None if _are_rows(lines[:start].splitlines(), dialect) else start


def _first_records(lines: bytes, dialect: Dialect, regular: bool) -> list[bytes]:
    if regular:
        return [record for _, record in islice(dialect.grammar.records(lines), 50)] or [b'"']
    return lines.splitlines()


def _are_rows(records: list[bytes], dialect: Dialect) -> bool:
    try:
        for record in records:
            if not dialect.grammar.record_at(record + b"\n", 0):
                return False
            if dialect.is_row(record):
                dialect.cells(record)
    except BadText:
        return False
    return True


def _by_scanning(file: File, dialect: Dialect, offset: int) -> int:
    with open_text(file, dialect.packing, dialect.start) as read:
        for block in dialect.grammar.blocks(read, dialect.start, None, _SCAN_BYTES):
            if block.offset + len(block.data) > offset:
                starts = (block.offset + start for start, _ in dialect.grammar.records(block.data))
                end = min(block.offset + len(block.data), file.size)
                return next((start for start in starts if start > offset), end)
    return file.size
