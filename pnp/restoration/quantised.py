"""Keep a deblocked picture among those that its JPEG could have come from.

The file holds each 8×8 block's cosine coefficients to within half a step. Few are nearly that far
out, so a narrower bound does better (Park and Kim, "Theory of Projection onto the Narrow
Quantization Constraint Set and Its Application").
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from pnp.estimation.bands import COSINES, LUMA

_BOUND = 0.3  # of a step


def within_steps(x: Tensor, data: Tensor, steps: np.ndarray) -> Tensor:
    """x, which is overwritten, with its brightness as near the B×C×H×W `data`'s as the 8×8 `steps`
    say. Part blocks at the edges stay as they are."""
    height, width = (side // 8 * 8 for side in x.shape[2:])
    inner, basis = x[..., :height, :width], x.new_tensor(COSINES)
    bound = x.new_tensor(_BOUND * steps)
    mix = x.new_tensor(LUMA if x.shape[1] == 3 else (1.0,))
    change = torch.tensordot(inner - data[..., :height, :width], mix, ([1], [0]))
    blocks = change.reshape(len(x), height // 8, 8, width // 8, 8).transpose(2, 3)
    coefficients = basis @ blocks @ basis.T
    excess = basis.T @ coefficients.sub_(coefficients.clamp(-bound, bound)) @ basis
    inner -= excess.transpose(2, 3).reshape(len(x), 1, height, width)
    return x
