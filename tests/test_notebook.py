"""The example notebook, run from top to bottom in a real kernel."""

from pathlib import Path

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient
from sklearn.metrics import adjusted_rand_score

TOUR = Path(__file__).resolve().parents[1] / "examples" / "tour.ipynb"


@pytest.fixture(scope="module")
def tour(tmp_path_factory):
    """The outputs of the executed notebook, and the folder that it wrote."""
    scratch = tmp_path_factory.mktemp("tour")
    notebook = nbformat.read(TOUR, as_version=4)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TMPDIR", str(scratch))
        NotebookClient(notebook, timeout=240, resources={"metadata": {"path": scratch}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return outputs, next(scratch.glob("dkmeans-tour-*"))


def test_the_tour_shows_progress_the_sweep_the_model_and_three_figures(tour):
    shown = [output.get("data", {}) for output in tour[0]]
    html = "".join(data.get("text/html", "") for data in shown)
    assert "Finished in" in html
    assert "Suggested: k = 3" in html
    assert "3 clusters in 178 rows of 13 columns" in html
    assert sum("image/png" in data for data in shown) == 3


def test_the_tour_saves_a_report_and_labels_that_match_the_cultivars(tour):
    labels = pd.read_parquet(tour[1] / "labeled" / "labels")
    assert labels["row"].tolist() == list(range(178))
    assert adjusted_rand_score(labels["cultivar"], labels["cluster"]) > 0.85
    assert "3 clusters in 178 rows" in (tour[1] / "report.html").read_text("utf-8")
