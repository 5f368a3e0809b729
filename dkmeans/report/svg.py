"""Draws the plots as inline SVG.

Matplotlib would take longer to import than a small fit takes to run. Every text goes through
`escape`; all else that is interpolated here is a number or a constant.
"""

import math
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup, escape

from dkmeans.report.colors import FULL_CONTRAST, color_of, heat_colors, shape_of
from dkmeans.report.plots import Curve, HeatMap
from dkmeans.report.projection import Projection
from dkmeans.wording import number, shown

_LETTER = 7  # A generous width for one character of the charts' font, in pixels.
_Ticks = list[tuple[float, str]]


@dataclass(frozen=True)
class _Frame:
    """Maps data between `limits` to the pixels inside the axes."""

    width: int
    height: int
    left: float
    limits: np.ndarray

    @property
    def corners(self) -> np.ndarray:
        return np.array([[self.left, self.height - 40], [self.width - 12, 10]])

    def pixels(self, points: np.ndarray) -> list[list[float]]:
        shares = (points - self.limits[0]) / (self.limits[1] - self.limits[0])
        start, end = self.corners
        return (start + shares * (end - start)).round(1).tolist()

    def axes(self, x_ticks: _Ticks, y_ticks: _Ticks, x_name: str, y_name: str = "") -> list[str]:
        (left, bottom), (right, top) = self.corners.tolist()
        parts = [f'<path class="frame" d="M{left} {top}H{right}V{bottom}H{left}z"/>']
        for value, text in x_ticks:
            x, _ = self.pixels(np.array([[value, 0]]))[0]
            parts.append(f'<path class="grid" d="M{x} {top}V{bottom}"/>')
            if x + len(text) * _LETTER / 2 < self.width:
                parts.append(_text(x, bottom + 13, text))
        for value, text in y_ticks:
            _, y = self.pixels(np.array([[0, value]]))[0]
            parts.append(f'<path class="grid" d="M{left} {y}H{right}"/>')
            parts.append(_text(left - 6, y, text, "end"))
        parts.append(_text((left + right) / 2, bottom + 30, x_name))
        turned = f'<g transform="translate(8 {(top + bottom) / 2}) rotate(-90)">'
        return [*parts, turned, _text(0, 0, y_name), "</g>"]


def marker(cluster: int) -> Markup:
    """Draw the cluster's mark, to stand in a line of text."""
    path = _marks([[6, 6]], cluster, 4.5)
    return Markup(f'<svg class="mark" width="12" height="12" aria-hidden="true">{path}</svg>')


def curve(plot: Curve) -> Markup:
    defined = np.isfinite(plot.y)
    points = np.column_stack([plot.x, plot.y])[defined]
    if not len(points):
        return Markup()
    low, high = points.min(axis=0), points.max(axis=0)
    span = np.where(high - low > 1e-12 * np.abs(high), high - low, np.abs(high) + (high == 0))
    limits = np.array([low - 0.06 * span, high + 0.06 * span])
    y_ticks = _ticks(limits[0, 1], limits[1, 1], 5, is_share=plot.is_share)
    frame = _Frame(480, 250, _room_for(y_ticks), limits)
    x_ticks = [tick for tick in _ticks(limits[0, 0], limits[1, 0], 10) if tick[0] % 1 == 0]
    parts = frame.axes(x_ticks, y_ticks, plot.x_label)
    pixels = frame.pixels(points)
    after_gap = np.diff(np.flatnonzero(defined), prepend=-2) > 1
    steps = (f"{'M' if gap else 'L'}{x} {y}" for gap, (x, y) in zip(after_gap, pixels, strict=True))
    parts.append(f'<path class="line" d="{"".join(steps)}"/>')
    if len(pixels) <= 60:
        parts.append(_marks(pixels, 0, 3))
    for (k, _), (x, y) in zip(points, pixels, strict=True):
        if k == plot.marked:
            parts.append(f'<path class="suggested" d="M{x} 10V{frame.height - 40}"/>')
            parts.append(f'<circle class="suggested" cx="{x}" cy="{y}" r="7"/>')
            side, kind = (-10, "end") if x > frame.width * 0.7 else (10, "start")
            height = 22 if y > frame.height / 2 else frame.height - 52
            parts.append(_text(x + side, height, f"k = {plot.marked}", f"{kind} strong"))
    return _svg(frame.width, frame.height, plot.title, parts)


def projection(plot: Projection) -> Markup:
    (left, bottom), (right, top) = plot.limits.tolist()
    x_ticks = _ticks(left, right, 7) if plot.measured[0] else []
    y_ticks = _ticks(bottom, top, 6) if plot.measured[1] else []
    height = 520 if plot.axis_names[1] else 260
    frame = _Frame(1000, height, _room_for(y_ticks) + 12, plot.limits)
    parts = frame.axes(x_ticks, y_ticks, *plot.axis_names)
    for group in plot.groups:
        radius = (2.2 if plot.crowded else 4) + 2 * group.small
        kind = "small" if group.small else "rows"
        parts.append(_marks(frame.pixels(group.points), group.style, radius, kind))
    for cluster, place in plot.labels.items():
        x, y = frame.pixels(np.array([place]))[0]
        half = 7 + 3.5 * len(str(cluster))
        y += -17 if y > 40 else 17  # Beside the center, or it would hide a tight cluster.
        parts.append(
            f'<rect class="tag" x="{x - half:.1f}" y="{y - 9:.1f}" width="{2 * half}" height="18"'
            f' rx="9" stroke="{color_of(cluster)}"/>{_text(x, y, str(cluster), "strong")}'
        )
    return _svg(frame.width, height, "A sample of the rows, by cluster", parts)


