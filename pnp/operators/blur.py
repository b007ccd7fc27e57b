"""Convolution followed by decimation, by FFT: y[i] = Σⱼ k[j] x[s·i + origin − j] on each axis."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from pnp.errors import InputError
from pnp.operators.base import Operator, Restriction, by_planes
from pnp.operators.box import Box
from pnp.operators.fourier import fast_length, filtered
from pnp.runtime.devices import rough_dot

_MOST_CANCELLATION = 0.01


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
    def used(self) -> range:
        """The taps that join some input to some output."""
        if self.period:
            return range(self.taps)
        start = min(max(self.origin - self.size + 1, 0), self.taps)
        return range(start, max(min(self.reach[1], self.taps), start))

    @property
    def length(self) -> int:
        """The FFT's length: the period, or one at which nothing wraps round."""
        if self.period:
            return self.period
        first, end = replace(self, origin=self.origin - self.used.start, taps=len(self.used)).reach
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

    def context(self, start: int, local: _Axis) -> tuple[tuple[int, int], _Axis]:
        """The inputs that the outputs of a block from `start` on read, and the axis from them."""
        first, end = (start + edge for edge in local.reach)
        if self.period is None:
            first, end = min(max(first, 0), start), max(min(end, self.size), start + 1)
        origin = local.origin + start - first
        return (first, end), replace(local, size=end - first, origin=origin, period=None)


