"""The limit on any kernel's size."""

from __future__ import annotations

import math

from pnp.io.source import Unusable

MAX_SIDE = 2049


def check_size(shape: tuple[int, ...]) -> None:
    """Refuse an array that is empty, or too large to be a kernel."""
    if 0 in shape:
        raise Unusable("it is empty; give at least one tap")
    if max(shape, default=1) > MAX_SIDE or math.prod(shape) > 4 * MAX_SIDE**2:
        raise Unusable(f"it is over the limit of {MAX_SIDE} pixels a side; use a smaller kernel")
