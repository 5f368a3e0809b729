"""Which size limits bind, and what they do to the rows."""

import numpy as np

from dkmeans.algorithms.assign.nearest import Nearest
from dkmeans.algorithms.assign.priced import ExactlyLimited
from dkmeans.algorithms.size_limits.border_rows import Displaced
from dkmeans.algorithms.size_limits.limits import SizeLimits
from dkmeans.core.events import Notice, emit
from dkmeans.features.preparation import Prepared
from dkmeans.results.statistics import Statistics
from dkmeans.results.summary import Binding


def binding_of(
    prepared: Prepared, stats: Statistics, limits: SizeLimits
) -> tuple[Binding, dict[str, np.ndarray]]:
    """The summary's field on the limits, and those of its clusters."""
    prices, displaced = stats.prices, np.zeros(limits.k, np.int64)
    if prices is None:
        prices = signs = np.zeros(limits.k)
    else:
        exact = stats.assigner
        assert isinstance(exact, ExactlyLimited)
        signs = exact.settled.dual.whole[np.argsort(exact.ids)]
        count = Displaced(Nearest(stats.metric, exact.centers))
        displaced = prepared.measure(exact, {"displaced": count})["displaced"]
    if limits.outweighed and not limits.hold(weights := stats.inputs.masses):
        message = (
            f"One row weighs {limits.heaviest:,.6g}, which outweighs a cluster: they weigh "
            f"{limits.total / limits.k:,.6g} on average. A row is never split, so the clusters "
            f"weigh from {weights.min():,.6g} to {weights.max():,.6g}, outside the size limits. "
            "Split such rows into lighter ones, or choose a smaller k."
        )
        emit(Notice(message, "warning"))
    binding = Binding(
        size_min=limits.low,
        size_max=limits.high,
        at_min=np.flatnonzero(signs < 0).tolist(),
        at_max=np.flatnonzero(signs > 0).tolist(),
        n_displaced=int(displaced.sum()),
    )
    return binding, {"price": prices, "displaced": displaced}
