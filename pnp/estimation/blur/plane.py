"""What the estimate sees: a few regions of one grey plane, at some reduction."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from pnp.operators.opponent import LUMA

_CLIPPED, _DARK, _LAMP = 0.985, 0.6, 16
PAPER = 0.3  # a picture with more white than this is a page, and its white is no lost light
PIXELS = 700_000
_REGION, _REGION_TO_KERNEL, _CELLS = 320, 4, 8


@dataclass(frozen=True)
class Plane:
    """A grey H×W picture, the pixels of it that obey the blur, and its noise."""

    values: Tensor
    valid: Tensor
    noise: float

    @staticmethod
    def of(image: Tensor, noise: float, missing: Tensor | None = None) -> Plane:
        """From a 1×C×H×W image. Clipped highlights and missing pixels are not valid."""
        planes = image[0].detach().float()
        mix = LUMA if len(planes) == 3 else (1 / len(planes),) * len(planes)
        values = torch.tensordot(planes.new_tensor(mix), planes, 1)
        lost = ~values.isfinite()
        if missing is not None:
            lost |= missing.reshape(-1, *lost.shape).any(0)
        brightest = planes.amax(0).masked_fill_(lost, 0)
        clipped = brightest >= _CLIPPED * brightest.max().clamp_min(1)
        clipped &= clipped.count_nonzero() < PAPER * clipped.numel()
        lost |= _lamps(brightest, clipped)
        return Plane(_filled(values, lost), ~(lost | clipped), noise * math.hypot(*mix))

    @property
    def contrast(self) -> float:
        """The standard deviation, which blur hardly changes."""
        return float(self.values.std(correction=0))

    def reduced(self, factor: float) -> Plane:
        if factor == 1:
            return self
        values, share = (
            F.interpolate(plane[None, None], None, 1 / factor, "bicubic", antialias=True)[0, 0]
            for plane in (self.values, self.valid.float())
        )
        return Plane(values, share > 0.75 * share.mean(), self.noise / factor)

    def part(self, rows: slice, columns: slice) -> Plane:
        return Plane(self.values[rows, columns], self.valid[rows, columns], self.noise)

    def regions(self, kernel_side: int, pixels: int = PIXELS) -> list[Plane]:
        return [self.part(*window) for window in self.windows(kernel_side, pixels)]

    def windows(self, kernel_side: int, pixels: int = PIXELS) -> list[tuple[slice, slice]]:
        """All of a small plane; of a large one, equal windows of about so many pixels in all."""
        height, width = self.values.shape
        cell = max(_REGION, _REGION_TO_KERNEL * kernel_side) // _CELLS
        rows, columns = min(_CELLS, height // cell), min(_CELLS, width // cell)
        if height * width <= pixels or min(rows, columns) == 0:
            return [(slice(0, height), slice(0, width))]
        merit, chosen = self._merit(cell, (rows, columns)).cpu(), []
        for _ in range(max(pixels // (rows * columns * cell**2), 1)):
            if merit.max() < 0:
                break
            top, left = divmod(int(merit.argmax()), merit.shape[1])
            bottom, right = top + rows, left + columns
            merit[max(top - rows + 1, 0) : bottom, max(left - columns + 1, 0) : right] = -1
            chosen.append((slice(top * cell, bottom * cell), slice(left * cell, right * cell)))
        return chosen

    def _merit(self, cell: int, cells: tuple[int, int]) -> Tensor:
        """For each window of so many cells, the determinant of its slopes' covariance.

        It is large only where strong edges run in more than one direction.
        """
        step = next(step for step in (4, 3, 2, 1) if cell % step == 0)
        values = F.avg_pool2d(self.values[None], step)
        trusted = F.avg_pool2d(self.valid.float()[None], step)[0] ** 2
        down, across = (slope[0] * trusted for slope in torch.gradient(values, dim=(1, 2)))
        moments = torch.stack([down**2, across**2, down * across])
        a, b, c = F.avg_pool2d(F.avg_pool2d(moments, cell // step), cells, 1)
        return (a * b - c**2).clamp_min(0)


def _lamps(brightest: Tensor, clipped: Tensor) -> Tensor:
    """The streaks of lights so bright that they are clipped right up to their rims.

    Such a rim is sharp however long the blur is, so the streak is painted out.
    """
    if not clipped.any():
        return clipped
    rims = clipped & _near(brightest < _DARK, 2)
    return _near(clipped & _near(rims, _LAMP), 3)


def _near(marked: Tensor, reach: int) -> Tensor:
    """The pixels with a marked one at most `reach` rows and columns away."""
    return torch.from_numpy(ndimage.maximum_filter(marked.cpu().numpy(), 2 * reach + 1)).to(marked)


def _filled(values: Tensor, lost: Tensor) -> Tensor:
    """Each lost pixel takes the mean of the nearest known ones."""
    if not lost.any():
        return values
    values = values.masked_fill(lost, 0)
    if lost.all():
        return values
    total, share = F.avg_pool2d(torch.stack([values, (~lost).float()]), 2, ceil_mode=True)
    coarse = _filled(total / share.clamp_min(0.25), share == 0)[None, None]
    return torch.where(lost, F.interpolate(coarse, values.shape, mode="bilinear")[0, 0], values)
