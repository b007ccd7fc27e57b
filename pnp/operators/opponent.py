"""An orthogonal change from red, green and blue to brightness and two colour differences."""

from __future__ import annotations

import numpy as np
from torch import Tensor

LUMA = (0.299, 0.587, 0.114)
"""The brightness that JPEG keeps sharp."""

OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


def opponent(x: Tensor, inverse: bool = False) -> Tensor:
    """For …×3×H×W. Anything with other channels is returned as it is."""
    if x.ndim < 3 or x.shape[-3] != 3:
        return x
    axes = x.new_tensor(OPPONENT)
    return ((axes.T if inverse else axes) @ x.flatten(-2)).view(x.shape)
