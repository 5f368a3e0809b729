"""Draw docs/img/speed.png from the ratios that `benchmarks.speed` last measured."""

import json
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.speed import RESULTS

TITLES = {
    "same-work": "Same 50 iterations\nvs. faster of scikit-learn, faiss",
    "answer": "Files to labels, defaults\nvs. scikit-learn",
    "distributed": "Files to labels, 2 workers\nvs. faster of dask-ml, Spark",
}


def main():
    results = json.loads(RESULTS.read_text())
    shown = [measure for measure in TITLES if results.get(measure)]
    names = list(dict.fromkeys(name for measure in shown for name in results[measure]))
    figure = Figure(figsize=(3.2 * len(shown), 3), layout="constrained")
    for measure, axes in zip(
        shown, figure.subplots(1, len(shown), sharey=True, squeeze=False)[0], strict=True
    ):
        ratios = results[measure]
        colors = ["#0072B2" if ratio >= 1 else "#D55E00" for ratio in ratios.values()]
        bars = axes.barh(
            [names.index(name) for name in ratios], list(ratios.values()), color=colors
        )
        axes.bar_label(bars, fmt="%.1fx", padding=3)
        axes.axvline(1, color="#555555", linewidth=0.8, linestyle="--")
        axes.set(xlim=(0, 1.25 * max(ratios.values())), ylim=(len(names) - 0.5, -0.5), xticks=[])
        axes.set_yticks(range(len(names)), names)
        axes.set_title(TITLES[measure], fontsize=10, loc="left")
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.supxlabel("Times faster than the peer. The dashed line is a tie.", fontsize=9)
    figure.savefig(Path(__file__).parents[1] / "docs" / "img" / "speed.png", dpi=110)


if __name__ == "__main__":
    main()
