"""From a kernel, a scale and a boundary to the operator that they describe."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field, replace

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from pnp.errors import InputError
from pnp.interop import probe
from pnp.operators import Blur, Box, Identity, Operator, Reduction
from pnp.operators.conjugate import solve_in_place
from pnp.operators.function import Function
from pnp.operators.reduction import cubic
from pnp.operators.varying import VaryingBlur
from pnp.optics import Kernel
from pnp.runtime.devices import rough_dot

_WELL_HELD = 0.01  # of the largest power
_NEGLIGIBLE = 2e-5  # the share of a kernel that may be cut from each side
_KERNEL_TO_IMAGE = 4
_ALWAYS_ALLOWED = 64
_VOLUME_MARGINS = (4, 8, 8)  # a widefield PSF's whole reach would make eight times the unknowns


@dataclass(frozen=True)
class Geometry:
    """The operator without the mask. Its input has `shape`, and the result is `frame` of that.

    `passband` is the share of frequencies that it holds well, and `gain` its norm. `planes` are the
    input's B and C, where they are not the data's. `spacing` is the distance between neighbours on
    each axis, in pixels.
    """

    operator: Operator
    shape: tuple[int, ...]
    frame: Box
    passband: float = 1.0
    gain: float = 1.0
    planes: tuple[int, ...] | None = None
    spacing: tuple[float, ...] = (1, 1)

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

    def extended(self, x: Tensor) -> Tensor:
        """An image of the result's size, continued into the margins."""
        return F.pad(x, self.frame.margins(self.shape), mode="replicate")


