"""The blur of a camera that also turned about its lens, as the time that it spent in each pose.

One set of poses gives the kernel everywhere in the frame, so each part with edges informs all the
others (Whyte, Sivic, Zisserman and Ponce, "Non-uniform Deblurring for Shaken Images"). Poses are
an A×h×w array: a kernel for each angle. One step in the angle moves the corners by one pixel.
"""

from __future__ import annotations

import itertools
import math

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.fft import fftfreq, irfft2, rfft2, rfftfreq

from pnp.estimation.blur import taps
from pnp.estimation.blur.cartoon import Cartoon
from pnp.estimation.blur.plane import Plane
from pnp.estimation.blur.pyramid import INERTIA, PRICES, STEP
from pnp.operators.fourier import fast_length

_SMALLEST_PLANE, _PATCH, _PATCH_TO_KERNEL = 90, 160, 4
_SPACING, _MANY, _FEW, _SHORT = 24, 8, 5, 30  # patches a side: many only for a short blur
_MOST_WORK = 2e7  # numbers in a projection
_GROWTH, _MOST_ANGLES = 2, 41
_RIDGE, _ISOLATION, _ITERATIONS, _FAINT = 0.04, 0.03, 40, 0.03


def turning_kernels(plane: Plane, limit: int, cells: tuple[int, int]) -> Tensor | None:
    """The R·C kernels at the cells' centres, from coarse to fine, unless they are too long."""
    poses = plane.values.new_ones(1, 1, 1)
    levels = int(math.log(max(min(plane.values.shape) / _SMALLEST_PLANE, 1), STEP))
    for level in range(levels, -1, -1):
        reduced = plane.reduced(STEP**level)
        poses = _grown(poses, math.ceil(limit / STEP**level))
        patches, places = _patches(reduced, side := max(poses.shape[1:]) + len(poses))
        if 2 * len(places) * len(poses) * side**2 > _MOST_WORK:
            return None
        poses = _settled(patches, _Projection(poses.shape, places), plane.contrast, poses)
    sides = zip(plane.values.shape, cells, strict=True)
    centres = [[(index + 0.5) * size / count for index in range(count)] for size, count in sides]
    places = _places(list(itertools.product(*centres)), plane)
    kernels = _Projection(poses.shape, places).kernels(poses)
    return kernels / kernels.sum((1, 2), keepdim=True)


class _Projection:
    """From poses to the kernels at some places, through half spectra on `grid`."""

    def __init__(self, shape: tuple[int, ...], places: Tensor) -> None:
        turns = torch.stack([-places[:, 1], places[:, 0]], 1)
        moves = turns[:, None] * taps.offsets(shape[0], places)[:, None]
        reach = moves.abs().amax((0, 1)).ceil().int().tolist()
        self.shape = shape[1] + 2 * reach[0], shape[2] + 2 * reach[1]
        self.grid, self._poses = tuple(fast_length(2 * side) for side in self.shape), shape[1:]
        down = _shift(moves[..., 0], fftfreq(self.grid[0], device=places.device))
        across = _shift(moves[..., 1], rfftfreq(self.grid[1], device=places.device))
        self._shifts = down[..., :, None] * across[..., None, :]

    def spectra(self, poses: Tensor) -> Tensor:
        return (self._shifts * taps.spectrum(poses, self.grid)).sum(1)

    def kernels(self, poses: Tensor) -> Tensor:
        return taps.near_origin(irfft2(self.spectra(poses), self.grid), self.shape).clamp_min(0)

    def adjoint(self, spectra: Tensor) -> Tensor:
        pulled = (self._shifts * spectra.conj()[:, None]).sum(0).conj()
        return taps.near_origin(irfft2(pulled, self.grid), self._poses)


def _shift(moves: Tensor, frequencies: Tensor) -> Tensor:
    """The responses of linear interpolation, which makes no tap negative."""
    whole, part = moves.floor()[..., None], (moves % 1)[..., None]
    phase = -2j * math.pi * frequencies
    return (phase * whole).exp() * (1 - part + part * phase.exp())


