"""The speed suite, and reductions of its models, beside another commit of this project. Prints Markdown.

python benchmarks/release.py COMMIT [--rounds N] [--model TEXT] [--tasks TASK …]
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

from catalogue import SUITE
from harness import geometric_mean, measure, row, table

HERE = Path(__file__).resolve().parent.parent
TASKS = {"lyapunov": "ours", "riccati": "ours", "reduction": "reduction"}
LARGE_2D = ("rail 79,841", "heat 300²", "convection 300²")


def best_of(rounds, recipe, task, trees):
    """The trees take turns, so that a drift in the machine's speed meets them alike."""
    turns = [[measure(recipe, task, TASKS[task], tree=tree) for tree in trees] for _ in range(rounds)]
    return [min(runs, key=lambda run: run["seconds"]) for runs in zip(*turns, strict=True)]


def compare(other, rounds, names, tasks):
    columns = "seconds", "the other's", "ratio", "MiB", "the other's", "rank or order", "the other's"
    table("Beside the other commit, wheels alone", "model", "task", *columns)
    ratios = {"time, equations": [], "time, reductions": [], "peak memory, equations on large 2-D models": []}
    equations, reductions, memory = ratios.values()
    for name in names:
        for task in tasks:
            own, peer = best_of(rounds, SUITE[name], task, (HERE, other))
            ratio = own["seconds"] / peer["seconds"]
            (reductions if task == "reduction" else equations).append(ratio)
            if name in LARGE_2D and task != "reduction":
                memory.append(own["peak"] / peer["peak"])
            sizes = own["peak"], peer["peak"], own["rank"], peer["rank"]
            row(name, task, own["seconds"], peer["seconds"], ratio, *sizes)
    print()
    for kind, values in ratios.items():
        if values:
            print(f"Ratio of {kind}: geometric mean {geometric_mean(values):.2f}, most {max(values):.2f}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commit")
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--model", default="", help="only the models whose name holds this text")
    parser.add_argument("--tasks", nargs="+", choices=list(TASKS), default=list(TASKS))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", arguments.commit, "lowrank_riccati"]
        archive = subprocess.run(command, cwd=HERE, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        compare(
            folder, arguments.rounds, [name for name in SUITE if arguments.model in name], arguments.tasks
        )
