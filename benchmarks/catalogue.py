"""The models that the benchmarks solve, by name. Files come from the folder in LOWRANK_RICCATI_DATA."""

import os
import sys
from pathlib import Path

import numpy as np
from scipy.io import loadmat

import lowrank_riccati as lr


def public_path(name):
    folder = os.environ.get("LOWRANK_RICCATI_DATA")
    if not folder:
        sys.exit(f"{name} is public data: set LOWRANK_RICCATI_DATA to its folder (see matrices/README.md).")
    return Path(folder, "models", name)


def public(name):
    return lr.load_system(public_path(name))


def rayleigh(ratio, low, high):
    """α and β of α M + β K, for this damping ratio at two frequencies in rad/s."""
    return 2 * ratio * low * high / (low + high), 2 * ratio / (low + high)


def bridge():
    ports = ["2035:UZ", "2102:UZ"]
    path = public_path("structures/bridge")
    return lr.load_system(path, inputs=ports, outputs=ports, rayleigh=rayleigh(0.01, 0.5, 10))


def _driven_at(unknown, M, K, damping, damper=0):
    B = np.eye(M.shape[0], 1, -unknown)
    return lr.System.second_order(M, damping[0] * M + damping[1] * K + damper, K, B, Cp=B.T)


def sandwich_beam():
    data = loadmat(public_path("structures/sandwich_beam.mat"))
    return _driven_at(3358, data["M"], data["Ke"] + 3.504e5 * data["Kv"], rayleigh(0.02, 100, 1e4))


def shaft():
    data = loadmat(public_path("structures/shaft.mat"))
    return _driven_at(19, data["M"], data["K"], rayleigh(0.01, 50, 5e3), data["C"])


def stored(path):
    return lr.load_system(path)


def shuffled(*recipe):
    """A model with its unknowns in a random order, so that no stencil shows."""
    system = build(recipe)
    order = np.random.default_rng(0).permutation(system.n)
    return lr.System(system.A[order][:, order], system.B[order], system.C[:, order])


def at_nodes(*recipe):
    """A model with its outputs at three single nodes: under the first two inputs, and anywhere."""
    system = build(recipe)
    C = np.zeros((3, system.n))
    C[range(3), [*system.B.argmax(axis=0)[:2], system.n // 2]] = 1
    return lr.System(system.A, system.B, C, E=system.E)


SUITE = {
    "rail 5,177": ("public", "rail/rail_5177.mat"),
    "rail 79,841": ("public", "rail/rail_79841.mat"),
    "heat 300²": ("heat", 300, 2, 1),
    "convection 300²": ("convection_diffusion", 300, 2, 3),
    "heat 30³": ("heat", 30, 3, 3),
    "convection 30³": ("convection_diffusion", 30, 3, 1),
    "chip package 17,993": ("chip_package", 8),
    "the same with convection": ("chip_package", 8, (1000, 50, 10), 8e-4),
}

#: The gallery models here played no part in tuning.
UNSEEN = {
    "filter2D": ("public", "filter2D"),
    "t2dal": ("public", "t2dal.mat"),
    "heat 70², 20 inputs": ("heat", 70, 2, 20),
    "unstructured mesh, 40,000": ("fem_heat", 200, 4),
    "strong convection 120²": ("convection_diffusion", 120, 2, 2, 2, (700, 1500)),
}


def build(recipe):
    """A recipe is the name of a gallery function or of one above, and its arguments."""
    name, *arguments = recipe
    return (globals().get(name) or getattr(lr.gallery, name))(*arguments)
