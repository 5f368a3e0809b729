"""Warnings about columns that have probably led a fit astray."""

from collections.abc import Iterator

import numpy as np

from dkmeans.algorithms.plan import THIN
from dkmeans.core.events import Notice, emit
from dkmeans.core.messages import mention
from dkmeans.core.settings import FitSettings
from dkmeans.core.wording import counted, some
from dkmeans.engine.reductions.quantiles import sampled_columns
from dkmeans.features.column_transforms import wants_log
from dkmeans.features.preparation import Prepared
from dkmeans.results.geometry import has_two_values
from dkmeans.results.statistics import Statistics

_TINY, _LONG = 0.05, 2
"""A cluster is tiny below this share of the mean size, and its rows are long above this multiple of
a usual row's length. Both are judgments."""
_SWAMPING = 0.95
"""The largest columns' share of the variance, above which the others hardly count."""
_DROWNING = 100
"""Several large columns must each have this many times the variance of any other."""
_PURE = 0.05
"""A column parts the clusters if less than this share of its variance lies within them."""
_MOST_NAMED = 8
_NINES = [10.0**digits - 1 for digits in range(2, 10)] + [99.9, 99.99, 999.9, 999.99, 9999.9]
_USUAL = [*_NINES, *(-n for n in _NINES), -999.25, -32767, -32768, -(2**31), 1e20, 9.96921e36]
"""Sentinels: numbers that programs commonly write in place of a missing value."""
_FAR = 4
"""Standard deviations from the mean. Only the tail of a skewed column is otherwise so far."""
_SPLIT = 0.6
"""A column with this share of the most variance that its range and mean allow has its values
mostly at the two ends. An even spread has a third."""


def warn_of_columns(prepared: Prepared, settings: FitSettings, stats: Statistics) -> None:
    for check in _swamping, _skew, _flags, _long_rows, _sentinels:
        for message in check(prepared, settings, stats):
            emit(Notice(message, "warning"))


def _swamping(prepared: Prepared, settings: FitSettings, stats: Statistics) -> Iterator[str]:
    """One column holds nearly all the variance, or a few do and a wide gap follows them."""
    pipeline, encoder = prepared.pipeline, prepared.pipeline.encoder
    chosen = settings.scale != "none" or settings.column_weights or settings.row_scale
    if chosen or not pipeline.named or settings.metric == "haversine":
        return
    spread = stats.inputs if pipeline.invertible else stats.points
    owners, places = np.unique(encoder.owners, return_inverse=True)
    variances = np.bincount(places, spread.pooled.variances[0, : encoder.width])
    order = np.argsort(-variances, kind="stable")[: np.count_nonzero(variances)]
    if len(order) < 2:
        return
    ranked = variances[order]
    shares, gaps = ranked.cumsum()[:-1] / ranked.sum(), ranked[:-1] > _DROWNING * ranked[1:]
    gaps[0] = True
    if encoder.keeps_zeros:  # Counts of rare words are small by their nature.
        gaps[1:] = False
    for count in (np.flatnonzero(gaps & (shares > _SWAMPING))[:1] + 1).tolist():
        large, share = [str(encoder.inputs[p]) for p in owners[order[:count]]], shares[count - 1]
        if count == 1:
            cause = f"The range of column {large[0]!r} swamps the others: it has"
        else:
            drowned = some([str(encoder.inputs[p]) for p in owners[order[count:]]])
            cause = f"The ranges of columns {some(large)} swamp {drowned}: they have"
        remedy = mention("Consider {scale}.", scale="zscore")
        yield f"{cause} {min(share, 0.999):.1%} of the variance. " + remedy


def _skew(prepared: Prepared, settings: FitSettings, stats: Statistics) -> Iterator[str]:
    """Tiny clusters that lie far up the tail of a heavily skewed column."""
    pipeline, spread, names = prepared.pipeline, stats.inputs, prepared.pipeline.encoder.names
    tiny = (spread.masses > 0) & (spread.masses < _TINY * spread.masses.mean())
    plain = not (stats.metric.embeds or settings.row_scale or pipeline.encoder.keeps_zeros)
    if not (tiny.any() and plain and pipeline.named):
        return
    gaps = spread.means[tiny] - spread.pooled.means
    far = (gaps > _FAR * np.sqrt(spread.pooled.variances)) & ~has_two_values(
        prepared.inputs.survey, spread
    )
    suspects, changed = np.flatnonzero(far.any(axis=0)).tolist(), pipeline.transforms
    suspects = [column for column in suspects if names[column] not in changed][:_MOST_NAMED]
    samples = zip(suspects, sampled_columns(prepared.inputs, suspects), strict=True)
    if skewed := [column for column, sample in samples if wants_log(sample)]:
        sizes = stats.sizes[tiny][far[:, skewed].any(axis=1)]
        logs = {names[column]: "log" for column in skewed}
        yield (
            f"A few very large values in {some(list(logs))} take {counted(len(sizes), 'cluster')} "
            f"for only {counted(int(sizes.sum()), 'row')}, as the values are heavily skewed. "
            + mention("To cluster by order of magnitude, use {transforms}.", transforms=logs)
        )


