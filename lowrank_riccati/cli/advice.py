"""Flags to paste after a failure, from the model's own slowest modes."""

import math
import re
from contextlib import suppress
from typing import Any
from warnings import catch_warnings

import click
import numpy as np
import scipy.sparse as sp

from ..core.errors import Error, UnstableError
from ..core.linalg import Vector
from ..pencils.second_order import second_order_form
from ..systems.modes import Modes, modes
from ..systems.system import System
from .flags import PREFIXES
from .report import counted

#: The modes that are looked at, among which are up to six rigid ones.
_SEARCHED = 24
#: The band that is offered holds about this many flexible modes.
_IN_BAND = 10
#: The damping ratio that is offered: the usual guess for a welded or bolted structure.
_RATIO = 0.01
#: Rounding gives a rigid mode a frequency of up to this fraction of those of the flexible ones.
_RIGID = 1e-4
#: How the library's messages ask for a band.
_PLACEHOLDER = "band=(low, high)"
_ASKS_FOR_BAND = re.compile(r"\b(as|a|narrower) band\b")


def in_hertz(frequency: float) -> str:
    """Write an angular frequency as --band reads it, to three digits."""
    hertz = float(f"{frequency / math.tau:.3g}")
    prefix = next((each for each in "TGMk" if hertz >= PREFIXES[each]), "")
    return f"{hertz / PREFIXES[prefix]:g}{prefix}Hz"


def _is_undamped(system: System) -> bool:
    if not (sp.issparse(system.A) and sp.issparse(system.E)):
        return False
    form = second_order_form(sp.csr_array(system.A), sp.csr_array(system.E))
    return form is not None and not form[1].count_nonzero()


def _is_rigid(found: Modes) -> Vector:
    """A stiffness that was printed to few digits scatters its rigid modes, and some onto the real axis."""
    is_divergent = (found.poles.real > 0) & (found.poles.imag == 0)
    scatter = found.frequencies[is_divergent].max(initial=0)
    is_rigid = found.frequencies <= max(2 * scatter, _RIGID * found.frequencies[-1])
    return np.asarray(is_rigid & ~is_rigid.all())


def _band(frequencies: Vector) -> tuple[float, int]:
    """Return an upper edge in the widest gap near the wanted number of modes, and the number below it."""
    if len(frequencies) <= _IN_BAND:
        return 1.5 * frequencies[-1], len(frequencies)
    first = _IN_BAND - 3
    near = frequencies[first : _IN_BAND + 3]
    gap = int(np.argmax(near[1:] / near[:-1]))
    return math.sqrt(near[gap] * near[gap + 1]), first + gap + 1


def _offers(system: System, flags: dict[str, Any]) -> tuple[str, str] | None:
    """Return the flag --band, and a sentence with all the flags that are needed."""
    found = modes(system, count=_SEARCHED, workers=flags["workers"], memory=flags["memory"])
    if not found.frequencies.any():
        return None
    is_rigid = _is_rigid(found)
    flexible = found.frequencies[~is_rigid]
    edge, count = _band(flexible)
    if flags.get("band") and not flags["band"][0] < edge < flags["band"][1]:
        return None
    band = f"--band 0 {in_hertz(edge)}"
    is_unstable = is_rigid.any() or (found.damping_ratios < -_RIGID).any()
    keep = " --keep-unstable" if is_unstable and not flags.get("keep_unstable") else ""
    span = [in_hertz(flexible[0]), in_hertz(flexible[count - 1])]

    offers = []
    if "band" in flags:
        offers.append(f"{band}{keep} to be accurate up to there")
    if _is_undamped(system) and ("keep_unstable" in flags or not is_unstable):
        offers.append(f"--damping-ratio {_RATIO} {' '.join(span)}{keep} to assume {_RATIO:.0%} of damping")
    if not offers:
        return None
    lowest = f"Its lowest {counted(count, 'mode')}" + (", apart from rigid ones," if is_rigid.any() else "")
    return band, f"{lowest} lie from {span[0]} to {span[1]}. Add {', or '.join(offers)}."


def add_to(error: Error, system: System) -> None:
    """Add flags to the message of a reduction that failed for want of a band or of damping."""
    context = click.get_current_context()
    flags = context.params
    if context.command.name not in ("reduce", "hsv") or flags.get("lqg") or flags.get("irka"):
        return
    lacks_damping = isinstance(error, UnstableError) and not flags.get("band") and _is_undamped(system)
    if not (lacks_damping or _ASKS_FOR_BAND.search(str(error))):
        return
    # The advice is a courtesy, whose own failure must not hide the first.
    with suppress(Error), catch_warnings(action="ignore"):
        if offers := _offers(system, flags):
            error.args = (str(error).replace(_PLACEHOLDER, offers[0]),)
            error.add_note(offers[1])
