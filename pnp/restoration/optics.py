"""From a kernel, a scale and a boundary to the operator that they describe."""

from __future__ import annotations

import copy
import functools
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pnp.errors import InputError
from pnp.io.images import read_mask_size
from pnp.io.images.masks import load_mask
from pnp.operators import Blur, Box, Identity, Operator, Reduction
from pnp.operators.reduction import cubic
from pnp.operators.varying import VaryingBlur
from pnp.optics import Imaging, load_grid, load_psf
from pnp.restoration.options import Degradation

_NEGLIGIBLE = 2e-5  # the share of a kernel that may be cut from each side
_KERNEL_TO_IMAGE = 4
_ALWAYS_ALLOWED = 64
_VOLUME_MARGINS = (4, 8, 8)  # a widefield PSF's whole reach would make eight times the unknowns
_USUAL_Z_STEP = 2.5  # in pixels


@dataclass(frozen=True)
class Geometry:
    """The operator without the mask. Its input has `shape`, and the result is `frame` of that.

    `passband` is the share of frequencies that it holds well, and `gain` its norm. `planes` are the
    input's B and C, where they are not the data's. `spacing` is the distance between neighbours on
    each axis, in pixels, and `spot` the radius of a point's image.
    """

    operator: Operator
    shape: tuple[int, ...]
    frame: Box
    passband: float = 1.0
    gain: float = 1.0
    planes: tuple[int, ...] | None = None
    spacing: tuple[float, ...] = (1, 1)
    spot: int = 3

    @property
    def extent(self) -> tuple[int, ...]:
        """The shape with a batch and a channel, as `pnp.blocks` takes it."""
        return (1, 1, *self.shape)

    def part(self, shape: tuple[int, ...]) -> Geometry:
        """For a part of the image, if the operator is a plain blur or none."""
        if not isinstance(self.operator, Blur):
            return replace(self, shape=shape, frame=Box.whole(shape))
        blur = self.operator.for_shape(shape)
        return replace(self, operator=blur, shape=blur.input_shape, frame=blur.frame)


