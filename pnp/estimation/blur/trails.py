"""A kernel that a picture shows outright: at night, each small lamp draws the camera's path.

After Hu, Cho, Wang and Yang, "Deblurring Low-light Images with Light Streaks". Any thin bright
mark may be a trail. Trails agree with each other, where wires and letters seldom do.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from pnp.estimation.blur import taps

_WIDEST, _REACH = 9, 80  # pixels: anything broader is the background; and the longest trail
_FAINT = 0.08  # of a trail's brightest point
_MARKS, _FEWEST, _GAMMA = 24, 3, 2.2
_ALIKE, _WHOLE = 0.7, 0.8  # the cosine of two marks that agree; and the length that is no mere part
_UNEVEN = 0.1  # lamps differ at least so much in their light, where letters and dashes are copies


class Trail(NamedTuple):
    """A `share` of the picture's marks show this `kernel`. They cover the `drawn` pixels."""

    kernel: Tensor
    share: float
    drawn: Tensor


def common_trail(image: Tensor, windows: list[tuple[slice, slice]], limit: int) -> Trail | None:
    """The one that most marks in these windows of a 1×C×H×W image show. A bright or a large lamp
    draws it too broadly, so the thinnest whole one is taken."""
    lights, drawn = [], np.zeros(image.shape[2:], bool)
    for window in windows:
        plane = image[0, :, *window].float().nan_to_num(0, 0, 0).mean(0)
        lights += _marks(plane, drawn[window], min(limit, _REACH), -(-_MARKS // len(windows)))
    if len(lights) < _FEWEST:
        return None
    marks = [taps.centred(light / light.sum(), 0, limit) for light in lights]
    stack = taps.stacked(marks)
    stack, grid = stack / stack.norm(dim=(1, 2), keepdim=True), [2 * n for n in stack.shape[1:]]
    spectra = torch.fft.rfft2(stack, grid)
    cosines = torch.stack(
        [torch.fft.irfft2(spectra * s.conj(), grid).amax((1, 2)) for s in spectra]
    )
    usual = int((cosines - _ALIKE).relu().sum(1).argmax())
    agreeing = [m for m, cosine in zip(marks, cosines[usual], strict=True) if cosine > _ALIKE]
    sums = torch.stack([light.sum() for light in lights])[cosines[usual] > _ALIKE].log()
    if len(agreeing) < _FEWEST or (sums - sums.median()).abs().median() < _UNEVEN:
        return None
    whole = [m for m in agreeing if taps.widths(m)[1] >= _WHOLE * taps.widths(marks[usual])[1]]
    thinnest = max(whole, key=lambda mark: float(mark.square().sum()))
    kernel = taps.centred(taps.pruned(thinnest, _FAINT), 0, limit)
    if max(kernel.shape) <= _WIDEST:
        return None
    drawn = ndimage.maximum_filter(drawn, 5)
    return Trail(kernel, len(agreeing) / len(marks), torch.from_numpy(drawn).to(image.device))


def _marks(values: Tensor, taken: np.ndarray, reach: int, count: int) -> list[Tensor]:
    """The light of those that stand out most from their surroundings. Their pixels are noted in
    `taken`. The corner of a broad light stands out too, but is no darker all round."""
    light = values.clamp_min(0).cpu().numpy() ** _GAMMA
    thin = ndimage.white_tophat(light, _WIDEST)
    peaks = np.argwhere((thin == ndimage.maximum_filter(thin, 2 * _WIDEST + 1)) & (thin > 0))
    clearness = thin[*peaks.T] / (ndimage.uniform_filter(thin, 4 * _WIDEST)[*peaks.T] + 1e-4) ** 0.5
    found, around = [], np.ones((3, 3))
    tried = (peak for peak in peaks[np.argsort(-clearness)] if not taken[*peak])
    for _, (row, column) in zip(range(count), tried, strict=False):
        top, left = max(row - reach, 0), max(column - reach, 0)
        window, peak = np.s_[top : row + reach + 1, left : column + reach + 1], thin[row, column]
        labels = ndimage.label(thin[window] > _FAINT * peak, around)[0]
        own = ndimage.binary_dilation(labels == labels[row - top, column - left], around)
        alone = own[1:-1, 1:-1].sum() == own.sum() and not taken[window][own].any()
        taken[window] |= own
        rim = ndimage.binary_dilation(own, around) & ~own
        if alone and light[window][rim].max(initial=0) < light[row, column] - _FAINT * peak:
            mark = np.pad(thin[window] * own, [(0, 1 - side % 2) for side in own.shape])
            found.append(torch.from_numpy(mark).to(values))
    return found
