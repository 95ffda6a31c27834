"""Sparse kernels that work on eight systems at once, one in each lane of a vector register.

All values of a family Σ cₖ Tₖ have one pattern, so the index work is paid once for all lanes.

The kernels are compiled by Numba, and check no bounds. So only `pattern.Pattern` and `terms.Terms`, which
validate what they are given, lead to them. This module and `terms` import no compiler.
"""

from functools import cache
from importlib import import_module

#: Up to this many unknowns, a model is solved sooner than compiled code is loaded, and never waits for it.
SMALL_MODEL = 10_000


@cache
def has_compiler() -> bool:
    """Whether Numba is installed, loads, and is not switched off."""
    try:
        return not import_module("numba").config.DISABLE_JIT
    except ImportError:
        return False


def are_worthwhile(unknowns: int) -> bool:
    """Whether a model of this size goes to the kernels."""
    return unknowns > SMALL_MODEL and has_compiler()