@dataclass(frozen=True, eq=False)
class Optics:
    """The forward model, for any number of images.

    `psf` is C×Z×H×W; or R×C×H×W, if it varies over a `grid` of cells. If it is `unknown`, it is
    yet to be estimated. `boundary` is open, periodic or dark. `z_step` is in pixels, and `name`
    serves messages. A caller's own `operator` takes the place of all this.
    """

    psf: Kernel | None = None
    scale: float = 1
    sampling: str = "centre"
    boundary: str = "open"
    grid: tuple[int, int] = (1, 1)
    unknown: bool = False
    z_step: float = 2.5
    name: str = ""
    operator: Operator | None = None
    any_size: bool = False  # true of a 3-D PSF, whose haze is wide, and of a plane taken from it
    _geometries: dict[object, Geometry] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.deep and self.scale != 1:
            raise InputError("--scale does not go with a 3-D PSF; drop it")
        object.__setattr__(self, "any_size", self.any_size or self.deep)

    @property
    def varying(self) -> bool:
        return self.grid != (1, 1)

    @property
    def deep(self) -> bool:
        return self.psf is not None and not self.varying and self.psf.shape[1] > 1

    @property
    def blurred(self) -> bool:
        """Whether an observed sample mixes several of the image's."""
        spread = self.psf is not None and self.psf[0, 0].size * self.psf.shape[1] ** self.deep > 1
        return spread or self.unknown or self.scale > 1 or self.operator is not None

    @property
    def relative_error(self) -> float:
        """It is 0 unless the kernel is an estimate."""
        return 0.0 if self.psf is None else self.psf.relative_error

    @property
    def single(self) -> bool:
        """Whether `kernel` is all that there is."""
        return not self.varying and self._taps[0].shape[:-2] == (1,)

    @functools.cached_property
    def kernel(self) -> np.ndarray:
        """One 2-D kernel that stands for all: the channels' mean, in the brightest plane."""
        taps = self._taps[0]
        planes = taps.mean(0).reshape(-1, *taps.shape[-2:])
        return planes[planes.max((1, 2)).argmax()]

    @property
    def spot(self) -> int:
        """The radius of a point's image."""
        bright = np.argwhere(self.kernel > 0.1 * self.kernel.max())
        return int(np.ptp(bright, axis=0).max()) // 2 + 3

    def channel(self, index: int | None) -> Optics:
        """With the kernel of one channel, if one is named and has its own."""
        if index is None or self.psf is None or self.varying or len(self.psf) == 1:
            return self
        return replace(self, psf=self.psf[index % len(self.psf)][None])

    def enlarged(self, x: Tensor) -> Tensor:
        """Bicubically, with each pixel where it was sampled."""
        if self.scale == 1:
            return x
        x = F.interpolate(x, enlarged(x.shape[-2:], self.scale), mode="bicubic")
        if self.sampling == "corner":  # move up and left by (scale − 1)/2 pixels
            cut, add = (int(self.scale) - 1) // 2, int(self.scale) // 2
            x = F.pad(x[..., cut:, cut:], (0, add, 0, add), mode="replicate")
            x = F.avg_pool2d(x, 1 + add - cut, stride=1)
        return x

    def geometry(self, data: Tensor, shape: tuple[int, ...] | None = None) -> Geometry:
        """For data of this size. The sharp image's `shape` follows from the scale unless it is
        given. The last one is kept, since pages and windows come in one size."""
        if (
            key := (data.shape[2:] if data.ndim > 3 else data.shape, shape)
        ) not in self._geometries:
            self._geometries.clear()
            own = self.operator
            self._geometries[key] = _measured(own, data) if own else self._geometry(data, shape)
        return self._geometries[key]

    @functools.cached_property
    def _taps(self) -> tuple[np.ndarray, tuple[int, ...]]:
        """The kernels, one a channel, that corner sampling needs; and their centre."""
        given = None if self.psf is None else self.psf.taps
        given = given.mean((0, 1))[None, None] if given is not None and self.varying else given
        if given is not None and self.deep:
            taps, centre = given, tuple(size // 2 for size in given.shape[1:])
        else:
            scale, centred = 1 if self.scale % 1 else int(self.scale), self.sampling == "centre"
            flat = [None] if given is None else given[:, 0]
            kernels, centres = zip(
                *(_sampling_kernel(k, scale, centred) for k in flat), strict=True
            )
            taps, centre = np.stack(kernels), centres[0]
        return (taps, centre) if self.boundary == "periodic" else _trimmed(taps, centre)

    def _geometry(self, data: Tensor, shape: tuple[int, ...] | None) -> Geometry:
        observed, (taps, centre) = tuple(data.shape[-2:]), self._taps
        shape = shape or enlarged(observed, self.scale)
        if self.psf is not None and not self.any_size:
            self._check_size(shape)
        if not self.blurred:
            return Geometry(Identity(), shape, Box(0, 0, *shape))
        if self.varying and self.psf is not None:
            varying = VaryingBlur(self.psf.taps, shape)
            bands = [passband(kernel, 1) for row in self.psf.taps for kernel in row]
            return Geometry(varying, varying.input_shape, varying.frame, float(np.mean(bands)))
        step, spacing = 1 if self.scale % 1 else int(self.scale), (1.0, 1.0)
        margins: tuple[int, ...] | None = (0, 0) if self.boundary == "dark" else None
        if self.deep:
            shape, margins = (data.shape[-3], *shape), _VOLUME_MARGINS
            spacing = (self.z_step, *spacing)  # type: ignore[assignment]
        taps, per = (taps[0], None) if len(taps) == 1 else (taps, "channel")
        boundary = self.boundary.replace("dark", "open")
        blur = Blur(taps, shape, step, boundary, centre, per=per, margins=margins)
        before = None if taps.size == 1 else blur
        operator = Reduction(shape, observed, before) if self.scale % 1 else blur
        held = passband(self.kernel, self.scale)
        return Geometry(operator, blur.input_shape, blur.frame, held, spacing=spacing)

    def _check_size(self, shape: tuple[int, ...]) -> None:
        assert self.psf is not None
        sides = _trimmed(self.psf.taps, (0, 0, 0))[0].shape[-2:]
        limits = (max(_KERNEL_TO_IMAGE * side, _ALWAYS_ALLOWED) / 2 for side in shape)
        if any(side > limit for side, limit in zip(sides, limits, strict=True)):
            raise InputError(
                f"the kernel{self.name and ' ' + self.name} is {spoken_size(sides)}, far larger "
                f"than the {spoken_size(shape)} image; check that it belongs to this image"
            )


def _measured(operator: Operator, data: Tensor) -> Geometry:
    """Of a caller's own operator. A nonlinear one has the mean gain of its derivative."""
    if isinstance(operator, Function) and not operator.linear:
        x = operator.origin
        gain = operator.linearised(x)[1](probe(data)).square().mean().sqrt().item()
        if not 0 < gain < np.inf:
            raise InputError("the operator has no slope at the start; give another start")
        return Geometry(operator, x.shape[2:], Box.whole(x.shape[2:]), 1.0, gain, x.shape[:2])
    x = probe(operator.adjoint(data))
    gain = operator.norm_bound(x)
    step = 1 / (_WELL_HELD * gain**2)
    lost = rough_dot(x, solve_in_place(operator, x.clone(), step, 20)) / step
    held = 1 - (lost / rough_dot(x, x)).item()
    frame, planes = getattr(operator, "frame", Box.whole(x.shape[2:])), tuple(x.shape[:2])
    return Geometry(operator, tuple(x.shape[2:]), frame, held, gain, planes)


def enlarged(shape: tuple[int, ...], scale: float) -> tuple[int, ...]:
    return tuple(int(side * scale + 0.5) for side in shape)


def passband(kernel: np.ndarray, scale: float) -> float:
    """κ: the share of the sharp image's frequencies that the observation holds well."""
    power = np.abs(np.fft.fft2(kernel, [max(64, side) for side in kernel.shape])) ** 2
    return min(float(np.mean(power / (power + _WELL_HELD))), 1 / scale**2)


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


def spoken_size(shape: tuple[int, ...]) -> str:
    return f"{shape[-1]} wide and {shape[-2]} high"
