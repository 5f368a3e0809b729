"""The figures that `benchmarks.speed` last measured, and what follows from them."""

import json
import statistics
from pathlib import Path
from typing import NamedTuple

from benchmarks.workloads import MAIN

FILE = Path(__file__).with_name("results.json")


class Comparison(NamedTuple):
    """One of our runs against the fastest of some peers, or of all of them."""

    name: str
    title: str
    ours: str = "dkmeans"
    peers: tuple[str, ...] = ()


MEASURES = {
    "same-work": [Comparison("ratio", "The same iterations\nvs. the fastest peer")],
    "answer": [
        Comparison("default vs. faiss", "Files to labels, defaults\nvs. faiss", peers=("faiss",)),
        Comparison(
            "quick vs. the fastest",
            "Files to labels, --effort quick\nvs. faiss or SuperKMeans",
            "dkmeans, quick",
        ),
    ],
    "scikit-learn": [Comparison("ratio", "Files to labels, defaults\nvs. scikit-learn")],
    "distributed": [Comparison("ratio", "Files to labels, 2 workers\nvs. dask-ml or Spark")],
}


class Outcome(NamedTuple):
    peer: str
    ratio: float
    """How many times faster we are."""
    excess: float
    """Our cost over the peer's, less 1."""


class Results:
    def __init__(self, file=FILE):
        self.file = file
        self.figures = json.loads(file.read_text()) if file.exists() else {}

    def enter(self, measure, workload, figures):
        tools = self.figures.setdefault(measure, {}).setdefault(workload, {})
        tools |= {tool: own | {"earlier": True} for tool, own in tools.items()} | figures
        self.file.write_text(json.dumps(self.figures, indent=1) + "\n")

    def outcomes(self, measure, comparison):
        found = {}
        for workload, tools in self.figures.get(measure, {}).items():
            others = [tool for tool in tools if not tool.startswith(("dkmeans", "floor"))]
            peers = [tool for tool in others if tool in (comparison.peers or others)]
            if peers and (ours := tools.get(comparison.ours)):
                peer = min(peers, key=lambda tool: tools[tool]["seconds"])
                ratio = tools[peer]["seconds"] / ours["seconds"]
                found[workload] = Outcome(peer, ratio, ours["cost"] / tools[peer]["cost"] - 1)
        return found

    def table(self, measure):
        """Markdown: the figures, their geometric means, and each case in which a peer wins."""
        workloads = self.figures.get(measure, {})
        tools = list(dict.fromkeys(tool for own in workloads.values() for tool in own))
        compared = {c.name: self.outcomes(measure, c) for c in MEASURES[measure]}
        lines = [["workload", *tools, *compared], ["---"] * (1 + len(tools) + len(compared))]
        for name, own in workloads.items():
            ratios = [_ratio(found.get(name)) for found in compared.values()]
            lines.append([name, *(_cell(own.get(tool)) for tool in tools), *ratios])
        notes = [
            ("" if name == "ratio" else f"{name.capitalize()}: ") + _verdict(found, measure)
            for name, found in compared.items()
            if found
        ]
        if any("earlier" in own for tools in workloads.values() for own in tools.values()):
            notes.append("† Measured in an earlier sitting, so a ratio to it is only a guide.")
        return "\n\n".join(["\n".join(f"| {' | '.join(line)} |" for line in lines), *notes])


def _cell(own):
    if not own:
        return ""
    cost = f" ({own['cost']:.5g})" if own["cost"] else ""
    return f"{own['seconds']:.2f}{cost}{'†' * ('earlier' in own)}"


def _ratio(outcome):
    return f"{outcome.ratio:.2f}x, cost {outcome.excess:+.2%}" if outcome else ""


def _verdict(found, measure):
    def mean(names):
        return f"{statistics.geometric_mean(found[name].ratio for name in names):.2f}x"

    text = f"The geometric mean is {mean(found)} on all {len(found)}"
    text += f", and {mean(MAIN)} on the four mixtures." if set(MAIN) <= set(found) else "."
    losses = [f"{own.peer} is faster on `{name}`" for name, own in found.items() if own.ratio < 1]
    if measure != "same-work":  # There the costs differ only by rounding, or by the start.
        losses += [
            f"{own.peer}'s cost is lower on `{n}`" for n, own in found.items() if own.excess > 0
        ]
    return text + "".join(f" **{loss}.**" for loss in losses)
