"""Convolution followed by decimation, by FFT: y[i] = Σⱼ k[j] x[s·i + origin − j] on each axis."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from pnp.errors import InputError
from pnp.operators.base import Operator, Restriction, by_planes
from pnp.operators.box import Box
from pnp.operators.fourier import fast_length, filtered


@dataclass(frozen=True)
class _Axis:
    """x has `size` samples and y has `count`. x is zero elsewhere, and repeats with `period`."""

    size: int
    count: int
    origin: int
    taps: int
    scale: int
    period: int | None

    @property
    def reach(self) -> tuple[int, int]:
        """The range of indices of x that y reads."""
        return self.origin - self.taps + 1, self.scale * (self.count - 1) + self.origin + 1

    @property
    def length(self) -> int:
        """The FFT's length: the period, or one at which nothing wraps round."""
        if self.period:
            return self.period
        first, end = self.reach
        least = max(self.size - min(first, 0), end, self.scale * self.count)
        return self.scale * fast_length(-(-least // self.scale))

    def restricted(self, start: int, stop: int) -> tuple[int, _Axis]:
        """The first output that x[start:stop] changes, and the axis from those inputs."""
        first = -((self.origin - start) // self.scale)
        end = (stop + self.taps - 2 - self.origin) // self.scale + 1
        if self.period is None:
            first = min(max(first, 0), self.count - 1)
            end = min(end, self.count)
        elif end - first >= self.count:
            return 0, replace(self, size=stop - start, origin=self.origin - start)
        origin = self.origin + self.scale * first - start
        return first, _Axis(stop - start, max(end - first, 1), origin, self.taps, self.scale, None)

    def unwrapped(self) -> _Axis:
        """The axis from exactly the inputs that are in reach."""
        first, end = self.reach
        return replace(self, size=end - first, origin=self.taps - 1, period=None)


class Blur(Operator):
    """Convolution with `kernel`, of which every `scale`-th pixel is kept from the first on.

    `shape` is the sharp image's, a multiple of `scale`. `centre` is the tap that does not shift the
    image, by default size // 2. With an open boundary x is larger than `shape`, by the margins that
    the kernel reaches: it has `input_shape`, and `frame` is the image in it.
    """

    planar = True

    def __init__(
        self,
        kernel: Any,
        shape: tuple[int, ...],
        scale: int = 1,
        boundary: str = "periodic",
        centre: tuple[int, int] | None = None,
    ) -> None:
        self.kernel, self.scale = torch.as_tensor(kernel, dtype=torch.float64, device="cpu"), scale
        if self.kernel.ndim != 2 or boundary not in ("periodic", "open"):
            raise InputError("a blur takes a 2-D kernel, and a periodic or an open boundary")
        if shape[-2] % scale or shape[-1] % scale:
            raise InputError(f"{shape[-2]}×{shape[-1]} is no multiple of the scale {scale}")
        axes, corner, self.exact = [], [], boundary == "periodic"
        for index, (side, taps) in enumerate(zip(shape[-2:], self.kernel.shape, strict=True)):
            origin = taps // 2 if centre is None else centre[index]
            before = 0 if self.exact else max(taps - 1 - origin, 0)
            after = 0 if self.exact else max(origin + 1 - scale, 0)
            size, period = before + side + after, side if self.exact else None
            axes.append(_Axis(size, side // scale, origin + before, taps, scale, period))
            corner.append(before)
        self.frame = Box(corner[0], corner[1], corner[0] + shape[-2], corner[1] + shape[-1])
        self._rows, self._columns = axes
        self._spectra: dict[tuple[object, ...], tuple[Tensor, Tensor]] = {}

    @property
    def input_shape(self) -> tuple[int, int]:
        return self._rows.size, self._columns.size

    @property
    def _grid(self) -> tuple[int, int]:
        return self._rows.length, self._columns.length

    def apply(self, x: Tensor) -> Tensor:
        if x.shape[-2:] != self.input_shape:
            raise InputError(f"this blur takes {self.input_shape}, not {tuple(x.shape[-2:])}")
        rows, columns = self._rows.count, self._columns.count
        return by_planes(lambda plane: self._down(plane)[..., :rows, :columns], x)

    def adjoint(self, y: Tensor) -> Tensor:
        return by_planes(self._up, y)

    def solve(self, rhs: Tensor, step: float | Tensor) -> Tensor:
        """Exact if periodic; otherwise the periodic solve on the FFT's grid."""
        gain = (self._spectrum(rhs)[1] * step).add_(1).reciprocal_()

        def direct(plane: Tensor) -> Tensor:
            height, width = self.input_shape
            return filtered(plane, gain, self._grid)[..., :height, :width]

        def woodbury(plane: Tensor) -> Tensor:  # I − step·Aᵀ(I + step·AAᵀ)⁻¹A
            coarse = self._down(plane)
            return plane - self._up(filtered(coarse, gain, coarse.shape[-2:]).mul_(step))

        return by_planes(direct if self.scale == 1 else woodbury, rhs)

    def norm_bound(self, like: Tensor) -> float:
        return self._spectrum(like)[1].max().sqrt().item()

    def restrict(self, x: Tensor, box: Box) -> Restriction:
        top, rows = self._rows.restricted(box.top, box.bottom)
        left, columns = self._columns.restricted(box.left, box.right)
        window = Box(top, left, top + rows.count, left + columns.count)
        (up, down), (before, after) = rows.reach, columns.reach
        context = Box(box.top + up, box.left + before, box.top + down, box.left + after)
        local = self._along(rows, columns)
        observed = self._along(rows.unwrapped(), columns.unwrapped()).apply(context.of(x))
        return Restriction(local, window, observed - local.apply(box.of(x)))

    def _along(self, rows: _Axis, columns: _Axis) -> Blur:
        """The same kernel between other ranges. Equal blocks share their spectra."""
        other = copy.copy(self)
        other._rows, other._columns = rows, columns
        other.exact = rows.size == rows.period and columns.size == columns.period
        return other

    def _down(self, x: Tensor) -> Tensor:
        return filtered(x, self._spectrum(x)[0], self._grid)[..., :: self.scale, :: self.scale]

    def _up(self, y: Tensor) -> Tensor:
        if self.scale > 1:
            y = F.pad(y[..., None, :, None], (0, self.scale - 1, 0, 0, 0, self.scale - 1))
            y = y.flatten(-4, -3).flatten(-2)
        height, width = self.input_shape
        return filtered(y, self._spectrum(y)[0].conj(), self._grid)[..., :height, :width]

    def _spectrum(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The eigenvalues of the convolution, and of AAᵀ, on the FFT's grid."""
        key = (self._grid, self._rows.origin, self._columns.origin, like.device, like.dtype)
        if key not in self._spectra:
            rows, columns = (
                (torch.arange(axis.taps, device=like.device) - axis.origin) % axis.length
                for axis in (self._rows, self._columns)
            )
            placed = like.new_zeros(self._grid)
            placed.index_put_((rows[:, None], columns), self.kernel.to(like), accumulate=True)
            spectrum = torch.fft.rfft2(placed)
            power = spectrum.real**2 + spectrum.imag**2
            if self.scale > 1:
                correlation = torch.fft.irfft2(power, self._grid)[:: self.scale, :: self.scale]
                power = torch.fft.rfft2(correlation).real.clamp_min(0)
            self._spectra[key] = spectrum, power
        return self._spectra[key]
