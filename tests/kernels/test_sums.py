import math
from fractions import Fraction

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dkmeans.engine.dataset import small_dataset
from dkmeans.kernels.tally import amount, amounts, tally
from tests.oracles import seeds


def mean(rows, weights):
    data, labels = small_dataset(rows, weights), np.zeros(len(rows), np.int32)
    sums = data.sum_format.zeros(1)
    data.sum_format.add(sums, rows, weights, labels)
    masses = data.mass_format.weigh(weights, labels, 1)
    return data.sum_format.quotients(sums, data.mass_format, masses)[0]


@given(seeds, st.integers(1, 200), st.integers(1, 11), st.integers(-100, 100), st.booleans())
def test_a_mean_is_the_exact_one_rounded(seed, n_rows, width, exponent, weighted):
    rng = np.random.default_rng(seed)
    rows = rng.normal(3, 1, (n_rows, width)) * 10.0**exponent
    weights = rng.random(n_rows) + 0.1 if weighted else np.ones(n_rows)
    shares = [Fraction(w) / sum(map(Fraction, weights)) for w in weights]
    exact = [float(sum(Fraction(x) * s for x, s in zip(c, shares, strict=True))) for c in rows.T]
    assert mean(rows, weights if weighted else None).tolist() == exact


def test_a_fill_value_in_a_column_of_small_numbers_loses_none_of_them():
    for huge in 1e12, 9.97e36:
        rows = np.array([[huge], [1.1], [1.3], [-huge]])
        assert abs(mean(rows, None)[0] - 0.6) < 1e-12


@given(seeds)
def test_taking_rows_out_of_a_sum_undoes_putting_them_in(seed):
    rng = np.random.default_rng(seed)
    rows, weights = rng.standard_cauchy((300, 3)), rng.random(300)
    form, labels = small_dataset(rows, weights).sum_format, np.zeros(300, np.int32)
    sums, order = form.zeros(1), rng.permutation(300)
    form.add(sums, rows, weights, labels)
    assert sums.any()
    form.add(sums, rows[order], -weights[order], labels)
    assert not sums.any()


@given(st.lists(st.floats(0, 1e300), min_size=2, max_size=60), seeds)
def test_a_tally_has_no_order_and_loses_nothing(numbers, seed):
    values = np.array(numbers)
    first, second = np.array_split(np.random.default_rng(seed).permutation(values), 2)
    assert amount(tally(first) + tally(second)) == amount(tally(values))
    assert math.isclose(amount(tally(values)), math.fsum(numbers), rel_tol=3e-16)


def test_a_tally_is_kept_for_each_label():
    labels = np.array([0, 2, 0], np.int32)
    totals = tally(np.array([1.0, 2, 4]), np.array([1.0, 3, 0.5]), labels, 3)
    assert amounts(totals).tolist() == [3, 0, 6]
