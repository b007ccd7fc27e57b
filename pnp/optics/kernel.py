"""A kernel's taps, and how far they can be trusted."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pnp.errors import InputError


class Kernel(np.ndarray):
    """An array of taps that knows its `relative_error`: the norm of its likely error over its own
    norm. That is 0 for a kernel that is stated, and positive for an estimate.

    Slices and copies keep the error. `taps` is the plain array.
    """

    relative_error: float

    def __new__(cls, taps: ArrayLike, relative_error: float = 0.0) -> Kernel:
        if not 0 <= relative_error <= 1:
            raise InputError(f"a kernel's relative error lies from 0 to 1; got {relative_error}")
        kernel = np.asarray(taps, np.float64).view(cls)
        kernel.relative_error = float(relative_error)
        return kernel

    @property
    def taps(self) -> np.ndarray:
        return self.view(np.ndarray)

    def __array_finalize__(self, source: Any) -> None:
        self.relative_error = getattr(source, "relative_error", 0.0)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if array.ndim == 0 else super().__array_wrap__(array, context, False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Kernel, (self.taps, self.relative_error)


def without_zeros(taps: np.ndarray) -> np.ndarray:
    """Z×H×W taps without empty rows and columns, taken from both sides so that the centre stays."""
    for axis in (1, 2):
        used = np.flatnonzero(taps.any((0, 3 - axis)))
        cut = min(used[0], taps.shape[axis] - 1 - used[-1])
        taps = taps.take(range(cut, taps.shape[axis] - cut), axis)
    return taps
