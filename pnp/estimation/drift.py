"""Lay one frame of a film over another."""

from __future__ import annotations

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from pnp.operators.fourier import fast_length
from pnp.operators.smoothing import local_mean

_BAND = (1.0, 4.0)  # pixels: finer detail is mostly noise, and coarser shading does not drift
_FARTHEST = 0.25  # of a side
_MARGIN = 8


def find_drift(page: Tensor, other: Tensor) -> tuple[float, float]:
    """How far down and across `other` must move, from the peak of their cross-correlation."""
    reaches = [int(_FARTHEST * side) for side in page.shape[-2:]]
    grid = [fast_length(side + reach) for side, reach in zip(page.shape[-2:], reaches, strict=True)]
    ours, theirs = (torch.fft.rfft2(_detail(x), grid) for x in (page, other))
    match = torch.fft.irfft2(ours.mul_(theirs.conj()), grid).roll(reaches, (0, 1))
    match = match[: 2 * reaches[0] + 1, : 2 * reaches[1] + 1].cpu()
    if not match.max() > 0:
        return 0.0, 0.0
    row, column = divmod(int(match.argmax()), match.shape[1])
    height, width = page.shape[-2:]
    return _summit(match[:, column], row, height), _summit(match[row], column, width)


def moved(x: Tensor, known: Tensor, drift: tuple[float, float]) -> tuple[Tensor, Tensor]:
    """B×C×H×W, and its pixels that are `known`. Fractions of a pixel turn the Fourier phases,
    which leaves white noise white."""
    for axis, shift in zip((-2, -1), drift, strict=True):
        size, whole = x.shape[axis], round(shift)
        lines = F.pad(x.transpose(axis, -1), (_MARGIN, _MARGIN, 0, 0), mode="replicate")
        turns = torch.fft.rfftfreq(length := size + 2 * _MARGIN, dtype=x.dtype, device=x.device)
        spectrum = torch.fft.rfft(lines).mul_(torch.exp(-2j * math.pi * shift * turns))
        x = torch.fft.irfft(spectrum, length)[..., _MARGIN:-_MARGIN].transpose(axis, -1)
        known = known.roll(whole, axis)
        known.narrow(axis, 0 if whole > 0 else size + whole, abs(whole)).zero_()
    return x, known


def _detail(x: Tensor) -> Tensor:
    """Compressed, so that one bright thing that moves does not outvote the scene."""
    plane = x.flatten(0, -3).mean(0)
    detail = local_mean(plane, _BAND[0]) - local_mean(plane, _BAND[1])
    return detail.div_(3 * detail.abs().mean() + 1e-20).tanh_()


def _summit(line: Tensor, index: int, side: int) -> float:
    """Of the parabola through the best match and its neighbours, each over its overlap."""
    shifts = torch.arange(len(line), device="cpu") - len(line) // 2
    if not 0 < index < len(line) - 1:
        return int(shifts[index])
    before, peak, after = (line / (side - shifts.abs()))[index - 1 : index + 2].tolist()
    fraction = (after - before) / max(2 * (2 * peak - before - after), 1e-20)
    return int(shifts[index]) + min(max(fraction, -1), 1)
