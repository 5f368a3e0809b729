"""What a job notes about itself as it runs: its notices, and the time that each stage takes."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import replace
from typing import Any, TypeVar

from dkmeans.core import clock
from dkmeans.core.events import Event, Notice, Progress, emit, listening
from dkmeans.io.source import Source
from dkmeans.kernels.compiling.supply import on_first_compile, supply
from dkmeans.results.summary import Summary

S = TypeVar("S", bound=Summary)

COMPILING = Notice("Compiling the kernels for this machine. This takes several seconds, once.")


class Record:
    def __init__(self, table_version: int | None) -> None:
        self._table_version = table_version
        self.notices: list[Notice] = []
        self._seconds: dict[str, float] = {}
        clock.add_the_rest(self._seconds, "start")
        self._stage, self._since, self._waited = "read", time.perf_counter(), supply.waited

    def __call__(self, event: Event) -> None:
        if isinstance(event, Progress):
            self._switch_to(event.stage)
        elif event not in self.notices:
            self.notices.append(event)

    def _switch_to(self, stage: str) -> None:
        now = time.perf_counter()
        spent = now - self._since
        if (compiling := min(spent, supply.waited - self._waited)) > 1e-6:
            self._seconds["compile"] = self._seconds.get("compile", 0) + compiling
            self._waited += compiling
        self._seconds[self._stage] = self._seconds.get(self._stage, 0) + spent - compiling
        self._stage, self._since = stage, now

    def fields(self) -> dict[str, Any]:
        """Those of the summary, as of now."""
        self._switch_to(self._stage)
        seconds = {stage: round(spent, 4) for stage, spent in self._seconds.items()}
        return {"seconds": seconds, "notices": self.notices, "table_version": self._table_version}

    def added_to(self, summary: S) -> S:
        return replace(summary, **self.fields())


@contextmanager
def observed(source: Source) -> Iterator[Record]:
    # Compiling happens on any thread, and is news about the machine, not about the result.
    outside, record = copy_context(), Record(source.table_version)
    with on_first_compile(lambda: outside.run(emit, COMPILING)), listening(record):
        for notice in source.notices:
            emit(notice)
        try:
            yield record
        finally:
            supply.expected_job = supply.exchange = None
