"""Scalable test models. Each function returns a `System`."""

from .circuits import rlc_ladder
from .classics import mass_spring_damper, penzl_fom
from .finite_elements import fem_heat
from .grids import convection_diffusion, descriptor_heat, heat, reaction_diffusion, sampled_heat, stokes
from .packages import chip_package, parametric_chip_package
from .solids import elastic_solid

__all__ = [
    "chip_package",
    "convection_diffusion",
    "descriptor_heat",
    "elastic_solid",
    "fem_heat",
    "heat",
    "mass_spring_damper",
    "parametric_chip_package",
    "penzl_fom",
    "reaction_diffusion",
    "rlc_ladder",
    "sampled_heat",
    "stokes",
]
