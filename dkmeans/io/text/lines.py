"""The first lines of a file, split by each separator in turn to see which makes a table."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from dkmeans.io.text.numbers import FALSE, TRUE, is_number
from dkmeans.io.text.records import LINE_END, SPACES, Grammar
from dkmeans.io.text.stream import Packing

NUMBER, MISSING, WORD = "n", "m", "w"

_PHRASE = re.compile(rb"[A-Z][a-z]+( [a-z0-9]+)+")
_MOST_LINES = 200
_LEAST_LINES = 12
_MOST_CELLS = 4000


@dataclass(frozen=True)
class Line:
    offset: int
    end: int
    record: bytes
    cells: list[str]
    kinds: str
    """One letter for each cell: NUMBER, MISSING or WORD."""
    after_gap: bool
    """Whether a blank line comes before it."""

    @cached_property
    def filled(self) -> int:
        """The number of cells up to the last that is not empty."""
        return next((p + 1 for p in reversed(range(len(self.cells))) if self.cells[p]), 0)


@dataclass(frozen=True)
class Head:
    data: bytes
    start: int
    packing: Packing
    missing: frozenset[str]
    comments: tuple[bytes, ...]

    def lines(self, sep: str) -> tuple[list[Line], list[Line]]:
        """Return the first lines that are not blank: the comments apart from the others."""
        grammar = Grammar(sep, self.comments)
        lines: list[Line] = []
        comments: list[Line] = []
        cells, gap = 0, False
        for offset, end, record in self._records(Grammar(sep)):
            if not record.strip(grammar.separators + b" \t\x1a") or record.startswith(b"```"):
                gap = True
            elif grammar.is_comment(record):
                if not lines:  # Only the last one above the table can be its header.
                    comments = [Line(offset, end, record, [], "", gap)]
            else:
                lines.append(self.line(grammar, offset, end, record, gap))
                cells, gap = cells + len(lines[-1].cells), False
                if len(lines) >= (_LEAST_LINES if cells > _MOST_CELLS else _MOST_LINES):
                    break
        return lines, comments

    def line(self, grammar: Grammar, offset: int, end: int, record: bytes, gap: bool) -> Line:
        cells = [self.packing.decode(field).strip() for field in grammar.fields(record)]
        return Line(offset, end, record, cells, "".join(map(self._kind, cells)), gap)

    def _kind(self, cell: str) -> str:
        if cell.isdecimal() and cell not in self.missing:
            return NUMBER
        if cell in self.missing:
            return MISSING
        return NUMBER if is_number(cell) or cell in TRUE or cell in FALSE else WORD

    def _records(self, grammar: Grammar) -> Iterator[tuple[int, int, bytes]]:
        offset = self.start
        while offset < len(self.data):
            if match := grammar.record_at(self.data, offset):
                end, record = match.end(), match[1]
            elif match := LINE_END.search(self.data, offset):  # An open quote, maybe in a title.
                end, record = match.end(), self.data[offset : match.start()]
            else:
                return
            yield offset, end, record
            offset = end


@dataclass(frozen=True)
class Split:
    """The lines under one separator, and the width that most rows have."""

    sep: str
    lines: list[Line]
    comments: list[Line]
    width: int

    @cached_property
    def rows(self) -> list[Line]:
        """The lines of that width from the first with a number on."""
        fitting = [line for line in self.lines if len(line.cells) == self.width]
        first = next((p for p, line in enumerate(fitting) if NUMBER in line.kinds), len(fitting))
        return fitting[first:]

    @cached_property
    def numeric(self) -> tuple[int, ...]:
        """The columns with no fewer numbers than words. The first row may yet be the header."""
        columns = zip(*(line.kinds for line in self.rows), strict=True)
        return tuple(
            place
            for place, (first, *later) in enumerate(columns)
            if (later.count(NUMBER) >= later.count(WORD) and NUMBER in (first, *later))
        )

    @cached_property
    def score(self) -> tuple[bool, float, bool, int]:
        """First how many lines it explains, then how much of them it turns into numbers."""
        if not self.numeric:
            return False, sum(len(ln.cells) == self.width > 1 for ln in self.lines), False, 0
        above = self.lines[: self.lines.index(self.rows[0])]
        headed = max((self._heads(line) for line in above[-3:]), default=0.0)
        digits = sum(
            len(cell)
            for line in self.rows
            for cell, kind in zip(line.cells, line.kinds, strict=True)
            if kind == NUMBER
        )
        return True, len(self.rows) + headed, self.sep == "\t" and self.width > 1, digits

    def is_caption(self, line: Line) -> bool:
        """Split at spaces, a phrase above a blank line may pass for a header, but is none."""
        below = self.lines[self.lines.index(line) + 1 :][:1]
        gap = any(each.after_gap for each in below)
        return gap and self.sep in (SPACES, " ") and _PHRASE.fullmatch(line.record) is not None

    def _heads(self, line: Line) -> float:
        if self.is_caption(line):
            return 0.0
        if self.width in (len(line.cells), line.filled):
            return 1.0
        return 0.5 if len(line.cells) == self.width - 1 > 1 else 0.0


def best_split(head: Head, separators: Sequence[str]) -> Split:
    """Earlier separators win ties."""
    splits = []
    for sep in separators:
        absent = sep != SPACES and sep.encode() not in head.data
        if absent and len(separators) > 1:
            continue
        lines, comments = head.lines(sep)
        widths = Counter(len(line.cells) for line in lines if NUMBER in line.kinds)
        widths = widths or Counter(len(line.cells) for line in lines)
        splits += [Split(sep, lines, comments, width) for width, _ in widths.most_common(3)]
    plausible = [split for split in splits if len(separators) == 1 or _is_plausible(split, splits)]
    return max(plausible or splits, key=lambda split: split.score, default=Split(",", [], [], 0))


def _is_plausible(split: Split, splits: Sequence[Split]) -> bool:
    if (
        split.sep in (SPACES, " ")
        and split.rows
        and any(
            all({",", ";", "|"} & set(row.cells) for row in split.rows) and other.numeric
            for other in splits
            if other.sep not in (SPACES, " ", "\t")
        )
    ):
        return False  # These spaces only pad another separator.
    if split.sep == " ":  # Single spaces, two of which enclose a missing value, or padding?
        if split.width == 1 or not split.rows:
            return False
        runs = max(other.score[1] for other in splits if other.sep == SPACES)
        all_fit = split.rows == split.lines[split.lines.index(split.rows[0]) :]
        return all_fit and split.score[1] >= runs + 1
    if split.width == 1:
        # 1,5 alone on a line is two columns, unless a header of one name says otherwise.
        commas = any(b"," in line.record and b'"' not in line.record for line in split.rows)
        if not commas:
            return True
        above = split.lines[: split.lines.index(split.rows[0])]
        named = bool(above) and above[-1].kinds == WORD and b"," not in above[-1].record
        return named and not split.rows[0].after_gap
    return True
