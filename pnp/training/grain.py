"""Train the networks of `estimation/grain.py`: python -m pnp.training.grain IMAGES FOLDER."""

from __future__ import annotations

import io
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from PIL import Image
from scipy import ndimage
from torch import Tensor, nn

from pnp.estimation.cameras import camera_grain
from pnp.estimation.grain import (
    FEATURES,
    READERS,
    RING_SHARES,
    apply_reader,
    block_spectra,
    new_reader,
    statistics,
)
from pnp.estimation.levels import contrast
from pnp.estimation.samples import some_patches
from pnp.estimation.variance import fit_variance
from pnp.io.images.formats.jpeg import block_noise
from pnp.networks.weights import write_tensors
from pnp.training.artefacts import grain, unevenly_smoothed
from pnp.training.data import Patches
from pnp.training.generated import generate

_SIDE = 256
_EXAMPLES, _STEPS = {False: 41400, True: 12000}, {False: 16000, True: 6000}  # by `blurred`
_GENERATED, _PRINT = {False: 0.085, True: 0.07}, {False: 0.255, True: 0}  # of the scenes
_COUNTED = 0.145  # of the sharp scenes
_SIDES = (48, 64, 80, 96, 128, 128, 160, _SIDE)
_AMPLIFIED = 10.0  # dB: what noise costs if a deblurring overlooks it
_HARMLESS = 1.5 / 255  # errors in a level well below this cost nothing


class _Shot(NamedTuple):
    clean: np.ndarray
    noise: np.ndarray
    noisy: np.ndarray
    compression: float
    white: bool


def scene(data: Patches, random: Generator, blurred: bool) -> np.ndarray:
    """Often soft or enlarged, as photographs at their full size are. A few that are said to be
    `blurred` are not."""
    channels, side = int(random.choice([1, 3, 3])), int(random.choice(_SIDES))
    if (source := random.random()) < _PRINT[blurred]:  # often so small that no block is plain
        span = round(side * random.choice([1, 1.3, 1.7, 2.2]))
        page = torch.from_numpy(generate(span, channels, random, "text"))[None]
        clean = F.interpolate(page, side, mode="bicubic", antialias=True)[0].numpy()
    elif source < _PRINT[blurred] + _GENERATED[blurred]:
        clean = generate(side, channels, random)
    else:
        span = min(round(side * random.choice([0.4, 0.6, 1, 1, 1, 1.5])), _SIDE)
        crop = data.draw(1, channels, random)[..., :span, :span]
        clean = F.interpolate(crop, side, mode="bicubic", antialias=True)[0].numpy()
    kind = random.random()
    if blurred and kind > 0.45:
        clean = _shaken(clean, random)
    elif kind < 0.2 or (blurred and kind > 0.38):
        clean = ndimage.gaussian_filter(clean, random.uniform(0.5, 2.5), axes=(1, 2))
    elif kind < 0.3:
        clean = ndimage.uniform_filter1d(clean, random.integers(3, 15), random.integers(1, 3))
    return clean * (random.uniform(0.25, 1) if random.random() < 0.3 else 1)


def _shaken(image: np.ndarray, random: Generator) -> np.ndarray:
    """By a random walk, or now and then by a lens out of focus."""
    if random.random() < 0.3:
        taps = (np.hypot(*np.ogrid[-6:7, -6:7]) <= random.uniform(1, 6)).astype(float)
    else:
        path = random.standard_normal((2, 200)).cumsum(1).cumsum(1)
        path *= random.uniform(2, 16) / np.ptp(path, axis=1).max()
        rows, columns = path - path.min(1, keepdims=True)
        taps = np.histogram2d(rows, columns, 17, [(0, 17)] * 2)[0]
    return ndimage.convolve(image, (taps / taps.sum())[None])


def _photographed(clean: np.ndarray, random: Generator) -> _Shot:
    kind = random.choice(["none", "none", "white", "white", "grain", "camera", "camera"])
    if kind == "camera":
        noise = camera_grain(clean.shape, random, varied=True)
    else:
        noise = (
            grain(clean.shape, random) if kind == "grain" else random.standard_normal(clean.shape)
        )
    most = 0.2 if kind == "white" else 0.07
    noise *= (kind != "none") * np.exp(random.uniform(np.log(0.004), np.log(most))) / noise.std()
    if random.random() < (0.3 if kind == "white" else 0.7):
        light = (
            clean.clip(0, 1) if kind == "white" or random.random() < 0.3 else 1 - clean.clip(0, 1)
        )
        noise *= np.sqrt((light + (dark := random.uniform(0.03, 1))) / (light.mean() + dark))
    if kind in ("grain", "camera") and random.random() < 0.6:
        noise = unevenly_smoothed(noise, clean, random)
    noisy, compression = clean + noise, 0.0
    if lossy := random.random() < {"white": 0.15, "camera": 0.6}.get(kind, 0.4):
        noisy, compression = _compressed(noisy, random)
    elif random.random() < 0.7:
        noisy = np.round(255 * noisy.clip(0, 1)) / 255
    return _Shot(clean, noise, noisy, compression, kind in ("white", "none") and not lossy)


