"""An orthogonal change from red, green and blue to brightness and two colour differences."""

from __future__ import annotations

import torch.nn.functional as F
from torch import Tensor


def opponent(x: Tensor, inverse: bool = False) -> Tensor:
    """For …×3×H×W. Anything with other channels is returned as it is."""
    if x.ndim < 3 or x.shape[-3] != 3:
        return x
    axes = F.normalize(x.new_tensor([[1, 1, 1], [1, 0, -1], [1, -2, 1]]))
    return ((axes.T if inverse else axes) @ x.flatten(-2)).view(x.shape)
