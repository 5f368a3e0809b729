"""The short way for small groups gives the bits of an ordinary fit, or leaves the group to it."""

import dask
import numpy as np
import pandas as pd
import pytest

from dkmeans import KMeans
from dkmeans.jobs.groups.plain import PlainFits
from tests.jobs.groups.support import bits, quietly, shops

SHAPES = [
    lambda rows, rng: rows,
    lambda rows, rng: rng.normal(size=rows.shape),
    lambda rows, rng: (rows / 3).round(),
    lambda rows, rng: rows + 1e6,
    lambda rows, rng: rows * 10.0 ** rng.integers(-12, 12, rows.shape[1]),
    lambda rows, rng: rows * 10.0 ** rng.integers(-20, 3, rows.shape),
    lambda rows, rng: np.column_stack([rows[:, 1:], rows[:, 0] > 0]),
    lambda rows, rng: np.column_stack([rows[:, 1:], -0.0 * np.abs(rows[:, 0])]),
    lambda rows, rng: np.vstack([rows[1:], 1e4 * rows[:1]]),
    lambda rows, rng: rows[rng.integers(min(5, len(rows)), size=len(rows))],
]
SETTINGS = [
    {},
    {"effort": "quick", "random_state": 7},
    {"tol": 0, "missing": "error"},
    {"max_iter": 1},
    {"effort": "thorough"},
]


@pytest.fixture
def taken(monkeypatch):
    """The nodes that took the short way."""
    nodes, models = [], PlainFits.models

    def noted(self, sources):
        nodes.extend(found := models(self, sources))
        return found

    monkeypatch.setattr(PlainFits, "models", noted)
    with dask.config.set(num_workers=1):
        yield nodes


@pytest.mark.parametrize("case", range(10))
def test_groups_of_many_shapes_equal_their_fits_alone(case, taken):
    rng, parts = np.random.default_rng(case), []
    settings = {"n_clusters": int(rng.integers(2, 6))} | SETTINGS[case % len(SETTINGS)]
    width, dtype = rng.choice([2, 3, 9, 40]), ["f8", "f4", "f8"][case % 3]
    for key in range(40):
        rows = shops([rng.integers(6, 200)], 100 * case + key, width).to_numpy()[:, 1:]
        rows = SHAPES[key % len(SHAPES)](rows, rng).astype(dtype)
        parts.append(pd.DataFrame(rows).add_prefix("x").assign(shop=key))
    with quietly():
        km = KMeans(by="shop", **settings).fit(pd.concat(parts, ignore_index=True))
        for key in taken:
            alone = KMeans(**settings).fit(parts[key].drop(columns="shop"))
            assert bits(km.groups_[key]) == bits(alone)
    assert len(taken) >= 15


@pytest.mark.parametrize(
    "settings",
    [{"scale": "zscore"}, {"missing": "mean"}, {"n_init": 2}, {"n_clusters": "auto"}],
    ids=str,
)
def test_other_settings_take_the_ordinary_way(settings, taken):
    with quietly():
        km = KMeans(**{"n_clusters": 3} | settings, by="shop").fit(shops([30] * 12))
    assert (len(km.groups_), taken) == (12, [])


def test_a_group_of_unusable_values_is_still_named(taken):
    frame = shops([40] * 11 + [30])
    frame.loc[frame.shop == 11, "x1"] *= 1e-200
    with pytest.warns(UserWarning, match="'11'.*squares vanish"):
        km = KMeans(3, by="shop").fit(frame)
    assert taken
    assert 11 not in km.groups_


def test_a_tree_has_the_same_bits_either_way(taken, monkeypatch):
    rows = np.random.default_rng(0).normal(size=(3000, 4))
    short = KMeans((20, 4)).fit(rows)
    assert taken
    monkeypatch.setattr(PlainFits, "like", lambda fit: None)
    assert bits(KMeans((20, 4)).fit(rows)) == bits(short)