def _counted(clean: np.ndarray, random: Generator) -> _Shot:
    """Few photons on a dark ground, whose specks would otherwise pass for light print."""
    light = (clean - np.quantile(clean, random.uniform(0, 0.6))).clip(0) ** random.uniform(1, 2)
    light = light / (light.max() + 1e-9) + np.exp(random.uniform(np.log(1e-4), np.log(0.05)))
    peak = np.exp(random.uniform(np.log(3), np.log(300)))
    counts = random.poisson(peak * light)
    scatter = random.uniform(0, 0.4) * np.sqrt(counts + random.random() ** 2)
    gain, black = random.uniform(0.2, 0.8), random.uniform(0, 0.04)
    clean = black + gain * light
    noise = gain * (random.normal(counts, scatter) / peak - light)
    return _Shot(clean, noise, np.round(255 * (clean + noise).clip(0, 1)) / 255, 0.0, True)


def example(data: Patches, random: Generator, blurred: bool) -> np.ndarray | None:
    """The features, then the unit, the true level, the contrast, what denoising could gain,
    and 1 if the noise is white."""
    record = _counted if not blurred and random.random() < _COUNTED else _photographed
    clean, noise, noisy, compression, white = record(scene(data, random, blurred), random)
    low, span = contrast(image := torch.from_numpy(noisy).float(), None)
    variance = fit_variance(image := (image - low) / span, None)
    if (found := statistics(image, None, variance, compression / span)) is None:
        return None
    if variance is not None:
        noise = noise / np.sqrt(variance.relative().at((clean - low) / span))
    spectra = _spectra(noise)
    powers = spectra[..., 1:4].mean((0, 2))
    level = np.sqrt(max(powers[0], powers.mean()))
    gain = _AMPLIFIED if blurred else _gain(_spectra(clean), spectra)
    return np.array([*found.features, found.unit, level / span, span, gain, white], np.float32)


def _spectra(image: np.ndarray) -> np.ndarray:
    return block_spectra(some_patches(torch.from_numpy(image).float()[None], None, 16, 100))


def _gain(signal: np.ndarray, noise: np.ndarray) -> float:
    """In dB, of a Wiener filter that knows both spectra in each block."""
    signal, noise = signal[:, 0, 2:], noise[:, 0, 2:].mean(0) + 1e-12
    left = (signal * noise / (signal + noise)).mean(0) + 1e-14
    return float(10 * np.log10(noise @ RING_SHARES / (left @ RING_SHARES)))


def _compressed(image: np.ndarray, random: Generator) -> tuple[np.ndarray, float]:
    pixels = np.round(255 * image.clip(0, 1)).astype(np.uint8).transpose(1, 2, 0).squeeze()
    quality = int(100 - np.exp(random.uniform(np.log(2), np.log(90))))
    Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=quality)
    with Image.open(file) as saved:
        steps = np.reshape(saved.quantization[0], (8, 8))  # type: ignore[attr-defined]
        decoded = np.atleast_3d(np.asarray(saved)).transpose(2, 0, 1) / 255
    # Some files were JPEGs once, and no longer say so.
    return decoded, block_noise(steps, len(image)) if quality < 88 or random.random() < 0.6 else 0.0


def loss(reader: nn.Sequential, rows: Tensor) -> Tensor:
    """Too high a level takes detail away. Too low a one costs only what denoising could have
    gained, which amid texture is little, so in doubt the level is low."""
    unit, level, span, gain, white = rows[:, FEATURES:].T
    guess, odds = apply_reader(reader, rows).T
    miss = (unit * guess.exp() * span + _HARMLESS).log() - (level * span + _HARMLESS).log()
    cost = torch.where(miss > 0, 1, (0.25 + gain / 5).clamp_max(1))
    size = cost * F.smooth_l1_loss(miss, 0 * miss, reduction="none", beta=0.1)
    return size.mean() + 0.2 * F.binary_cross_entropy_with_logits(odds, white)


def fit(rows: Tensor, blurred: bool, steps: int) -> nn.Module:
    torch.manual_seed(0)
    optimizer = torch.optim.AdamW((reader := new_reader(blurred)).parameters(), weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 6e-3, total_steps=steps)
    for _ in range(steps):
        batch = rows[torch.randint(len(rows), (128,))]
        batch[:, :FEATURES] += 0.03 * torch.randn(len(batch), FEATURES)
        optimizer.zero_grad()
        loss(reader, batch).backward()
        optimizer.step()
        schedule.step()
    return reader


def simulate(folder: Path, blurred: bool) -> Tensor:
    data, random = Patches(folder, _SIDE), np.random.default_rng(0)
    examples = (example(data, random, blurred) for _ in range(_EXAMPLES[blurred]))
    return torch.from_numpy(np.stack([row for row in examples if row is not None]))


def save(reader: nn.Module, path: Path) -> None:
    write_tensors(path, reader.state_dict(), {"format": "grain", "version": 1})


if __name__ == "__main__":
    for known, name in READERS.items():
        save(fit(simulate(Path(sys.argv[1]), known), known, _STEPS[known]), Path(sys.argv[2], name))