class Optics:
    """The kernel and the mask, loaded once for any number of images that suit `imaging`.

    `given` is the kernel as it was prepared, C×Z×H×W. Its `relative_error` is 0 unless
    it is an estimate.
    """

    relative_error = 0.0

    def __init__(self, options: Degradation, imaging: Imaging | None = None) -> None:
        self.options, self._whole = options, options.scale % 1 == 0
        self.imaging = imaging or Imaging(as_is=options.kernel_as_is)
        given, self._cells = None, None
        if options.varying and not options.automatic:
            cells = load_grid(_plain(options.kernel), options.kernel_grid)
            self._cells, self.relative_error = cells.taps, cells.relative_error
            given = self._cells.mean((0, 1))[None, None]
        elif options.kernel is not None and not options.automatic:
            loaded = load_psf(_plain(options.kernel), self.imaging)
            given, self.relative_error = loaded.taps, loaded.relative_error
        self.given = given
        if given is not None and given.shape[1] > 1:
            if options.scale != 1:
                raise InputError("--scale does not go with a 3-D PSF; drop it")
            self._taps, self._centre = given, tuple(size // 2 for size in given.shape[1:])
        else:
            scale, centred = int(options.scale) if self._whole else 1, options.sampling == "centre"
            flat = [None] if given is None else given[:, 0]
            kernels, centres = zip(
                *(_sampling_kernel(k, scale, centred) for k in flat), strict=True
            )
            self._taps, self._centre = np.stack(kernels), centres[0]
        self._side = (0, 0) if given is None else _trimmed(given, (0, 0, 0))[0].shape[-2:]
        if options.boundary == "open":
            self._taps, self._centre = _trimmed(self._taps, self._centre)
        self._mask_size = None if options.mask is None else _mask_size(options)

    def with_taps(self, kernel: np.ndarray) -> Optics:
        """The same, with other values in the kernel."""
        other = copy.copy(self)
        other._taps = kernel[None]
        return other

    def with_mask(self, mask: Tensor | None) -> Optics:
        """The same, for a part of the image."""
        other = copy.copy(self)
        other._mask_size = None if mask is None else tuple(mask.shape)
        if mask is not None:
            other._mask = mask.contiguous().numpy()
        return other

    @property
    def spot(self) -> int:
        """The radius of a point's image."""
        bright = np.argwhere(self.kernel > 0.1 * self.kernel.max())
        return int(np.ptp(bright, axis=0).max()) // 2 + 3

    @property
    def kernel(self) -> np.ndarray:
        """One 2-D kernel that stands for all: the channels' mean, in the brightest plane."""
        planes = self._taps.mean(0).reshape(-1, *self._taps.shape[-2:])
        return planes[planes.max((1, 2)).argmax()]

    @property
    def single(self) -> bool:
        """Whether `kernel` is all that there is."""
        return self._taps.shape[:-2] == (1,)

    def channel(self, index: int) -> Optics:
        other = copy.copy(self)
        index %= len(self._taps)
        other._taps = self._taps[index : index + 1]
        other.given = None if self.given is None else self.given[index : index + 1]
        return other

    @property
    def soft(self) -> bool:
        """Whether the blur spreads any point of the scene over a whole 3×3 square."""
        broad = np.pad(self.kernel > 0.4 * self.kernel.max(), 1)
        squares = np.lib.stride_tricks.sliding_window_view(broad, (3, 3)).all((2, 3))
        return self.options.scale == 1 and bool(squares.any())

    def geometry(self, data: Tensor, shape: tuple[int, ...] | None = None) -> Geometry:
        """For data of this size, once the kernel and the mask are seen to suit it. The sharp
        image's `shape` follows from the scale unless it is given."""
        if (own := getattr(self.options, "operator", None)) is not None:
            from pnp.restoration.own_operator import own_geometry

            return own_geometry(own, data)
        observed, scale = tuple(data.shape[-2:]), self.options.scale
        shape = shape or enlarged(observed, scale)
        if self._mask_size not in (None, observed):
            raise InputError(
                f"the mask{_name(self.options.mask)} is {_size(self._mask_size or ())}, but the "
                f"degraded image is {_size(observed)}"
            )
        sides = zip(self._side, shape, strict=True)
        if self._taps.ndim < 4 and any(
            k > max(_KERNEL_TO_IMAGE * n, _ALWAYS_ALLOWED) / 2 for k, n in sides
        ):
            raise InputError(
                f"the kernel{_name(self.options.kernel)} is {_size(self._side)}, far larger than "
                f"the {_size(shape)} image; check that it belongs to this image"
            )
        if not self.options.blurred:
            return Geometry(Identity(), shape, Box(0, 0, *shape))
        if self._cells is not None:
            varying = VaryingBlur(self._cells, shape)
            bands = [passband(kernel, 1) for row in self._cells for kernel in row]
            return Geometry(varying, varying.input_shape, varying.frame, float(np.mean(bands)))
        step, margins, spacing = int(scale) if self._whole else 1, None, (1.0, 1.0)
        if self._taps.ndim == 4:
            shape, margins, voxel = (data.shape[-3], *shape), _VOLUME_MARGINS, self.imaging.voxel
            z_step = voxel[0] / voxel[2] if voxel and voxel[0] else _USUAL_Z_STEP
            spacing = (z_step, *spacing)  # type: ignore[assignment]
        taps, per = (self._taps[0], None) if len(self._taps) == 1 else (self._taps, "channel")
        boundary, kernel = self.options.boundary, self.kernel
        blur = Blur(taps, shape, step, boundary, self._centre, per=per, margins=margins)
        before = None if taps.size == 1 else blur
        operator = blur if self._whole else Reduction(shape, observed, before)
        facts = passband(kernel, scale), 1.0, None, spacing, self.spot
        return Geometry(operator, blur.input_shape, blur.frame, *facts)

    def missing(self, device: torch.device) -> Tensor | None:
        return None if self._mask_size is None else torch.from_numpy(self._mask).to(device)

    @functools.cached_property
    def _mask(self) -> np.ndarray:
        """A file is decoded only once its size is known to be right."""
        return load_mask(self.options.mask, self.options.invert_mask, self.options.grow_mask)


def enlarged(shape: tuple[int, ...], scale: float) -> tuple[int, ...]:
    return tuple(int(side * scale + 0.5) for side in shape)


def passband(kernel: np.ndarray, scale: float) -> float:
    """κ: the share of the sharp image's frequencies that the observation holds well."""
    power = np.abs(np.fft.fft2(kernel, [max(64, side) for side in kernel.shape])) ** 2
    return min(float(np.mean(power / (power + 0.01))), 1 / scale**2)


def reduction_kernel(scale: int, centred: bool) -> np.ndarray:
    """Of a bicubic reduction. Its sides are even if the samples lie between pixels."""
    taps = 1 if scale == 1 else 4 * scale - (not centred or scale % 2 == 1)
    line = cubic((np.arange(taps) - (taps - 1) / 2) / scale)
    return np.outer(line, line) / line.sum() ** 2


def _sampling_kernel(
    kernel: np.ndarray | None, scale: int, centred: bool
) -> tuple[np.ndarray, tuple[int, int]]:
    """The kernel and its centre, such that corner sampling gives the sampling asked for.

    Without a kernel, reduction is bicubic. A centred sample at an even scale lies between two
    pixels: an even kernel's own middle does too, and an odd one is interpolated there.
    """
    between = centred and scale % 2 == 0
    if kernel is None:
        kernel = reduction_kernel(scale, centred)
    for axis in (0, 1):
        if between and kernel.shape[axis] % 2:
            kernel = np.apply_along_axis(np.convolve, axis, kernel, cubic(np.arange(4) - 1.5))
    shift = (scale - 1) // 2 if centred else 0
    return kernel, (kernel.shape[0] // 2 + shift, kernel.shape[1] // 2 + shift)


def _trimmed(kernels: np.ndarray, centre: tuple[int, ...]) -> tuple[np.ndarray, tuple[int, ...]]:
    """Without their negligible edges, each of which would add a line of unknowns round the image.
    The first axis runs over the channels."""
    spans, axes = [], range(1, kernels.ndim)
    for axis in axes:
        mass = np.abs(kernels).sum(tuple(other for other in axes if other != axis)).max(0)
        kept = np.flatnonzero(np.minimum(mass.cumsum(), mass[::-1].cumsum()[::-1]) > _NEGLIGIBLE)
        spans.append(slice(int(kept[0]), int(kept[-1]) + 1))
    core = kernels[:, *spans]
    centre = tuple(place - span.start for place, span in zip(centre, spans, strict=True))
    return core / core.sum(tuple(axes), keepdims=True), centre


def _mask_size(options: Degradation) -> tuple[int, ...]:
    if isinstance(options.mask, str | os.PathLike):
        return read_mask_size(options.mask)
    return load_mask(options.mask, options.invert_mask).shape


def _plain(value: Any) -> Any:
    return value.detach().cpu().double().numpy() if isinstance(value, Tensor) else value


def _name(source: Any) -> str:
    return f" {source}" if isinstance(source, str | os.PathLike) else ""


def _size(shape: tuple[int, ...]) -> str:
    return f"{shape[-1]} wide and {shape[-2]} high"
