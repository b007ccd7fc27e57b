"""`--prior wavelet`: λ Σ wᵢ|(Wx)ᵢ| over the db3 details of x.

x runs on below and to the right of the image, unobserved, to sides that every level can halve.
"""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor

from pnp.blocks.planning import Plan
from pnp.model.optics import Geometry
from pnp.model.problem import InverseProblem
from pnp.operators import Box, Operator, Wavelet
from pnp.priors.base import Prior, Regulariser
from pnp.priors.total_variation import first_guess
from pnp.terms.wavelet import WaveletSparsity

_LEVELS = 4
_FALL = 0.6  # of the weight from one level to the next, coarser one
_SCALES = {"denoise": 4.8, "inpaint": 4.8, "deblur": 2.6, "enlarge": 8.0}
_CHROMA = 2.0
_LEAST_PASSBAND = 0.01
_FILLING = 0.05  # the λ from which holes are filled; at a small one that takes very long


class Wavelets(Prior):
    name = "wavelet"

    def solvers(self, impulses: bool, blurred: bool) -> tuple[str, ...]:
        return ("continuation", "ir-vmila")

    def geometry(self, geometry: Geometry) -> Geometry:
        shape = tuple(side + -side % 2**_LEVELS for side in geometry.shape)
        cropped = _Cropped(geometry.operator, Box.whole(geometry.shape), shape)
        return dataclasses.replace(geometry, operator=cropped, shape=shape)

    def regularise(self, problem: InverseProblem, plan: Plan) -> Regulariser:
        passband, gain = max(problem.passband, _LEAST_PASSBAND), problem.geometry.gain
        default = _SCALES[problem.task] * problem.level**1.47 * passband**0.15 * gain**2
        strength, wavelet = self.strength(problem) or default, Wavelet("db3", _LEVELS)
        weights = _weights(wavelet, problem.blank())
        first = 1.0 if problem.samples.missing is None else max(_FILLING / strength, 1.0)
        tuning = {
            "continuation": {"unit": WaveletSparsity(1.0, wavelet, weights), "first": first},
            "ipiano": {"tol": 2e-5, "sweeps": 500},
        }
        return Regulariser((WaveletSparsity(strength, wavelet, weights),), strength, tuning=tuning)  # type: ignore[arg-type]

    def start(self, problem: InverseProblem, regulariser: Regulariser) -> Tensor:
        return first_guess(problem)


class _Cropped(Operator):
    """An operator on one box of a larger image."""

    def __init__(self, inner: Operator, box: Box, shape: tuple[int, ...]) -> None:
        self._inner, self._box, self._shape, self.planar = inner, box, shape, inner.planar

    def apply(self, x: Tensor) -> Tensor:
        return self._inner.apply(self._box.of(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._box.spread(self._inner.adjoint(y), self._shape)

    def norm_bound(self, like: Tensor) -> float:
        return self._inner.norm_bound(self._box.of(like))


def _weights(wavelet: Wavelet, like: Tensor) -> Tensor:
    """1 for the finest details of the brightness, and 0 for the coarse image."""
    depths = wavelet.depths(like)
    weights = torch.where(depths > 0, _FALL ** (depths - 1), 0)
    if like.shape[1] != 3:
        return weights
    return weights * like.new_tensor([1, _CHROMA, _CHROMA])[:, None, None]
