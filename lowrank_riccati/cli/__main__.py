"""`python -m lowrank_riccati.cli`."""

from . import main

main(prog_name=main.name)