def _places(points: list[tuple[float, ...]], plane: Plane) -> Tensor:
    """From the middle, with the corners at a distance of 1."""
    middle = plane.values.new_tensor(plane.values.shape) / 2
    return (plane.values.new_tensor(points) - middle) / middle.norm()


def _patches(plane: Plane, kernel_side: int) -> tuple[list[Plane], Tensor]:
    """Equal parts from all over the picture, and their places."""
    most = _MANY if kernel_side <= _SHORT else _FEW
    count = min(max(round(min(plane.values.shape) / _SPACING), 3), most)
    spans = []
    for size in plane.values.shape:
        side = min(2 * size // (count + 1), max(_PATCH, _PATCH_TO_KERNEL * kernel_side))
        starts = ((index + 1) * size // (count + 1) - side // 2 for index in range(count))
        spans.append([slice(max(start, 0), max(start, 0) + side) for start in starts])
    windows = list(itertools.product(*spans))
    middles = [tuple((span.start + span.stop) / 2 for span in window) for window in windows]
    return [plane.part(*window) for window in windows], _places(middles, plane)


def _grown(poses: Tensor, limit: int) -> Tensor:
    """For the next level, with the mean pose in the middle and room on all sides."""
    for axis, most in enumerate((min(limit, _MOST_ANGLES), limit, limit)):
        poses = poses.movedim(axis, -1)
        line = poses.sum((0, 1))
        middle = float(line @ taps.offsets(len(line), line))
        spread = taps.interpolation(len(line), STEP, middle, line)
        side = taps.centred((spread @ line)[None], _GROWTH, most).shape[1]
        poses = F.pad(poses @ spread.T, ((side - len(spread)) // 2,) * 2).movedim(-1, axis)
    return poses / poses.sum()


def _settled(
    patches: list[Plane], projection: _Projection, contrast: float, poses: Tensor
) -> Tensor:
    cartoon, ahead = Cartoon(patches, projection.shape, contrast), poses
    for step, price in enumerate(PRICES):
        kernels = projection.kernels(ahead)
        pull, lags = cartoon.misfit(kernels, cartoon.edges(kernels, price))
        old, poses = poses, _fitted(projection, ahead, pull, lags)
        ahead = torch.lerp(old, poses, 1 + INERTIA * (step > 0)).clamp_min(0)
        ahead /= ahead.sum()
    return poses


def _fitted(projection: _Projection, poses: Tensor, pull: Tensor, lags: Tensor) -> Tensor:
    """The least sum of the patches' `Misfit`s with no negative pose, by FISTA."""
    shares = lags.amax((1, 2), keepdim=True)
    total = shares.sum().clamp_min(1e-12)
    hessians = taps.spectrum(lags / total, projection.grid).real
    spectra = projection.spectra(poses)
    target = projection.adjoint(taps.spectrum(pull / total, projection.grid) + hessians * spectra)
    hessians += _RIDGE * shares / total
    near = F.avg_pool3d(poses[None], 3, 1, 1)[0] if min(poses.shape) > 2 else poses
    usual = (projection.kernels(poses).square() * shares / total).sum()
    target -= _ISOLATION * usual / (1 + 30 * near / near.max())

    def times(x: Tensor) -> Tensor:
        return projection.adjoint(hessians * projection.spectra(x))

    # Poses near the present ones take the longest steps; row sums bound the curvature.
    scale = near / near.max() + 0.02
    absolute = rfft2(irfft2(hessians, projection.grid).abs()).real
    sums = projection.adjoint(absolute * projection.spectra(scale))
    steps = scale / sums.clamp_min(1e-12)
    ahead = new = poses
    for step in range(_ITERATIONS):
        old, new = new, (ahead + steps * (target - times(ahead))).clamp_min_(0)
        ahead = torch.lerp(old, new, 1 + step / (step + 3))
    new = new * (new > _FAINT * new.square().sum() / new.sum())
    return torch.where(new.sum() > 0, new / new.sum(), poses)
