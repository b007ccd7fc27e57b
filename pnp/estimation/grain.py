"""The strength of noise that is not white, as cameras leave it.

Demosaicing, denoising and compression empty the finest frequencies. What is left lies among the
scene's own, and no one statistic tells the two apart: noise is alike in all plain blocks, levels
off at low frequencies, has colour, and has no direction or edges. So a small network weighs such
statistics. It is trained on simulated cameras by `training/grain.py`, and sees only ratios, so
units do not matter. A second one reads images that are known to be blurred: they have little fine
texture, and noise that is overlooked in them is amplified. So it does not look between letters,
which would make it take more noise for print.
"""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor, nn

from pnp.estimation.bands import OPPONENT, SIDE, energies
from pnp.estimation.samples import some_patches
from pnp.estimation.variance import Variance
from pnp.networks.weights import read_tensors
from pnp.runtime.files import bundled

COARSE_RINGS, _FINE_RINGS = (1, 1.9, 3), (1, 1.9, 3, 4.5, 6.5, 11)
RING_SHARES = np.array([4, 5, 13, 19, 23]) / 64
_SHARES = (0.005, 0.025, 0.08, 0.25, 0.6)  # of the blocks, from the plainest on
_PLAIN = 2  # the share that stands for the noise's spectrum
_MOST_BLOCKS, _LEAST_BLOCKS, _LEAST_PIXELS = 2500, 50, 40**2
_SHAPED = 40  # the blocks of each share whose shapes are looked at
_FLOOR = 3e-4**2  # of the squared contrast
READERS = {False: "grain.safetensors", True: "grain-blurred.safetensors"}
FEATURES = (2 * 7 + 2 * 3 + 3) * len(_SHARES) + 4
_GAPS = 3 * len(_SHARES)  # the last features


class Grain(NamedTuple):
    """`level` is the root of the spectrum at low frequencies, in the brightness or, in part, the
    colour. `fineness` is that root at the highest frequencies, and `colour` that of the colour
    differences, each over the brightness's at low ones. `spread` is a pixel's standard deviation
    over the level."""

    level: float
    white: bool
    fineness: float
    colour: float
    spread: float


class Statistics(NamedTuple):
    """`spectra` is shares × (brightness, colour) × rings; `features` are relative to `unit`."""

    spectra: np.ndarray
    features: np.ndarray
    unit: float


def read_grain(
    image: Tensor,
    missing: Tensor | None,
    variance: Variance | None,
    compression: float,
    blurred: bool = False,
) -> Grain | None:
    """From a C×H×W image of contrast 1; None if it is too small. With a `variance`, the level is
    that at the middle of its range. `compression` is the σ of a JPEG's blocks."""
    if (found := statistics(image, missing, variance, compression)) is None:
        return None
    with torch.no_grad():
        level, whiteness = apply_reader(
            _trained(blurred), torch.from_numpy(found.features)
        ).tolist()
    brightness, colour = np.sqrt(found.spectra[_PLAIN] / found.spectra[_PLAIN, 0, 2:4].mean())
    shape = float(brightness[-1]), float(colour[2:4].mean()) * (len(image) == 3)
    power = (brightness**2 + 2 * colour**2) / 3 if len(image) == 3 else brightness**2
    spread = min(float(np.sqrt(power[2:] @ RING_SHARES) / np.exp(level)), 1.0)
    return Grain(found.unit * float(np.exp(level)), whiteness > 0, *shape, spread)


