"""Time and peak memory beside another commit of this project, with wheels alone. Prints Markdown.

python benchmarks/release.py COMMIT [--sets SET …] [--meshes FILE …] [--model TEXT] [--rounds N]

`--meshes` names files of large symmetric models for the set "meshes", in place of the gallery's chip package.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import catalogue
import numpy as np
from harness import geometric_mean, measure, row, table
from power_grid import PORTS, write_grid

import lowrank_riccati as lr

HERE = Path(__file__).resolve().parent.parent
EQUATIONS = ["lyapunov", "riccati"]
#: The frequencies at which a reduced mesh is held against the full one.
SWEEP = 16


def suite(arguments, folder):
    for name, recipe in catalogue.SUITE.items():
        yield name, recipe, [*EQUATIONS, "reduction"], {}


def meshes(arguments, folder):
    files = {Path(file).stem: ("stored", file) for file in arguments.meshes}
    for name, recipe in (files or {"chip package": ("chip_package", 18)}).items():
        yield name, recipe, ["command", *EQUATIONS], {}
        yield f"{name}, three nodes", ("at_nodes", *recipe), ["command"], {}


def convection(arguments, folder):
    for name in ("convection 300²", "convection 30³"):
        yield f"{name}, shuffled", ("shuffled", *catalogue.SUITE[name]), ["reduction"], {}


def structures(arguments, folder):
    for name in ("bridge", "sandwich_beam", "shaft"):
        yield name, (name,), ["reduction"], {}
    yield "solid", ("elastic_solid", 11), ["reduction"], {"tol": 1e-3}


def million(arguments, folder):
    yield "heat 1000²", ("heat", 1000, 2, 1), ["lyapunov"], {"tol": 1e-8}
    yield "heat 100³", ("heat", 100, 3, 3), EQUATIONS, {"tol": 1e-8}
    yield "convection 80³", ("convection_diffusion", 80, 3, 1), ["lyapunov"], {"tol": 1e-8}


def grid(arguments, folder):
    write_grid(netlist := folder / "grid.sp", 10**6, inductive=False)
    lr.load_system(netlist, inputs=[f"Iload{k}" for k in range(PORTS)]).save(folder / "grid.npz")
    yield "power grid", ("stored", str(folder / "grid.npz")), ["reduction"], {}


SETS = {each.__name__: each for each in (suite, meshes, convection, structures, million, grid)}


def command(path, tree):
    """`lowrank-riccati reduce`, from the start of Python to the written model."""
    script = "import sys; sys.modules['sksparse'] = None; from lowrank_riccati.cli import main; main()"
    output = path.with_name("own.mat" if tree == HERE else "other.mat")
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-c", script, "reduce", path, "-o", output],
        cwd=tree,
        stdout=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    assert status == 0
    order = lr.load_system(output).n
    output.unlink()
    return {"seconds": seconds, "peak": usage.ru_maxrss // 2**10, "rank": order}


def swept(path):
    """The largest error of a reduction on a sweep of the full model, over its bound."""
    system = lr.load_system(path)
    reduction = lr.balanced_truncation(system)
    rates = np.abs(np.linalg.eigvals(reduction.system.A))
    points = 1j * np.r_[0, np.geomspace(rates.min() / 3, 3 * rates.max(), SWEEP - 1)]
    gaps = system.transfer_function(points) - reduction.system.transfer_function(points)
    return np.linalg.norm(gaps, 2, axis=(1, 2)).max() / reduction.error_bound


def run(recipe, task, options, tree):
    if task == "command":
        return command(Path(recipe[1]), tree)
    return measure(recipe, task, "reduction" if task == "reduction" else "ours", tree=tree, **options)


def compare(problems, trees, rounds, folder):
    """The trees take turns, so that a drift in the machine's speed meets them alike."""
    speed_ups = {}
    for name, recipe, tasks, options in problems:
        if "command" in tasks or "chip_package" in recipe:
            # The other commit may lack the model.
            catalogue.build(recipe).save(folder / "model.mat")
            recipe = "stored", str(folder / "model.mat")
        for task in tasks:
            # This also compiles what the command needs.
            error = swept(recipe[1]) if task == "command" else ""
            turns = [[run(recipe, task, options, tree) for tree in trees] for _ in range(rounds)]
            own, other = (min(runs, key=lambda run: run["seconds"]) for runs in zip(*turns, strict=True))
            speed_up = other["seconds"] / own["seconds"]
            speed_ups.setdefault("equations" if task in EQUATIONS else "reductions", []).append(speed_up)
            sizes = own["peak"], other["peak"], own["rank"], other["rank"]
            row(name, task, own["seconds"], other["seconds"], speed_up, *sizes, error)
    print()
    for kind, values in speed_ups.items():
        print(f"Speed-up of {kind}: geometric mean {geometric_mean(values):.2f}, least {min(values):.2f}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commit")
    parser.add_argument("--sets", nargs="+", choices=list(SETS), default=["suite"])
    parser.add_argument("--meshes", nargs="+", default=[])
    parser.add_argument("--model", default="", help="only the models whose name holds this text")
    parser.add_argument("--rounds", type=int, default=1)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        export = ["git", "archive", arguments.commit, "lowrank_riccati"]
        archive = subprocess.run(export, cwd=HERE, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for chosen in arguments.sets:
            columns = (
                "seconds",
                "the other's",
                "speed-up",
                "MiB",
                "the other's",
                "rank or order",
                "the other's",
            )
            table(f"Beside {arguments.commit}: {chosen}", "model", "task", *columns, "swept error / bound")
            problems = (each for each in SETS[chosen](arguments, folder) if arguments.model in each[0])
            compare(problems, (HERE, folder), arguments.rounds, folder)