def heat_map(plot: HeatMap) -> Markup:
    names = [shown(name, 30) for name in plot.columns]
    left = 12 + max(_text_width(name) for name in [*names, "cluster"])
    longest = max(len(text) for line in plot.texts for text in line) * _LETTER + 6
    cell = min(max(110, longest), (1000 - left) / len(plot.clusters))
    roomy = cell >= longest
    line, top = (26 if roomy else 18), 22
    parts = [_text(left - 8, 10, "cluster", "end")]
    every = math.ceil((len(str(plot.clusters[-1])) * _LETTER + 6) / cell)
    lefts = [round(left + i * cell, 1) for i in range(len(plot.clusters))]
    for x, cluster in list(zip(lefts, plot.clusters, strict=True))[::every]:
        parts.append(_text(x + cell / 2, 10, str(cluster), "strong"))
    size = f'width="{cell - 1:.1f}" height="{line - 1}"'
    colors = heat_colors(plot.contrasts).tolist()
    for row, name in enumerate(names):
        y = top + row * line
        parts.append(_text(left - 8, y + line / 2, name, "end strong"))
        for i, (x, color, text) in enumerate(zip(lefts, colors[row], plot.texts[row], strict=True)):
            parts.append(
                f'<rect x="{x}" y="{y}" {size} fill="#{color:06x}">'
                f"<title>cluster {plot.clusters[i]}: {text}</title></rect>"
            )
            if roomy:
                dark = abs(plot.contrasts[row, i]) > 0.8 * FULL_CONTRAST
                parts.append(_text(x + cell / 2, y + line / 2, text, "pale" if dark else "ink"))
    bottom = top + len(names) * line
    parts += _heat_legend(left, bottom + 12)
    return _svg(1000, bottom + 30, "Heat map of the centers", parts)


def _heat_legend(left: float, top: float) -> list[str]:
    colors = heat_colors(np.linspace(-FULL_CONTRAST, FULL_CONTRAST, 11)).tolist()
    return [
        _text(left, top + 6, f"-{FULL_CONTRAST}", "start"),
        *(
            f'<rect x="{left + 30 + 14 * i}" y="{top}" width="14" height="12" fill="#{color:06x}"/>'
            for i, color in enumerate(colors)
        ),
        _text(left + 190, top + 6, f"+{FULL_CONTRAST} standard deviations", "start"),
    ]


def _svg(width: int, height: int, title: str, parts: list[str]) -> Markup:
    return Markup(
        f'<svg class="chart" viewBox="0 0 {width} {height}" role="img"'
        f' aria-label="{escape(title)}">{"".join(parts)}</svg>'
    )


def _text(x: float, y: float, text: str, kind: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y + 4:.1f}" class="{kind}">{escape(text)}</text>'


def _text_width(text: str) -> float:
    """Estimate from above: capitals are wide, and East Asian letters wider."""
    return sum(
        13 if letter in "MWmw@%" or letter > "\u1100" else 9.5 if letter.isupper() else _LETTER
        for letter in text
    )


def _marks(pixels: list[list[float]], style: int, radius: float, kind: str = "") -> str:
    r, d = round(radius, 1), round(2 * radius, 1)
    side, tip = round(1.8 * radius, 1), round(1.25 * radius, 1)
    outline = {
        "circle": f"m-{r} 0a{r} {r} 0 1 1 {d} 0a{r} {r} 0 1 1-{d} 0",
        "square": f"m-{side / 2}-{side / 2}h{side}v{side}h-{side}z",
        "triangle": f"m0-{tip}l{tip} {round(tip + r, 1)}h-{2 * tip}z",
        "diamond": f"m0-{tip}l{tip} {tip}-{tip} {tip}-{tip}-{tip}z",
    }[shape_of(style)]
    path = "".join(f"M{x} {y}{outline}" for x, y in pixels)
    return f'<path class="{kind}" fill="{color_of(style)}" d="{path}"/>'


def _ticks(low: float, high: float, most: int, *, is_share: bool = False) -> _Ticks:
    """Return at most about `most` round values between `low` and `high`, with their texts."""
    power = 10.0 ** math.floor(math.log10((high - low) / most))
    step = next(power * m for m in (1, 2, 5, 10, 20) if (high - low) / (power * m) <= most + 1)
    values = [i * step for i in range(math.ceil(low / step), math.floor(high / step) + 1)]
    if is_share:
        return [(v, f"{number(100 * v, 100 * step)}%") for v in values if 0 <= v <= 1]
    return [(value, number(value, step)) for value in values]


def _room_for(ticks: _Ticks) -> float:
    return 12 + _LETTER * max((len(text) for _, text in ticks), default=0)
