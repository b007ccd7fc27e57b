"""Reduction by any factor, as Pillow and most editors resize with their bicubic filter."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from pnp.errors import InputError
from pnp.operators.base import Operator, by_planes
from pnp.operators.blur import Blur
from pnp.operators.box import Box
from pnp.operators.fourier import fast_length, filtered

_STIFFEST = 12.0  # of step·AᵀA in the preconditioner, whose errors grow with it
_LEAST_PASSED = 0.3  # a blur passes more at the borders than its spectrum says
_CHUNK = 64  # rows of a band that are held as one dense matrix


def cubic(t: np.ndarray) -> np.ndarray:
    """Keys's interpolation kernel with a = −½."""
    t = np.abs(t)
    near, far = (1.5 * t - 2.5) * t**2 + 1, ((-0.5 * t + 2.5) * t - 4) * t + 2
    return np.where(t < 1, near, np.where(t < 2, far, 0.0))


@dataclass(frozen=True)
class _Band:
    """The matrix that reduces `size` samples to `count`."""

    size: int
    count: int
    _chunks: dict[object, list[tuple[int, int, Tensor]]] = field(default_factory=dict)

    @property
    def factor(self) -> float:
        return self.size / self.count

    def apply(self, x: Tensor, axis: int) -> Tensor:
        parts = [
            _product(matrix, x.narrow(axis, first, matrix.shape[1]), axis)
            for _, first, matrix in self._matrices(x)
        ]
        return torch.cat(parts, axis)

    def adjoint(self, y: Tensor, axis: int) -> Tensor:
        shape = list(y.shape)
        shape[axis] = self.size
        x = y.new_zeros(shape)
        for row, first, matrix in self._matrices(y):
            part = _product(matrix.T, y.narrow(axis, row, len(matrix)), axis)
            x.narrow(axis, first, matrix.shape[1]).add_(part)
        return x

    def norm_bound(self) -> float:
        """‖R‖² is at most the largest absolute row sum of RRᵀ, and so of |R||R|ᵀ."""
        columns = torch.zeros(self.size, dtype=torch.float64)
        chunks = [(first, matrix.abs()) for _, first, matrix in self._matrices(columns)]
        for first, matrix in chunks:
            columns[first : first + matrix.shape[1]] += matrix.sum(0)
        return max((m @ columns[at : at + m.shape[1]]).max().item() for at, m in chunks) ** 0.5

    def power(self, frequencies: np.ndarray) -> np.ndarray:
        """The spectrum of RRᵀ, at whichever place between two pixels it is greatest."""
        taps = np.arange(-np.ceil(10 * self.factor), np.ceil(10 * self.factor) + 1)
        lags = np.arange(-4, 5)
        places = np.linspace(0, 1, 8, endpoint=False)[:, None] + lags * self.factor
        rows = cubic((taps - places[..., None]) / self.factor)
        rows /= rows.sum(-1, keepdims=True)
        correlations = (rows * rows[:, 4:5]).sum(-1)
        return (correlations @ np.cos(2 * np.pi * np.outer(lags, frequencies))).max(0)

    def _matrices(self, like: Tensor) -> list[tuple[int, int, Tensor]]:
        """Each chunk's first row, first column and weights."""
        if (key := (like.device, like.dtype)) not in self._chunks:
            self._chunks[key] = []
            for row in range(0, self.count, _CHUNK):
                centres = (np.arange(row, min(row + _CHUNK, self.count)) + 0.5) * self.factor
                first = max(int(centres[0] - 2 * self.factor), 0)
                end = min(int(centres[-1] + 2 * self.factor) + 1, self.size)
                weights = cubic((np.arange(first, end) + 0.5 - centres[:, None]) / self.factor)
                matrix = torch.from_numpy(weights / weights.sum(1, keepdims=True)).to(like)
                self._chunks[key].append((row, first, matrix))
        return self._chunks[key]