class Blur(Operator):
    """Convolution with `kernel`, of which every `scale`-th pixel is kept from the first on.

    `shape` is the sharp image's, a multiple of `scale`. `centre` is the tap that does not shift the
    image, by default size // 2. With an open boundary x is larger than `shape`, by the margins that
    the kernel reaches: it has `input_shape`, and `frame` is the image in it. `margins` limits them
    on each axis, and the scene is then dark beyond.

    A 3-D kernel blurs a B×C×Z×H×W volume, of which all planes are kept. With `per="channel"` or
    `per="image"`, the kernel's first axis runs over x's channels or over the images of its batch.
    """

    def __init__(
        self,
        kernel: Any,
        shape: tuple[int, ...],
        scale: int = 1,
        boundary: str = "periodic",
        centre: tuple[int, ...] | None = None,
        *,
        per: str | None = None,
        margins: tuple[int, ...] | None = None,
    ) -> None:
        self.kernel, self.scale = torch.as_tensor(kernel, dtype=torch.float64, device="cpu"), scale
        if per not in (None, "channel", "image") or boundary not in ("periodic", "open"):
            raise InputError(
                "a blur has a periodic or an open boundary, and one kernel in all, per channel or "
                "per image"
            )
        rank = self.kernel.ndim - (per is not None)
        if not 2 <= rank <= len(shape):
            raise InputError(
                f"a kernel of shape {tuple(self.kernel.shape)} cannot blur an image of shape "
                f"{tuple(shape)}; for several kernels, say per='channel' or per='image'"
            )
        if shape[-2] % scale or shape[-1] % scale:
            raise InputError(f"{shape[-2]}×{shape[-1]} is no multiple of the scale {scale}")
        self.per, self.planar, self.exact = per, per is None and rank == 2, boundary == "periodic"
        self._settings: dict[str, Any] = {
            "boundary": boundary,
            "centre": centre,
            "margins": margins,
        }
        self._axes: list[_Axis] = []
        spans = []
        for index in range(-rank, 0):
            side, taps, stride = shape[index], self.kernel.shape[index], scale if index > -3 else 1
            origin = taps // 2 if centre is None else centre[index]
            before, after = max(taps - 1 - origin, 0), max(origin + 1 - stride, 0)
            if self.exact:
                before = after = 0
            elif margins is not None:
                before, after = min(before, margins[index]), min(after, margins[index])
            size, period = before + side + after, side if self.exact else None
            self._axes.append(_Axis(size, side // stride, origin + before, taps, stride, period))
            spans.append((before, before + side))
        self.frame = Box.spanning(spans)
        self._spectra: dict[tuple[object, ...], tuple[Tensor, Tensor]] = {}

    @property
    def input_shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self._axes)

    @property
    def grid(self) -> tuple[int, ...]:
        """The size of the FFTs."""
        return tuple(axis.length for axis in self._axes)

    def for_shape(self, shape: tuple[int, ...]) -> Blur:
        """The same blur for an image of another size, such as a part of this one."""
        return Blur(self.kernel, shape, self.scale, per=self.per, **self._settings)

    def apply(self, x: Tensor) -> Tensor:
        if (given := tuple(x.shape[-len(self._axes) :])) != self.input_shape:
            raise InputError(f"this blur takes {self.input_shape}, not {given}")
        if self.per is not None:
            place = len(self._axes) + (2 if self.per == "image" else 1)
            if x.ndim < place or x.shape[-place] != len(self.kernel):
                raise InputError(
                    f"{len(self.kernel)} kernels, one per {self.per}, do not suit {tuple(x.shape)}"
                )
        observed = Box.whole(axis.count for axis in self._axes)
        return self._mapped(lambda part: observed.of(self._down(part)), x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._mapped(self._up, y)

    def solve(self, rhs: Tensor, step: float | Tensor) -> Tensor:
        """Exact if periodic; otherwise the periodic solve on the FFT's grid."""
        gain = self._gain(rhs, step)

        def direct(part: Tensor) -> Tensor:
            return Box.whole(self.input_shape).of(filtered(part, gain, self.grid))

        def woodbury(part: Tensor) -> Tensor:  # I − step·Aᵀ(I + step·AAᵀ)⁻¹A
            coarse = self._down(part)
            grid = coarse.shape[-len(self._axes) :]
            return part - self._up(filtered(coarse, gain, grid).mul_(step))

        return self._mapped(direct if self.scale == 1 else woodbury, rhs)

    def solve_iteratively(self, rhs: Tensor, step: float, iterations: int) -> Tensor | None:
        """An open blur is a periodic one, C, with a rim of its output left out. So this is
        rhs − step·Cᵀt for t = (I + step·CCᵀ)⁻¹(C·rhs − y), where conjugate gradients find the y on
        the rim that makes t vanish there. An iteration takes one pair of FFTs instead of three."""
        dark = any(axis.reach[0] < 0 or axis.reach[1] > axis.size for axis in self._axes)
        if dark or step * torch.finfo(rhs.dtype).eps > _MOST_CANCELLATION:
            return None
        gain, t = self._gain(rhs, step), self._down(rhs)
        grid, tiny = t.shape[-len(self._axes) :], torch.finfo(rhs.dtype).tiny
        t, observed = filtered(t, gain, grid).contiguous(), t.new_zeros(grid, dtype=torch.bool)
        Box.whole(axis.count for axis in self._axes).of(observed).fill_(True)
        before, direction = None, t
        for _ in range(iterations):
            rim = t.masked_fill(observed, 0)
            energy = rough_dot(rim, rim).clamp_min_(tiny)
            direction = rim if before is None else rim.addcmul_(direction, energy / before)
            product, before = filtered(direction, gain, grid), energy
            t.addcmul_(product, energy / rough_dot(direction, product).clamp_min_(tiny), value=-1)
            del product
        return rhs.sub(self._up(t), alpha=step)

    def norm_bound(self, like: Tensor) -> float:
        return self._spectrum(like)[1].max().sqrt().item()

    def restrict(self, x: Tensor, box: Box) -> Restriction:
        rank = len(self._axes)
        box = box.overlap(Box.whole(self.input_shape))
        planes = box.spans[:-rank]  # of a volume whose planes are blurred one by one
        window, context, inner, outer = list(planes), list(planes), [], []
        for axis, (start, stop) in zip(self._axes, box.spans[-rank:], strict=True):
            first, local = axis.restricted(start, stop)
            span, reading = axis.context(start, local)
            window.append((first, first + local.count))
            context.append(span)
            inner.append(local)
            outer.append(reading)
        block = self._along(inner)
        observed = self._along(outer).apply(Box.spanning(context).of(x))
        return Restriction(block, Box.spanning(window), observed - block.apply(box.of(x)))

    def _along(self, axes: Iterable[_Axis]) -> Blur:
        """The same kernel between other ranges. Equal blocks share their spectra."""
        other = copy.copy(self)
        other._axes = list(axes)
        other.exact = all(axis.size == axis.period for axis in other._axes)
        return other

    def _mapped(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        return by_planes(function, x) if self.planar else function(x).contiguous()

    def _down(self, x: Tensor) -> Tensor:
        y = filtered(x, self._spectrum(x)[0], self.grid)
        return y if self.scale == 1 else y[..., :: self.scale, :: self.scale]

    def _gain(self, like: Tensor, step: float | Tensor) -> Tensor:
        """The eigenvalues of (I + step·CCᵀ)⁻¹."""
        return (self._spectrum(like)[1] * step).add_(1).reciprocal_()

    def _up(self, y: Tensor) -> Tensor:
        if self.scale > 1:
            y = F.pad(y[..., None, :, None], (0, self.scale - 1, 0, 0, 0, self.scale - 1))
            y = y.flatten(-4, -3).flatten(-2)
        return Box.whole(self.input_shape).of(filtered(y, self._spectrum(y)[0].conj(), self.grid))

    def _spectrum(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The eigenvalues of the convolution, and of AAᵀ, on the FFT's grid."""
        key = (self.grid, *((a.origin, a.used) for a in self._axes), like.device, like.dtype)
        if key not in self._spectra:
            placed = self.kernel.to(like)
            placed = placed[:, None] if self.per == "image" else placed
            for index, axis in enumerate(self._axes, -len(self._axes)):
                start, count = axis.used.start, len(axis.used)
                places = torch.arange(count, device=like.device) + start - axis.origin
                shape = list(placed.shape)
                shape[index] = axis.length
                placed = placed.new_zeros(shape).index_add_(
                    index, places % axis.length, placed.narrow(index, start, count)
                )
            spectrum = torch.fft.rfftn(placed, self.grid)
            power = spectrum.real**2 + spectrum.imag**2
            if self.scale > 1:
                coarse = torch.fft.irfftn(power, self.grid)[..., :: self.scale, :: self.scale]
                power = torch.fft.rfftn(coarse, coarse.shape[-len(self._axes) :]).real.clamp_min(0)
            self._spectra[key] = spectrum, power
        return self._spectra[key]
