"""The command `lowrank-riccati`. docs/command.md is its manual."""

import click

from .._version import __version__
from .info import info
from .models import fetch, gallery
from .modes import modes
from .reduction import hsv, reduce
from .simulation import simulate
from .solutions import gramian, lqr

__all__ = ["main"]


@click.group(
    "lowrank-riccati",
    commands=[info, modes, gramian, hsv, reduce, simulate, lqr, fetch, gallery],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="lowrank-riccati")
def main() -> None:
    """Gramians, model reduction, simulation and optimal control of large sparse models.

    \b
    To try it:
      lowrank-riccati gallery fem_heat size=100 -o model.mat
      lowrank-riccati reduce model.mat --tol 1e-6 -o rom.mat

    \b
    Exit codes: 0 success, 1 out of memory or a system error, 2 bad input,
    3 no convergence, 4 an unstable model or no solution, 130 interrupted.
    """
