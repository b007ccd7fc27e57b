"""Keep a deblocked picture among those that its JPEG could have come from.

The file holds each 8×8 block's cosine coefficients to within half a step. Few are nearly that far
out, so a narrower bound does better (Park and Kim, "Theory of Projection onto the Narrow
Quantization Constraint Set and Its Application").
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pnp.operators.opponent import LUMA

_BOUND = 0.3  # of a step
_EXPLAINED, _DEVIATIONS = 2, 4
_COSINES = np.cos(np.pi * np.arange(8)[:, None] * (np.arange(8) + 0.5) / 8)
_COSINES /= np.linalg.norm(_COSINES, axis=1, keepdims=True)


class Steps(NamedTuple):
    """The 8×8 steps of the brightness, and the row and column at which a whole block starts."""

    sizes: np.ndarray
    origin: tuple[int, int] = (0, 0)

    def widened(self, level: float, blocks: float) -> Steps:
        """For noise of this `level`, where the steps alone make that of `blocks`. The rest was
        there before the file was saved, and must be free to go."""
        earlier = max(level**2 - (_EXPLAINED * blocks) ** 2, 0) ** 0.5
        return self._replace(sizes=np.hypot(self.sizes, _DEVIATIONS * earlier / _BOUND))


def within_steps(x: Tensor, data: Tensor, steps: Steps) -> Tensor:
    """x, which is overwritten, with its brightness as near the B×C×H×W `data`'s as the steps say.
    Part blocks at the edges stay as they are."""
    top, left = (start % 8 for start in steps.origin)
    height, width = (side // 8 * 8 for side in x[..., top:, left:].shape[2:])
    whole = np.s_[..., top : top + height, left : left + width]
    inner, basis, bound = x[whole], x.new_tensor(_COSINES), x.new_tensor(_BOUND * steps.sizes)
    mix = x.new_tensor(LUMA if x.shape[1] == 3 else (1.0,))
    change = torch.tensordot(inner - data[whole], mix, ([1], [0]))
    blocks = change.reshape(len(x), height // 8, 8, width // 8, 8).transpose(2, 3)
    coefficients = basis @ blocks @ basis.T
    excess = basis.T @ coefficients.sub_(coefficients.clamp(-bound, bound)) @ basis
    inner -= excess.transpose(2, 3).reshape(len(x), 1, height, width)
    return x