def statistics(
    image: Tensor, missing: Tensor | None, variance: Variance | None, compression: float
) -> Statistics | None:
    images, pixels = image[None] if len(image) == 3 else image[:, None], image[0].numel()
    blocks = some_patches(images, missing, 2 * SIDE, min(_MOST_BLOCKS, pixels // 24))
    if len(blocks) < _LEAST_BLOCKS or pixels < _LEAST_PIXELS:
        return None
    flat = blocks.reshape(len(blocks), -1)
    # Clipped and painted areas say nothing of the noise elsewhere.
    lively = ((flat == flat.min()) | (flat == flat.max())).mean(1) < 0.3
    blocks = blocks[lively] if lively.sum() >= max(_LEAST_BLOCKS, len(blocks) // 10) else blocks
    spectra = block_spectra(blocks)
    tones = blocks.mean((1, 2, 3))
    growth = np.ones_like(tones) if variance is None else variance.relative().at(tones)
    logs = np.log(spectra / growth[:, None, None] + _FLOOR)
    order = np.argsort(logs[:, 0, 1:6].mean(1) + 0.5 * logs[:, -1, 1:5].mean(1), kind="stable")
    ends = (
        np.ceil(np.array([0, *_SHARES]) * len(order)).astype(int) + np.arange(len(_SHARES) + 1) * 2
    )
    shares = [order[a:b] for a, b in itertools.pairwise(ends)]
    means = np.stack([logs[share].mean(0) for share in shares])
    unit = means[_PLAIN, 0, 2:4].mean()
    some = [share[:: 1 + len(share) // _SHAPED] for share in shares]
    shapes = [_shapes(blocks[chosen]) for chosen in some]
    gaps = [_gaps(blocks[chosen], growth[chosen], unit) for chosen in some]
    relative = np.zeros((len(_SHARES), 2, 7))
    relative[:, : means.shape[1]] = means - unit
    lossy = np.log(compression**2 + _FLOOR) - unit if compression else -6
    others = [unit / 2 + 3, lossy, 4.0 * (len(image) == 3), np.log(min(pixels, 256**2) / 100**2)]
    features = np.concatenate([relative.ravel(), *shapes, others, *gaps]).astype(np.float32) / 2
    return Statistics(np.exp(relative), features, float(np.exp(unit / 2)))


def _shapes(blocks: np.ndarray) -> np.ndarray:
    """Of the slopes in N×C×16×16 blocks, at two sizes: how well they agree in direction, how uneven
    their strength is, and how closely the colour's follow the brightness's."""
    planes, found = _opponent(blocks), []
    for own in (planes, _halved(planes)):
        down, across = np.diff(own, axis=2), np.diff(own, axis=3)
        slopes = (across[:, :, 1:] + across[:, :, :-1]) + 1j * (down[..., 1:] + down[..., :-1])
        slopes = slopes.reshape(*slopes.shape[:2], -1)
        slopes -= slopes.mean(2, keepdims=True)
        powers, light = (abs(slopes) ** 2).mean(2) + _FLOOR, slopes[:, 0]
        direction = abs((light**2).mean(1)) / powers[:, 0]
        uneven = np.log(powers[:, 0] / (abs(light).mean(1) ** 2 + _FLOOR))
        shared = (slopes[:, 1:] * light[:, None].conj()).real.mean(2) ** 2
        following = shared.sum(1) / (powers[:, 0] * (powers[:, 1:].sum(1) + _FLOOR))
        found += [8 * direction.mean(), 8 * uneven.mean(), 6 * np.sqrt(following).mean()]
    return np.array(found) - 2


def _gaps(blocks: np.ndarray, growth: np.ndarray, unit: float) -> np.ndarray:
    """No block of small print is plain, but 4×4 pixels between its letters are. Of such patches:
    two low quantiles of the log variance, less `unit`, and how rough the plainest are."""
    light = _opponent(blocks)[:, 0] / np.sqrt(growth)[:, None, None]
    patches = sliding_window_view(light, (4, 4), (1, 2))[:, ::2, ::2].reshape(-1, 4, 4)
    powers = patches.var((1, 2)) + _FLOOR
    low, middle = np.quantile(powers, (0.08, 0.25))
    plain = powers <= middle
    rough = np.diff(np.diff(patches[plain], axis=1), axis=2).var() + _FLOOR
    return np.log([low, middle, rough / powers[plain].mean()]) - [unit, unit, 0]


def _opponent(blocks: np.ndarray) -> np.ndarray:
    if blocks.shape[1] != 3:
        return blocks
    return (OPPONENT.astype(np.float32) @ blocks.reshape(len(blocks), 3, -1)).reshape(blocks.shape)


def _halved(blocks: np.ndarray) -> np.ndarray:
    rows = blocks[..., ::2, :] + blocks[..., 1::2, :]
    return (rows[..., ::2] + rows[..., 1::2]) / 2


def block_spectra(blocks: np.ndarray) -> np.ndarray:
    """N×C×16×16 gives N × (brightness, and colour if C is 3) × seven rings, the lowest first."""
    blocks = _opponent(blocks)
    halved, middle = _halved(blocks), blocks[..., 4:12, 4:12]
    rings = np.concatenate([energies(halved, COARSE_RINGS), energies(middle, _FINE_RINGS)], -1)
    return np.stack([rings[:, 0], rings[:, 1:].mean(1)], 1) if blocks.shape[1] == 3 else rings


def new_reader(blurred: bool) -> nn.Sequential:
    """Features ↦ the log of the level over the unit, and the log odds of white noise."""
    hidden = [nn.Linear(FEATURES - _GAPS * blurred, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU()]
    return nn.Sequential(*hidden, nn.Linear(64, 2))


def apply_reader(reader: nn.Sequential, features: Tensor) -> Tensor:
    return reader(features[..., : next(reader.parameters()).shape[1]])


@functools.cache
def _trained(blurred: bool) -> nn.Sequential:
    with torch.device("meta"):
        reader = new_reader(blurred)
    tensors, _ = read_tensors(bundled("weights") / READERS[blurred])
    reader.load_state_dict(tensors, assign=True)
    return reader
