"""The report's plots as Matplotlib figures. They are not registered with pyplot."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from dkmeans.describe.profile import Profile
from dkmeans.report import colors, plots
from dkmeans.report.projection import Projection, project
from dkmeans.summary import FitSummary, SweepSummary

if TYPE_CHECKING:
    from dkmeans.describe.sample import Sample

_MARKERS = {"circle": "o", "square": "s", "triangle": "^", "diamond": "D"}
# Dollar signs and backslashes in a column's name are not mathematics.
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


class _Figure(Figure):
    """Shows in a notebook even when pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


class _Figures(dict[str, Figure]):
    """Figures by name. As the last value of a notebook cell, it shows them all."""

    def _ipython_display_(self) -> None:
        from IPython.display import display

        display(*self.values())


def fit_figures(summary: FitSummary, sample: Sample) -> dict[str, Figure]:
    """Return the figures "sizes", "centers", "projection" and "convergence"."""
    profile = Profile.of(summary)
    return _Figures(
        sizes=_sizes(profile.sizes),
        centers=_heat_map(plots.heat_map(summary, profile)),
        projection=_projection(project(summary, profile, sample)),
        convergence=_curve(plots.convergence(summary)),
    )


def sweep_figures(summary: SweepSummary) -> dict[str, Figure]:
    """Return the figure "elbow", and one named after each score that is defined."""
    return _Figures({name: _curve(plot) for name, plot in plots.sweep_curves(summary).items()})


def _blank(title: str, width: float = 6.4, height: float = 3.4) -> tuple[Figure, Axes]:
    figure = _Figure(figsize=(width, height), layout="constrained")
    axes = figure.add_subplot()
    axes.set_title(title, loc="left")
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _whole_numbers() -> MaxNLocator:
    return MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)


def _sizes(sizes: np.ndarray) -> Figure:
    figure, axes = _blank("Cluster sizes")
    if len(sizes) <= 100:
        axes.bar(range(len(sizes)), sizes, color=[colors.color_of(i) for i in range(len(sizes))])
    else:
        axes.stairs(sizes, np.arange(len(sizes) + 1) - 0.5, fill=True, color=colors.color_of(0))
    axes.set(xlabel="cluster", ylabel="rows")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(_whole_numbers())
    return figure


def _curve(plot: plots.Curve) -> Figure:
    figure, axes = _blank(plot.title)
    axes.plot(plot.x, plot.y, "o-" if len(plot.x) <= 60 else "-", color=colors.color_of(0), ms=4)
    axes.set_xlabel(plot.x_label)
    axes.xaxis.set_major_locator(_whole_numbers())
    axes.grid(alpha=0.25)
    if plot.is_share:
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    if plot.marked is not None:
        axes.axvline(plot.marked, color=colors.HIGH, ls="--", label=f"suggested k = {plot.marked}")
        axes.legend(frameon=False)
    return figure


def _heat_map(plot: plots.HeatMap) -> Figure:
    figure, axes = _blank("Centers", 9, max(2.6, 1.2 + 0.26 * len(plot.columns)))
    shades = LinearSegmentedColormap.from_list("", [colors.LOW, colors.MIDDLE, colors.HIGH])
    limit = colors.FULL_CONTRAST
    image = axes.imshow(
        plot.contrasts, cmap=shades, vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest"
    )
    figure.colorbar(image, label="standard deviations")
    places = range(0, len(plot.clusters), -(-len(plot.clusters) // 16))
    axes.set_xticks(places, [str(plot.clusters[place]) for place in places])
    axes.set_yticks(range(len(plot.columns)), plot.columns, **_PLAIN)
    axes.set_xlabel("cluster")
    letters = len(plot.clusters) * (1 + max(len(text) for line in plot.texts for text in line))
    if letters + max(map(len, plot.columns)) <= 95:
        for (row, place), contrast in np.ndenumerate(plot.contrasts):
            ink = "white" if abs(contrast) > 0.8 * limit else "black"
            axes.text(place, row, plot.texts[row][place], ha="center", va="center", c=ink, size=8)
    return figure


def _projection(plot: Projection) -> Figure:
    figure, axes = _blank("Rows by cluster", 8, 5 if plot.axis_names[1] else 2.8)
    for group in plot.groups:
        axes.scatter(
            group.points[:, 0],
            group.points[:, 1],
            s=(8 if plot.crowded else 26) + 30 * group.small,
            c=colors.color_of(group.style),
            marker=_MARKERS[colors.shape_of(group.style)],
            alpha=1 if group.small else 0.65,
            edgecolors="black" if group.small else "none",
            linewidths=0.6,
        )
    for cluster, place in plot.labels.items():
        tag = {"boxstyle": "round,pad=0.25", "fc": "white", "ec": colors.color_of(cluster)}
        axes.annotate(
            str(cluster), place, (0, 9), textcoords="offset points", ha="center", size=8, bbox=tag
        )
    axes.set(xlim=plot.limits[:, 0], ylim=plot.limits[:, 1])
    both = (axes.xaxis, axes.yaxis)
    for axis, name, measured in zip(both, plot.axis_names, plot.measured, strict=True):
        axis.set_label_text(name, **_PLAIN)
        if not measured:
            axis.set_ticks([])
    return figure
