import pytest

from dkmeans.cli.text import aligned, table


@pytest.mark.parametrize(
    ("values", "texts"),
    [
        ([221.25, 117.142857, None], ["221.25", "117.14", "-"]),
        ([2, 10], ["2", "10"]),
        ([2008.0059, 2008.0541], ["2,008.006", "2,008.054"]),
        ([1.7e9, 1.7e9 + 5], ["1,700,000,000", "1,700,000,005"]),
        ([1e-9, 0], ["1e-09", "0"]),
        ([-1e-12, 1.5], ["0.0", "1.5"]),
    ],
)
def test_compared_values_get_the_decimals_that_tell_them_apart(values, texts):
    assert aligned(values) == texts


def test_wide_characters_take_two_cells():
    assert table(["a", "b"], [["日本", "1"], ["x", "2"]], 80)[1:] == ["日本  1", "   x  2"]
