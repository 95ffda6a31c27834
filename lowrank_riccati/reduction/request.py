"""What a user asks of a reduction."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import checks
from ..core.errors import InputError

DEFAULT_TOL = 1e-4
PRESERVABLE = ("second_order", "passivity")


@dataclass(frozen=True)
class Request:
    """The checked arguments. Exactly one of `order` and `tol` is None."""

    #: The number of states of the whole reduced model, with those that are kept exactly.
    order: int | None
    tol: float | None
    #: Angular frequencies, also in discrete time. The upper one may be infinite.
    band: tuple[float, float] | None = None
    keep_unstable: bool = False
    match_dc: bool = False
    preserve: str | None = None
    #: "hankel" or "h2" if only such a norm is wanted, and no model.
    norm: str | None = None

    @property
    def is_h2(self) -> bool:
        """Whether errors count by their effect on the H₂ norm, and not by their peak."""
        return self.norm == "h2"

    @classmethod
    def parse(
        cls,
        order: Any,
        tol: Any,
        band: Any = None,
        keep_unstable: Any = False,
        match_dc: Any = False,
        preserve: Any = None,
        dt: float | None = None,
    ) -> "Request":
        """Check the arguments for a system with the step `dt`."""
        if order is not None and tol is not None:
            raise InputError("Give order or tol, not both.")
        if order is None:
            tol = DEFAULT_TOL if tol is None else checks.positive_number("tol", tol)
        else:
            order = checks.whole_number("order", order, least=0)
        require_flag("keep_unstable", keep_unstable)
        require_flag("match_dc", match_dc)
        preserve = None if preserve is None else checks.choice("preserve", preserve, PRESERVABLE)
        band = None if band is None else checks.frequency_band(band, dt)
        return cls(order, tol, band, bool(keep_unstable), bool(match_dc), preserve)


def require_flag(name: str, value: Any) -> None:
    """Refuse what is neither True nor False."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