def _flags(prepared: Prepared, settings: FitSettings, stats: Statistics) -> Iterator[str]:
    """A column of two values that parts the clusters, and is all that sets one of them apart."""
    encoder, spread = prepared.pipeline.encoder, stats.inputs
    if settings.scale == "none" or encoder.keeps_zeros or not prepared.pipeline.named:
        return
    two_valued, variances = (
        has_two_values(prepared.inputs.survey, spread),
        spread.pooled.variances[0],
    )
    if (two_valued | (variances == 0)).all():
        return
    within = np.average(spread.variances, axis=0, weights=spread.masses)
    stds = np.sqrt(np.where(variances > 0, variances, np.inf))
    contrasts = np.abs(spread.means - spread.pooled.means) / stds
    others = contrasts[:, ~two_valued].max(axis=1, keepdims=True)
    alone = ((contrasts > 2 * others) & (contrasts > 1) & (spread.masses[:, None] > 0)).any(axis=0)
    parting = two_valued & ~encoder.is_category & alone & (within < _PURE * variances)
    for name in [encoder.names[column] for column in np.flatnonzero(parting)[:_MOST_NAMED]]:
        yield (
            f"Column {name!r} has only two values, and scaling has made one of them a cluster. "
            + mention("To describe the clusters by it instead, use {profile}; ", profile=name)
            + mention("to give it less weight, use {categorical}.", categorical=name)
        )


def _long_rows(prepared: Prepared, settings: FitSettings, stats: Statistics) -> Iterator[str]:
    survey, spread = prepared.inputs.survey, stats.inputs
    whole, k = spread.pooled, len(spread.masses)
    if not (prepared.pipeline.encoder.keeps_zeros and settings.metric == "euclidean"):
        return
    usual = (whole.means**2 + whole.variances).sum()
    tiny = spread.masses < _TINY * whole.masses / k
    count = int(((spread.means[tiny] ** 2).sum(axis=1) > _LONG**2 * usual).sum())
    if count > 1 and len(survey.lows) >= THIN * survey.row_length:
        yield (
            f"{count:,} of the {k:,} clusters hold only a few very long rows. To compare documents "
            + mention("whatever their length, use {metric}.", metric="cosine")
        )


def _sentinels(prepared: Prepared, settings: FitSettings, stats: Statistics) -> Iterator[str]:
    """A usual sentinel such as -999, at the end of a column's range and apart from the rest."""
    if (encoder := prepared.pipeline.encoder).keeps_zeros:
        return
    lows, highs = prepared.inputs.survey.lows, prepared.inputs.survey.highs
    mean, variance = stats.inputs.pooled.means[0], stats.inputs.pooled.variances[0]
    split = variance > _SPLIT * (mean - lows) * (highs - mean)
    usuals = np.array(_USUAL)[:, None]
    at_end = np.abs(np.where(usuals < 0, lows, highs) - usuals) <= 2e-7 * np.abs(usuals)
    for place in np.flatnonzero((at_end := at_end & (lows < highs)).any(axis=1)).tolist():
        usual, there = _USUAL[place], at_end[place]
        others = highs if usual < 0 else lows
        far = (usual - mean) ** 2 > (_FAR if abs(usual) > 100 else 2 * _FAR) ** 2 * variance
        lopsided = (usual < 0) & (mean > 0) & (others < -usual)
        if len(places := np.flatnonzero(there & (split | far | lopsided))):
            code = int(usual) if usual % 1 == 0 and abs(usual) < 1e10 else usual
            yield (
                f"{usual:.10g} lies far from the other values in "
                f"{some([encoder.names[place] for place in places.tolist()])}. "
                + mention("If it stands for a missing value, pass {na_values}.", na_values=code)
            )
