"""An operator on real or complex tensors of any shape, in the form that solvers take."""

from __future__ import annotations

import torch
from torch import Tensor

from pnp.operators.base import Operator


class Packed(Operator):
    """`inner` takes tensors such as `image`, and gives tensors such as `data`. This one takes real
    B×C×H×W images, whose later channels hold any imaginary part, and gives one row of real samples.

    `weights` has one value for each sample of `as_real(data)`. Those of 0 are left out of the row.
    """

    def __init__(self, inner: Operator, image: Tensor, data: Tensor, weights: Tensor) -> None:
        self.inner, self._kept = inner, weights.flatten().nonzero()[:, 0]
        self._image, self._data = (t.new_empty(()).expand(t.shape) for t in (image, data))
        self._weights = weights.flatten()[self._kept]

    def apply(self, x: Tensor) -> Tensor:
        return self.samples(self.inner.apply(self.image(x)))

    def adjoint(self, y: Tensor) -> Tensor:
        data = self._data.new_zeros(self._data.shape)
        as_real(data).view(-1)[self._kept] = y.flatten() * self._weights
        return as_planes(self.inner.adjoint(data))

    def solve(self, rhs: Tensor, step: float | Tensor) -> Tensor:
        return as_planes(self.inner.solve(self.image(rhs), step))

    def samples(self, data: Tensor) -> Tensor:
        """The inner operator's data as the row."""
        return (as_real(data).flatten()[self._kept] * self._weights)[None, None, None]

    def image(self, x: Tensor) -> Tensor:
        """The inverse of `as_planes`."""
        x = torch.complex(*x.chunk(2, 1)) if self._image.is_complex() else x
        return x.reshape(self._image.shape)


def as_real(t: Tensor) -> Tensor:
    """A view, with a last axis for the two parts of complex numbers."""
    return torch.view_as_real(t.resolve_conj()) if t.is_complex() else t


def as_planes(image: Tensor) -> Tensor:
    """As real B×C×H×W. The planes of a volume count as channels."""
    x = image[(None,) * (4 - image.ndim)].flatten(1, -3)
    return torch.cat([x.real, x.imag], 1) if x.is_complex() else x.contiguous()
