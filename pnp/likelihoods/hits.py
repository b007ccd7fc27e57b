"""Find impulses in a 1×C×H×W image, and measure the noise of the samples that they spared."""

from __future__ import annotations

import math

import numpy as np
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
_STREWN = 0.001  # the least share of salt, or of pepper
_FEWEST = 12  # hits: fewer show no even spread
_NEAR = 0.1
_PURITY = 5  # their number over that of other samples which stand out and are nearly as extreme
_LEAST_VALUES = 12  # fewer may be a few counted photons
_SHOWN = 0.1  # of all that have their value: fewer are paper, seen through letters
_UNEVEN = 1.8
_FLUKE = 1e-4  # the chance that hits join into what passes for a stroke
_CROWDED = 0.12  # from this share of salt, or of pepper, hits join up anyway
_STENCILS = (
    [[1, -2, 1], [-2, 4, -2], [1, -2, 1]],
    [[1, -2, 1]],
    [[1], [-2], [1]],
    [[1, -1], [-1, 1]],
)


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


def find_impulses(data: Tensor, missing: Tensor | None) -> tuple[Tensor, Tensor]:
    """Salt and pepper, and the other samples that stand out locally."""
    known = _known(data, missing)
    ends = _ends(data, known)
    rest, jumps = known & ~ends, torch.zeros_like(known)
    for _ in range(2):  # the second median leaves out what the first one found
        deviation = (data - _median(data, rest & ~jumps)).abs_()
        jumps = rest & (deviation > _LEAST_JUMP + 2 * _median(deviation, rest & ~jumps))
    return ends, jumps


def salt_values(data: Tensor, missing: Tensor | None) -> tuple[float, ...]:
    """The image's least and greatest value, if either is plainly strewn over it. Heavy noise
    has values in between too, ink comes in strokes, and a chart's dots are not spread evenly."""
    low, high = (end.item() for end in data.aminmax())
    if not high > low or min(data.shape[-2:]) < _LEAST_SIDE:
        return ()
    rows, columns = (slice(max(n - _SIDE, 0) // 2, (n + _SIDE) // 2) for n in data.shape[-2:])
    part = (data[..., rows, columns] - low) / (high - low)
    known = _known(part, None if missing is None else missing[rows, columns])
    kinds = known & (part <= _END), known & (part >= 1 - _END)
    least = max(_STREWN * int(known.count_nonzero()), _FEWEST)
    if max(kind.count_nonzero() for kind in kinds) < least:
        return ()
    ends = _stray(known, *kinds)
    rest = known & ~ends
    fewest = [max(least, _SHOWN * int(kind.count_nonzero())) for kind in kinds]
    if len(part[rest][::7].unique()) < _LEAST_VALUES:
        return ()
    jumps = torch.zeros_like(ends)  # the median everywhere is costly, and seldom needed
    jumps[ends] = (nanmedian(_windows(part, rest)[ends].flatten(-2)) - part[ends]).abs() > _FAR
    if all((jumps & kind).count_nonzero() < n for kind, n in zip(kinds, fewest, strict=True)):
        return ()
    median = _median(part, rest)
    if (deviation := (part - median).abs_())[rest].median() > _NEAR:
        return ()
    others = rest & (deviation > _FAR)
    alone = _count(others, 3) == others

    def strewn(kind: Tensor, end: int) -> bool:
        visible = known & alone & ((median - end).abs() > _FAR)
        hits, almost = visible & kind & ends, visible & ~kind & ((part - end).abs() < _NEAR)
        enough = (_PURITY * almost.count_nonzero()).clamp(min=fewest[end])
        return bool(hits.count_nonzero() >= enough) and _unevenness(hits, visible) < _UNEVEN

    return (low, high) if any(strewn(kind, end) for end, kind in enumerate(kinds)) else ()


def salt_and_pepper(data: Tensor, missing: Tensor | None, values: tuple[float, ...]) -> Tensor:
    """H×W: the pixels that one of the strewn `values` hit, in any channel."""
    hit = data.new_zeros(data.shape[-2:], dtype=torch.bool)
    for plane in data.flatten(0, -3)[:, None, None]:
        known = _known(plane, missing)
        hit |= _stray(known, *(known & (plane == value) for value in values))[0, 0]
    return hit


def _unevenness(hits: Tensor, visible: Tensor) -> float:
    """The variance of the hits' number in a row or a column, over that of a random scatter. It is
    of one channel at a time, since all may be hit together."""
    rate, ratios = hits.count_nonzero() / visible.count_nonzero(), []
    for axis in (-1, -2):
        expected = rate * visible.sum(axis)
        ratios.append((hits.sum(axis) - expected).square().sum() / expected.sum())
    return torch.stack(ratios).max().item()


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
    return _stray(known, known & (data.abs() <= _END), known & ((data - 1).abs() <= _END))


def _stray(known: Tensor, *kinds: Tensor) -> Tensor:
    """Samples of these kinds, but for those that fill their surroundings or form strokes."""
    around, counts = _count(known, 9), [_count(kind, 9) for kind in kinds]
    bare, stray = sum(counts) == around, torch.zeros_like(known)
    for kind, count in zip(kinds, counts, strict=True):
        filling = (count >= 0.7 * around) | (bare & (count >= 0.5 * around))
        stray |= kind & ~filling & ~_strokes(kind, known)
    return stray


def _strokes(marked: Tensor, known: Tensor) -> Tensor:
    """Marked samples in clusters too large for chance. The chance of a hit is read where no
    neighbour is marked, for that leaves the scene's own marks out."""
    from scipy import ndimage

    apart = known & (_count(marked, 3) == marked)
    chance = ((apart & marked).count_nonzero() / apart.count_nonzero()).item()
    if not chance < _CROWDED:
        return torch.zeros_like(marked)
    largest = math.log(_FLUKE) / math.log(1 - (1 - max(chance, _STREWN)) ** 8)
    touching = np.pad(np.ones((1, 1, 3, 3)), [(1, 1), (1, 1), (0, 0), (0, 0)])
    labels = ndimage.label(marked.cpu().numpy(), touching)[0]
    large = np.bincount(labels.ravel()) > largest + 1
    return marked & torch.from_numpy(large[labels]).to(marked.device)


def _count(marked: Tensor, side: int) -> Tensor:
    rows = F.avg_pool2d(F.pad(marked.float(), (side // 2,) * 4), (side, 1), 1, divisor_override=1)
    return F.avg_pool2d(rows, (1, side), 1, divisor_override=1)


def _median(data: Tensor, used: Tensor) -> Tensor:
    """Of the used samples in each window, or NaN where there are none."""
    parts = _windows(data, used).split(_ROWS, 2)
    return torch.cat([nanmedian(part.flatten(-2)) for part in parts], 2)


def _windows(data: Tensor, used: Tensor) -> Tensor:
    """The 5×5 samples round each, with NaN for those that are not used."""
    padded = F.pad(data.where(used, math.nan), (2,) * 4, value=math.nan)
    return padded.unfold(2, 5, 1).unfold(3, 5, 1)
