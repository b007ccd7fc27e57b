"""An orthogonal wavelet transform for images of any size.

On sides that halve evenly it is PyWavelets' "periodization" mode, laid out as by `coeffs_to_array`.
An odd side leaves its last line over, and that line is transformed on its own, along its length.
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from pnp.errors import InputError, RunError
from pnp.operators.base import Operator, by_planes
from pnp.operators.box import Box


class Wavelet(Operator):
    """W, with WᵀW = WWᵀ = I, over `levels` halvings of each H×W plane."""

    exact = planar = True

    def __init__(self, name: str = "db3", levels: int = 4) -> None:
        try:
            import pywt
        except ImportError as error:
            raise RunError("wavelets need PyWavelets: pip install pywavelets") from error
        if name not in pywt.wavelist(kind="discrete") or not pywt.Wavelet(name).orthogonal:
            raise InputError(f"{name!r} is no orthogonal wavelet; try db3, sym4 or haar")
        if levels < 1:
            raise InputError("a wavelet transform needs at least one level")
        self.levels = levels
        self._bank = torch.tensor(pywt.Wavelet(name).filter_bank[2:], dtype=torch.float64).T
        self._banks: dict[tuple[object, ...], tuple[Tensor, Tensor]] = {}

    def apply(self, x: Tensor) -> Tensor:
        return by_planes(lambda plane: self._walk(plane, inverse=False), x)

    def adjoint(self, y: Tensor) -> Tensor:
        return by_planes(lambda plane: self._walk(plane, inverse=True), y)

    def solve(self, rhs: Tensor, step: float | Tensor) -> Tensor:
        return rhs / (1 + step)

    def norm_bound(self, like: Tensor) -> float:
        return 1.0

    def depths(self, like: Tensor) -> Tensor:
        """H×W: each detail coefficient's level, from 1 for the finest; 0 for the coarse image."""
        depths = like.new_zeros(like.shape[-2:])
        for box, level in self._steps(Box(0, 0, *like.shape[-2:]), 1):
            box.of(depths).fill_(level)
            _coarse(box).of(depths).zero_()
        return depths

    def _steps(self, box: Box, level: int) -> Iterator[tuple[Box, int]]:
        """The boxes to split, in order, each with sides that are even or 1."""
        if level > self.levels or box.area <= 1:
            return
        height, width = (max(side - side % 2, 1) for side in box.shape)
        even = Box(box.top, box.left, box.top + height, box.left + width)
        yield even, level
        yield from self._steps(_coarse(even), level + 1)
        yield from self._steps(Box(even.bottom, box.left, box.bottom, box.right), level)
        yield from self._steps(Box(box.top, even.right, even.bottom, box.right), level)

    def _walk(self, x: Tensor, inverse: bool) -> Tensor:
        key = (x.device, x.dtype)
        if key not in self._banks:
            bank = self._bank.to(x)
            self._banks[key] = bank, bank.unflatten(0, (-1, 2)).flip(0).mT.flatten(0, 1)
        bank, split = self._banks[key][inverse], _merge if inverse else _split
        x, steps = x.clone(), list(self._steps(Box(0, 0, *x.shape[-2:]), 1))
        for box, _ in reversed(steps) if inverse else steps:
            part = box.of(x)
            for _ in range(2):
                part = (part if part.shape[-1] == 1 else split(part, bank)).mT
            box.of(x).copy_(part)
        return x


def _coarse(box: Box) -> Box:
    height, width = (max(side // 2, 1) for side in box.shape)
    return Box(box.top, box.left, box.top + height, box.left + width)


def _split(x: Tensor, bank: Tensor) -> Tensor:
    """The last axis as its coarse half and then its details."""
    return _filtered(x, bank, len(bank) // 2 - 1).mT.flatten(-2)


def _merge(y: Tensor, bank: Tensor) -> Tensor:
    pairs = y.unflatten(-1, (2, -1)).mT.flatten(-2)
    return _filtered(pairs, bank, len(bank) - 2).flatten(-2).roll(1 - len(bank) // 2, -1)


def _filtered(x: Tensor, bank: Tensor, lead: int) -> Tensor:
    """…×N/2×2: both filters on every second window of a periodic x, from `lead` samples early."""
    size = x.shape[-1]
    index = torch.arange(-lead, size + len(bank) - 2 - lead, device=x.device) % size
    padded = x.gather(-1, index.expand(*x.shape[:-1], -1))
    return padded.unfold(-1, len(bank), 2).contiguous() @ bank
