"""The outcome of a sweep, as Python sees it."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from dkmeans.estimator.kmeans import KMeans, Path
from dkmeans.job.storage import Location
from dkmeans.report import notebook

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Sweep:
    suggested_k: int | None
    """None when the data shows no clear clusters."""
    reason: str
    results: list[dict[str, Any]] = field(repr=False)
    """For each k: n_clusters, inertia, n_iter, stop_reason, sizes and scores."""
    models: dict[int, KMeans] = field(repr=False)
    """A fitted estimator for each k."""
    summary: dict[str, Any] = field(repr=False)
    """What `dkmeans sweep --json` prints."""

    def frame(self) -> pd.DataFrame:
        """One row for each k."""
        from dkmeans.report.frames import sweep_frame

        return sweep_frame(self.summary)

    def figures(self) -> dict[str, Figure]:
        """The cost and score curves as Matplotlib figures, by name."""
        from dkmeans.report.figures import sweep_figures

        return sweep_figures(self.summary)

    def save_report(self, path: Path, storage_options: dict[str, Any] | None = None) -> None:
        """Write the sweep's report, one HTML file."""
        from dkmeans.report.page import sweep_report

        Location.of(os.fspath(path), storage_options).write(sweep_report(self.summary))

    def _repr_html_(self) -> str:
        return notebook.sweep_html(self.summary)
