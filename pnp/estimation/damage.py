"""Find dust, hairs, scratches, cracks and hot pixels, a tile at a time."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from pnp.estimation.levels import contrast
from pnp.estimation.samples import some_values
from pnp.model.holes import filled
from pnp.model.observation import Observation
from pnp.networks.cards import load_damage_net
from pnp.networks.damage import STRIDE
from pnp.operators import Box

_TILE, _HALO = 384, 64
_MAYBE, _LIKELY, _SURE = -1.2, 0.0, 2.6  # log odds
_DOUBT = 20  # pixels of even odds, so that a few alone are no evidence
_STEPS = 16  # to a unit of log odds, as they are stored


@torch.no_grad()
def find_damage(
    cut: Callable[[Box], Observation], size: tuple[int, ...], sample: Observation
) -> np.ndarray:
    """H×W, True on the damage. `cut` reads a part of the picture, and `sample` stands for all of it
    and lies on the device to use.

    A mark is a connected set of likely pixels. It is damage if its mean log odds and those of all
    marks add up to `_SURE`, so a lookalike in a clean picture needs more evidence than a speck in
    a dusty one."""
    if not (values := some_values(sample.data, _unknown(sample))).size:
        return np.zeros(size, bool)
    low, span = contrast(values)
    scores, total, count = np.empty(size, np.int8), 0.0, _DOUBT
    for corner in itertools.product(*(range(0, side, _TILE) for side in size)):
        tile = [(at, min(at + _TILE, side)) for at, side in zip(corner, size, strict=True)]
        box = Box.spanning(
            (max(start - _HALO, 0), min(stop + _HALO, side))
            for (start, stop), side in zip(tile, size, strict=True)
        )
        seen = cut(box).to(sample.data.device)
        unknown = _unknown(seen)
        y = filled((seen.data - low) / span, unknown if unknown.any() else None)
        odds = _log_odds(y.float()).masked_fill(unknown, -torch.inf).cpu().numpy()
        inner = np.s_[*(slice(*own) for own in Box.spanning(tile).within(box).spans)]
        means, spread = (score[inner] for score in _scores(odds))
        scores[*(slice(*own) for own in tile)] = (_STEPS * spread).clip(-128, 127).round()
        total, count = total + means[means > _LIKELY].sum(), count + int((means > _LIKELY).sum())
    return scores > max(round(_STEPS * (_SURE - float(total) / count)), -128)


def _scores(odds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each mark's mean on its pixels, and −∞ elsewhere. In the second, a long mark also reaches
    over the possible pixels that join it: its soft rim, and where it runs on through detail."""
    marks, reaches = (ndimage.label(odds > low, np.ones((3, 3)))[0] for low in (_LIKELY, _MAYBE))
    sizes = np.bincount(marks.ravel())
    means = np.bincount(marks.ravel(), odds.ravel()) / sizes.clip(1)
    means[0], best = -np.inf, np.full(reaches.max() + 1, -np.inf)
    np.maximum.at(best, reaches, np.where(sizes > _DOUBT, means, -np.inf)[marks])
    return means[marks], np.maximum(means[marks], best[reaches])


def _unknown(seen: Observation) -> Tensor:
    unknown = ~seen.data[0].isfinite().all(0)
    return unknown if seen.hidden is None else unknown | seen.hidden


def _log_odds(y: Tensor) -> Tensor:
    """The mean of two views, one of them upside down."""
    (height, width), y = y.shape[2:], y if y.shape[1] == 3 else y.mean(1, keepdim=True)
    padded = F.pad(y, (0, -width % STRIDE, 0, -height % STRIDE), "replicate")
    network = load_damage_net(y.device)
    odds = network(padded) + network(padded.flip(2, 3)).flip(2, 3)
    return odds[0, 0, :height, :width] / 2
