"""The measures of speed, beside the peers. Each cost is recomputed from the centers.

Every figure goes to benchmarks/results.json, and replaces the one before.
`benchmarks.chart` makes the tables and the chart from that file.
"""

import argparse
import json
import shutil
import statistics
from functools import cache, partial

import numpy as np

from benchmarks import peers, same_work
from benchmarks.results import OURS, QUICK, TABLES, WORKERS, Results
from benchmarks.timing import SLOW, cpu_name, python, timed
from benchmarks.workloads import FOLDER, LARGE, MAIN, WORKLOADS, cost

FLAGS = {OURS: (), QUICK: ("--effort", "quick"), WORKERS: ("--workers", 2)}
SLOW_PEERS = "dask-ml", "Spark"
WIDE = 128
"""SuperKMeans is made for this many columns and more."""


def whole_job(workload, tool):
    """The seconds and the centers of one process, from files to labels."""
    out, files = FOLDER / ("result" if tool in FLAGS else "peer"), workload.files()
    if tool in FLAGS:
        command = "dkmeans", "fit", files, "-k", workload.k, "-o", out, *FLAGS[tool]
    else:
        command = "benchmarks.peers", tool, files, workload.k, out
    shutil.rmtree(out, ignore_errors=True)
    # A virtual machine hands idle memory back to its host, and then takes ten times as long to use
    # it again. Without this, a tool's time would depend on how much the one before it had used.
    np.ones(int(1.5 * workload.n_rows * (workload.width + 4)), workload.dtype)
    return timed(partial(python, "-m", *command))[0], np.load(out / "centers.npy")


def iterations(workload, tool):
    out = FOLDER / "centers.npy"
    return float(python("-m", "benchmarks.same_work", tool, workload.name, out)), np.load(out)


MEASURES = {
    "answer": (whole_job, [*FLAGS, *peers.PEERS]),
    "same-work": (iterations, list(same_work.TOOLS)),
}
TOOLS = list(dict.fromkeys(tool for _, tools in MEASURES.values() for tool in tools))


def suits(tool, workload, measure):
    """Whether a tool is run on a workload. The slow peers would take hours on the large ones."""
    bounds = workload.n_rows * workload.k * np.dtype(workload.dtype).itemsize
    return {
        WORKERS: workload.name in LARGE,
        "SuperKMeans": workload.width >= WIDE,
        "scikit-learn": measure == "same-work" or workload.name not in (*LARGE, "words384"),
        "scikit-learn, elkan": bounds < 2 * 2**30,  # It keeps a bound for each pair.
        **dict.fromkeys(SLOW_PEERS, workload.name in MAIN[:2]),
    }.get(tool, True)


def in_turns(run, workload, tools, rounds):
    """Each tool's times, and its centers. They take turns, as a machine's speed drifts."""
    times, centers = {tool: [] for tool in tools}, {}
    for _ in range(rounds):
        for tool, own in times.items():
            if not own or own[0] < SLOW:
                seconds, centers[tool] = run(workload, tool)
                own.append(seconds)
    return times, centers


def figures(workload, times, centers):
    """Each tool's median seconds, and its cost."""
    rows = peers.read(workload.files())

    @cache  # Threads and workers give the same centers.
    def cost_of(flat):
        return float(f"{cost(rows, np.frombuffer(flat).reshape(workload.k, -1)):.7g}")

    return {
        tool: {
            "seconds": round(statistics.median(own), 3),
            "cost": None if tool == "floor" else cost_of(np.float64(centers[tool]).tobytes()),
            "runs": len(own),
        }
        for tool, own in times.items()
    }


def warm(run, workload, tools):
    """Bring the files into the page cache for every tool, and compile our kernels."""
    for file in workload.files().iterdir():
        file.read_bytes()
    for tool in {OURS, QUICK} & set(tools):
        run(workload, tool)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = partial(parser.add_argument, nargs="+")
    add("--measures", choices=MEASURES, default=list(MEASURES))
    add("--workloads", choices=[*WORKLOADS, "main", "large"], default=list(WORKLOADS))
    add("--tools", choices=TOOLS, default=TOOLS, metavar="TOOL", help=f"Of: {'; '.join(TOOLS)}.")
    add("--skip", choices=TOOLS, default=[], metavar="TOOL", help="Their earlier figures stay.")
    parser.add_argument("--fast", action="store_true", help="Skip dask-ml and Spark.")
    parser.add_argument("--rounds", type=int, default=3, help="0 only writes files and warms.")
    parser.add_argument("--warmed", action="store_true", help="After a run with --rounds 0.")
    options = parser.parse_args()
    wanted = {OURS, *options.tools} - {*options.skip, *SLOW_PEERS * options.fast}
    groups = {"main": MAIN, "large": LARGE}
    names = [name for group in options.workloads for name in groups.get(group, [group])]
    found = []
    for title in options.measures:
        run, known = MEASURES[title]
        for workload in map(WORKLOADS.get, names):
            if title == "same-work" and workload.name in LARGE:
                continue
            tools = [tool for tool in known if tool in wanted and suits(tool, workload, title)]
            if not options.warmed:
                warm(run, workload, tools)
            if options.rounds:
                times, centers = in_turns(run, workload, tools, options.rounds)
                found.append((title, workload, times, centers))
                seconds = {tool: np.round(own, 2).tolist() for tool, own in times.items()}
                print(title, workload.name, seconds, flush=True)
    print("The timing is over. Computing the costs.", flush=True)
    for title, workload, *outcome in found:
        Results().enter(title, workload.name, figures(workload, *outcome), machine())
    for name, table in TABLES.items():
        if options.rounds and table.measure in options.measures:
            print(f"\n{Results().table(name)}")


@cache
def machine():
    """The CPU's name, and the kernels that each BLAS chose in a process that has loaded faiss."""
    return {"cpu": cpu_name(), "blas": json.loads(python("-c", _BLAS))}


_BLAS = """
import json, threadpoolctl
from benchmarks.peers import import_faiss
import_faiss()
pools = [pool for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]
print(json.dumps({pool["prefix"]: pool.get("architecture") for pool in pools}, sort_keys=True))
"""

if __name__ == "__main__":
    main()
