"""Find impulses in a 1×C×H×W image, and measure the noise of the samples that they spared."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from pnp.runtime.devices import nanmedian

_END = 1e-6
_LEAST_JUMP = 0.08
_FAR = 0.3  # from the local median: a scene's own detail seldom is, and a uniform value often
_UNSEEN = 0.4  # impulses that pass for spared samples, for each jump
_ROWS = 128  # at a time, for the windows of a median
_MOST_SAMPLES = 1 << 20
_ENOUGH_SAMPLES = 60
_LEAST_SIDE, _SIDE = 16, 256  # of the middle, where salt and pepper are looked for
_STREWN = 0.001  # the least share of salt, and of pepper
_NEAR = 0.1
_PURITY = 5  # their number over that of other samples which stand out and are nearly as extreme
_LEAST_VALUES = 8  # fewer may be a few counted photons
_CLUSTERED = 0.08  # by how much more than chance a neighbour may have been hit alike
_STENCILS = (
    [[1, -2, 1], [-2, 4, -2], [1, -2, 1]],
    [[1, -2, 1]],
    [[1], [-2], [1]],
    [[1, -1], [-1, 1]],
)


class Impulses(NamedTuple):
    """`ends` are salt and pepper, and `jumps` other samples that stand out locally."""

    ends: Tensor
    jumps: Tensor


def impulse_share(data: Tensor, missing: Tensor | None) -> float:
    """The share of known samples that seem hit, by salt and pepper or by uniform values."""
    known = _known(data, missing)
    ends = _ends(data, known)
    rest = known & ~ends
    median = _median(data, rest)[rest]
    far = ((data[rest] - median).abs() > _FAR).count_nonzero()
    chances = ((median - _FAR).clamp(0, 1) + (1 - _FAR - median).clamp(0, 1)).sum()
    uniform = (far / chances.clamp_min(1)).clamp_max(1) * len(median)
    return ((ends.count_nonzero() + uniform) / known.count_nonzero()).item()


def find_impulses(data: Tensor, missing: Tensor | None) -> Impulses:
    known = _known(data, missing)
    ends = _ends(data, known)
    rest, jumps = known & ~ends, torch.zeros_like(known)
    for _ in range(2):  # the second median leaves out what the first one found
        deviation = (data - _median(data, rest & ~jumps)).abs_()
        jumps = rest & (deviation > _LEAST_JUMP + 2 * _median(deviation, rest & ~jumps))
    return Impulses(ends, jumps)


def salt_and_pepper(data: Tensor, missing: Tensor | None) -> Tensor | None:
    """H×W: the pixels that were hit, if the image's least and greatest values are plainly strewn
    over it. Heavy noise has values in between too, and ink and highlights come in clusters."""
    low, high = data.aminmax()
    if not high > low or min(data.shape[-2:]) < _LEAST_SIDE:
        return None
    rows, columns = (slice(max(n - _SIDE, 0) // 2, (n + _SIDE) // 2) for n in data.shape[-2:])
    part = (data[..., rows, columns] - low) / (high - low)
    known = _known(part, None if missing is None else missing[rows, columns])
    least = _STREWN * known.count_nonzero()
    if min((known & (part == end)).count_nonzero() for end in (0, 1)) < least:
        return None
    ends = _ends(part, known)
    rest = known & ~ends
    if len(part[rest][::7].unique()) < _LEAST_VALUES:
        return None
    if (deviation := (part - _median(part, rest)).abs_())[rest].median() > _NEAR:
        return None
    far, extreme = deviation > _FAR, (part - 0.5).abs()
    hits = int((far & ends).count_nonzero())
    almost = (far & rest & (extreme > 0.5 - _NEAR) & (extreme < 0.5)).count_nonzero()
    kinds = [ends & (part == value) for value in (0, 1)]
    alike = sum((_count(kind, 3)[far & kind] - 1).sum() / 8 for kind in kinds)
    chance = ends.count_nonzero() / known.count_nonzero() / 2
    if hits < max(2 * least, _PURITY * almost) or alike > hits * (chance + _CLUSTERED):
        return None
    planes = ((plane - low)[None, None] / (high - low) for plane in data.flatten(0, -3))
    return functools.reduce(torch.logical_or, (_ends(p, _known(p, missing))[0, 0] for p in planes))


def spared_noise(data: Tensor, spared: Tensor, jumps: Tensor) -> float:
    """The noise's standard deviation, from the smaller differences among `spared` samples.

    It is at least the rounding error of 8-bit data. Fine texture counts as noise.
    """
    unseen = _UNSEEN * int(jumps.count_nonzero()) / max(int(spared.count_nonzero()), 1)
    rows = max(_MOST_SAMPLES // (data.shape[1] * data.shape[-1]), 3)
    top = max(data.shape[-2] - rows, 0) // 2
    data, spared = (x[0, :, None, top : top + rows] for x in (data, spared))
    estimates = []
    for taps in _STENCILS:
        stencil = data.new_tensor(taps)[None, None]
        if stencil.shape[-2] <= data.shape[-2] and stencil.shape[-1] <= data.shape[-1]:
            whole = F.conv2d((~spared).to(data), stencil.abs()) < 0.5
            sizes = F.conv2d(data, stencil / stencil.norm())[whole].abs()
            clean = max(1 - unseen, 0.5) ** int(stencil.count_nonzero())
            if len(sizes) * clean >= _ENOUGH_SAMPLES:
                estimates.append(sizes.cpu().quantile(clean / 2).item() / 0.6745)
    levels = 255 * data[spared & (data > 0) & (data < 1)]
    rounded = ((levels - levels.round()).abs() < 1e-3).count_nonzero() > len(levels) / 2
    return max(min(estimates, default=0.0), 1 / (255 * math.sqrt(12)) if rounded else 0.0)


def _known(data: Tensor, missing: Tensor | None) -> Tensor:
    return torch.ones_like(data, dtype=torch.bool) if missing is None else ~missing.expand_as(data)


def _ends(data: Tensor, known: Tensor) -> Tensor:
    """Samples at 0 or 1, unless the scene itself seems to be black or white there."""
    black, white = known & (data.abs() <= _END), known & ((data - 1).abs() <= _END)
    around = _count(known, 9)
    blacks, whites = _count(black, 9), _count(white, 9)
    bare = blacks + whites == around

    def false(end: Tensor, count: Tensor) -> Tensor:
        return end & (count < 0.7 * around) & ~(bare & (count >= 0.5 * around))

    return false(black, blacks) | false(white, whites)


def _count(marked: Tensor, side: int) -> Tensor:
    rows = F.avg_pool2d(F.pad(marked.float(), (side // 2,) * 4), (side, 1), 1, divisor_override=1)
    return F.avg_pool2d(rows, (1, side), 1, divisor_override=1)


def _median(data: Tensor, used: Tensor, side: int = 5) -> Tensor:
    """Of the used samples in each window, or NaN where there are none."""
    padded = F.pad(data.where(used, math.nan), (side // 2,) * 4, value=math.nan)
    windows = padded.unfold(2, side, 1).unfold(3, side, 1)
    return torch.cat([nanmedian(part.flatten(-2)) for part in windows.split(_ROWS, 2)], 2)
