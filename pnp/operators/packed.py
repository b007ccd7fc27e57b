"""An operator on real or complex tensors of any shape, in the form that solvers take."""

from __future__ import annotations

from collections.abc import Callable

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
        return (x.movedim(1, -1) if channels_last(self._image) else x).reshape(self._image.shape)


class Member(Operator):
    """What an operator on a batch of `count` images does to the one at `index`."""

    def __init__(self, whole: Operator, index: int, count: int) -> None:
        self._whole, self._index, self._count, self.exact = whole, index, count, whole.exact

    def apply(self, x: Tensor) -> Tensor:
        return self._alone(self._whole.apply, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._alone(self._whole.adjoint, y)

    def solve(self, rhs: Tensor, step: float | Tensor) -> Tensor:
        return self._alone(lambda batch: self._whole.solve(batch, step), rhs)

    def _alone(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        return function(torch.cat([x] * self._count))[self._index, None].clone()


def as_real(t: Tensor) -> Tensor:
    """A view, with a last axis for the two parts of complex numbers."""
    return torch.view_as_real(t.resolve_conj()) if t.is_complex() else t


def channels_last(image: Tensor) -> bool:
    """Whether it is (B×)H×W×C, as a last axis that is far shorter than the two before it shows."""
    return image.ndim in (3, 4) and 2 * image.shape[-1] <= min(image.shape[-3:-1])


def as_planes(image: Tensor) -> Tensor:
    """As real B×C×H×W. The planes of a volume count as channels."""
    image = image.movedim(-1, -3) if channels_last(image) else image
    x = image[(None,) * (4 - image.ndim)].flatten(1, -3)
    return torch.cat([x.real, x.imag], 1) if x.is_complex() else x.contiguous()