def _product(matrix: Tensor, x: Tensor, axis: int) -> Tensor:
    return x @ matrix.T if axis == -1 else matrix @ x


class Reduction(Operator):
    """An image of `shape` is blurred by `blur`, if there is one, and resized to `reduced`.

    The blur must give `shape`. `input_shape` and `frame` are as in `Blur`.
    """

    def __init__(
        self, shape: tuple[int, ...], reduced: tuple[int, ...], blur: Blur | None = None
    ) -> None:
        shape, reduced = tuple(shape[-2:]), tuple(reduced[-2:])
        if not all(1 <= few <= many for few, many in zip(reduced, shape, strict=True)):
            raise InputError(f"{shape} cannot be reduced to {reduced}")
        if blur is not None and (blur.scale != 1 or blur.frame.shape != shape):
            raise InputError(f"the blur before this reduction must give {shape}")
        self.blur, self.planar = blur, blur is None or blur.planar
        self.input_shape = shape if blur is None else blur.input_shape
        self.frame = Box.whole(shape) if blur is None else blur.frame
        self._rows, self._columns = map(_Band, shape, reduced)
        self._powers: dict[object, Tensor] = {}

    def apply(self, x: Tensor) -> Tensor:
        return by_planes(self._down, x if self.blur is None else self.blur.apply(x))

    def adjoint(self, y: Tensor) -> Tensor:
        x = by_planes(self._up, y)
        return x if self.blur is None else self.blur.adjoint(x)

    def solve(self, rhs: Tensor, step: float | Tensor) -> Tensor:
        """AAᵀ is nearly a convolution, which gives the inverse's square root. Its square is
        positive however rough that root may be, and moves nothing that the data do not see."""
        count = self._rows.count, self._columns.count
        grid = fast_length(count[0] + 4), fast_length(count[1] + 4)
        if (key := (rhs.device, rhs.dtype)) not in self._powers:
            down = self._rows.power(np.fft.fftfreq(grid[0]))
            across = self._columns.power(np.fft.rfftfreq(grid[1]))
            power = np.outer(down, across) * self._passed(grid)
            self._powers[key] = torch.from_numpy(power).to(rhs)
        power = self._powers[key]
        step = (_STIFFEST / power.max()).clamp_max(step)
        gain = (1 - (1 + step * power).rsqrt()) / power
        floor = 0.1 / (1 + step * power.max())

        def root(x: Tensor) -> Tensor:
            seen = by_planes(lambda y: Box.whole(count).of(filtered(y, gain, grid)), self.apply(x))
            return x - self.adjoint(seen)

        return root(root(rhs)).add_(rhs * floor).div_(1 + floor)

    def norm_bound(self, like: Tensor) -> float:
        before = 1.0 if self.blur is None else self.blur.norm_bound(like)
        return before * self._rows.norm_bound() * self._columns.norm_bound()

    def _down(self, x: Tensor) -> Tensor:
        return self._columns.apply(self._rows.apply(x, -2), -1)

    def _up(self, y: Tensor) -> Tensor:
        return self._rows.adjoint(self._columns.adjoint(y, -1), -2)

    def _passed(self, grid: tuple[int, int]) -> np.ndarray | float:
        """The blur's power on the reduced image's half spectrum, in its sharpest channel."""
        if self.blur is None:
            return 1.0
        kernel = self.blur.kernel.numpy()
        down, across = (
            np.exp(-2j * np.pi / band.factor * np.outer(frequencies, np.arange(taps)))
            for band, frequencies, taps in (
                (self._rows, np.fft.fftfreq(grid[0]), kernel.shape[-2]),
                (self._columns, np.fft.rfftfreq(grid[1]), kernel.shape[-1]),
            )
        )
        power = abs(down @ kernel.reshape(-1, *kernel.shape[-2:]) @ across.T) ** 2
        return power.max(0).clip(_LEAST_PASSED)
