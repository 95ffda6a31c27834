"""The models that the benchmarks solve, by name. Files come from the folder in LOWRANK_RICCATI_DATA."""

import os
import sys
from pathlib import Path

import lowrank_riccati as lr


def public(name):
    folder = os.environ.get("LOWRANK_RICCATI_DATA")
    if not folder:
        sys.exit(f"{name} is public data: set LOWRANK_RICCATI_DATA to its folder (see matrices/README.md).")
    return lr.load_system(Path(folder, "models", name))


SUITE = {
    "rail 5,177": ("public", "rail/rail_5177.mat"),
    "rail 79,841": ("public", "rail/rail_79841.mat"),
    "heat 300²": ("heat", 300, 2, 1),
    "convection 300²": ("convection_diffusion", 300, 2, 3),
    "heat 30³": ("heat", 30, 3, 3),
    "convection 30³": ("convection_diffusion", 30, 3, 1),
}

#: The gallery models here played no part in tuning; the two public ones served in debugging.
UNSEEN = {
    "filter2D": ("public", "filter2D"),
    "t2dal": ("public", "t2dal.mat"),
    "heat 70², 20 inputs": ("heat", 70, 2, 20),
    "unstructured mesh, 40,000": ("fem_heat", 200, 4),
    "strong convection 120²": ("convection_diffusion", 120, 2, 2, 2, (700, 1500)),
}


def build(recipe):
    """A recipe is the name of a gallery function, or "public", and its arguments."""
    name, *arguments = recipe
    return (public if name == "public" else getattr(lr.gallery, name))(*arguments)
