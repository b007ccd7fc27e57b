"""Train the noise reader, and the priors that take its description, on `chain.py`.

    python -m pnp.training.reader IMAGES FOLDER MINUTES PART...

The parts are `reader`, `colour` and `grey`. Each starts from its file in FOLDER if that exists, and
is written there. The reader learns the true description of the noise, and a prior alone is given
that. Together, the reader also learns from the priors' error, and they from its mistakes.
"""

from __future__ import annotations

import argparse
import itertools
import time
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from safetensors.torch import load_file, save_file
from torch import Tensor, nn

from pnp.estimation.levels import value_step
from pnp.io.images import find_images
from pnp.model.holes import fill_holes
from pnp.networks.cards import load_model
from pnp.networks.gradient import residual
from pnp.networks.reader import CELL, Hints, Reader, above_clean, describe, to_pixels
from pnp.networks.spectral import SpectralPrior
from pnp.training import scenes
from pnp.training.chain import Pair, between, degrade
from pnp.training.optimizer import Optimizer

_SIDE, _PRIOR_SIDE, _PRIOR_BATCH = 136, 64, 8
_PIXELS = 14 * 128**2  # of a step
_RATES = {"reader": 0.006, "colour": 0.002, "grey": 0.002}


class Batch(NamedTuple):
    """In units of the picture's contrast."""

    clean: Tensor
    noisy: Tensor
    known: Tensor
    hints: Hints


class Pool:
    """Recent pairs. Making one costs more than learning from it, so each is cut several times."""

    def __init__(
        self, photographs: Sequence[Image.Image], channels: int, random: Generator
    ) -> None:
        self._photographs, self._channels, self._random = photographs, channels, random
        self._pairs: deque[tuple[Pair, bool]] = deque(maxlen=1500)

    def draw(self, side: int, count: int) -> Batch:
        self._pairs.extend(self._pair() for _ in range(6 if self._pairs else 150))
        picks = self._random.integers(len(self._pairs), size=count)
        cuts = zip(*(self._cut(*self._pairs[index], side) for index in picks), strict=True)
        clean, noisy, known, hints = (torch.tensor(np.array(part, np.float32)) for part in cuts)
        clean, noisy, known = (x.permute(0, 3, 1, 2).contiguous() for x in (clean, noisy, known))
        return Batch(clean, noisy, known, Hints(*hints.T.contiguous()))

    def _pair(self) -> tuple[Pair, bool]:
        random = self._random
        scene = scenes.draw_scene(_SIDE, self._photographs, random)
        if blurred := random.random() < 0.24:
            scene = scenes.blurred(scene, scenes.blur_kernel(random))
        grey = self._channels == 1 or random.random() < 0.04
        pair = degrade(scene.mean(2, keepdims=True) if grey else scene, random)
        clean, noisy = (x.repeat(self._channels**grey, 2) for x in (pair.clean, pair.noisy))
        return Pair(clean, noisy, value_step(noisy), pair.blocks), blurred

    def _cut(self, pair: Pair, blurred: bool, side: int) -> tuple[np.ndarray, ...]:
        """A patch may be all of its picture, or a part of one that has far more contrast."""
        random = self._random
        if side <= 2 * CELL and random.random() < 0.35:  # so few pixels are mostly an icon
            pair = Pair(pair.clean, pair.clean, 1 / 255)
        (top, left), turns = random.integers(_SIDE - side + 1, size=2), int(random.integers(4))
        clean, noisy = (
            np.rot90(x[top : top + side, left : left + side], turns)
            for x in (pair.clean, pair.noisy)
        )
        low, high = np.quantile(noisy[:: 1 + (side > 48)], [0.002, 0.998])
        if (kind := random.random()) < 0.55 or high - low < 1e-4:
            low = low - max(low, 0) * random.random()
            high = max(high, random.uniform(0.6, 1)) * (
                between(1, 3000, random) if kind < 0.07 and not pair.blocks else 1
            )
        known = ~scenes.holes(side, random) if random.random() < 0.12 else np.ones((side, side))
        told = random.random() < (0.75 if blurred else 0.01)
        step = pair.step * (random.random() < 0.95)
        hints = np.array([told, step / (high - low), pair.blocks / (high - low)])
        return (clean - low) / (high - low), (noisy - low) / (high - low), known[..., None], hints


def step_loss(batch: Batch, reader: Reader | None, prior: SpectralPrior | None) -> Tensor:
    clean, noisy, known, hints = batch
    if reader is None:  # a description that was exact would tell the prior of the clean picture
        level, spectrum = describe(noisy - clean, torch.full((1, 1, 1, 1), -6.0))
        level = nn.functional.avg_pool2d(level, 3, 1, 1, count_include_pad=False).lerp(level, 0.4)
        level = level + 0.12 * torch.randn_like(level[..., :1, :1]) + 0.12 * torch.randn_like(level)
        sigma, spectrum, loss = (
            level.exp(),
            spectrum + 0.15 * torch.randn_like(spectrum),
            torch.zeros(()),
        )
    else:
        filled, holed = noisy.clone(), known.amin((1, 2, 3)) == 0
        if holed.any():
            filled[holed] = fill_holes(noisy[holed], known[holed])
        cells = reader.cells(filled, known, hints)
        level, spectrum = reader(cells, reader.context(cells))
        sigma, (true_level, true_spectrum) = (
            above_clean(level, cells.roughness),
            describe(noisy - clean, cells.roughness),
        )
        loss = (cells.known * _misreading(level, true_level, cells.roughness, hints.blurred)).mean()
        miss = (noisy != clean).flatten(1).any(1, keepdim=True) * (spectrum - true_spectrum)
        loss = loss + (1.2 * miss.abs() + 1.5 * miss.square()).mean()
    return loss if prior is None else loss + _error(prior, batch, sigma, spectrum)


def _misreading(level: Tensor, truth: Tensor, roughness: Tensor, blurred: Tensor) -> Tensor:
    """A little too low costs more than a little too high, as it does in the result. Taking a
    picture for noise costs much, and so does overlooking noise under a blur; overlooking it amid
    stronger detail costs little."""
    error, blurred = level - truth, blurred.view(-1, 1, 1, 1)
    overlooked = (2 * (truth - roughness)).exp().clamp(0.3, 1).lerp(error.new_tensor(2.0), blurred)
    gross = (2 - blurred) * (error - 0.5).relu() + overlooked * (-error - 0.5).relu()
    near = error.clamp(-0.5, 0.5)
    return 1.5 * near.abs() - 0.5 * near + gross


def _error(prior: SpectralPrior, batch: Batch, sigma: Tensor, spectrum: Tensor) -> Tensor:
    """The logarithm of the error after denoising over that before, where any of it is seen."""
    start = (batch.clean.shape[-1] - _PRIOR_SIDE) // 2
    middle = np.s_[..., start : start + _PRIOR_SIDE, start : start + _PRIOR_SIDE]
    clean, noisy, sigma = batch.clean[middle], batch.noisy[middle], to_pixels(sigma)[middle]
    scale = (noisy.var((2, 3)).mean(1) + batch.hints.step**2).clamp_min(1e-12)
    before = (noisy - clean).square().mean((1, 2, 3))
    at_stake = (before + sigma.detach().square().mean((1, 2, 3))) / scale > 1e-3
    picks = at_stake.int().argsort(descending=True, stable=True)[:_PRIOR_BATCH]
    network, gain = prior.for_spectrum(spectrum[picks])
    r, pullback = residual(network, noisy[picks].contiguous(), sigma[picks] * gain)
    after = ((noisy - clean)[picks] - pullback(r)).square().mean((1, 2, 3))
    unseen = (1e-3 * scale + 0.2 * batch.hints.step**2)[picks]
    ratio = ((after + unseen) / (before[picks] + unseen)).log()
    return (ratio + 0.5 * ratio.relu()).mean()


def load_photographs(folder: Path) -> list[Image.Image]:
    """A JPEG is reduced, so that its blocks are not learned as clean."""
    found = []
    for path in find_images(folder, recursive=True):
        with Image.open(path) as image:
            size = [round(side * (0.6 if image.format == "JPEG" else 1)) for side in image.size]
            if min(size) >= _SIDE:
                found.append(
                    image.convert("RGB").resize((size[0], size[1]), Image.Resampling.LANCZOS)
                )
    return found


def train(
    images: Path, folder: Path, minutes: float, parts: Sequence[str], rate: float = 1.0
) -> None:
    models: dict[str, nn.Module] = {
        part: Reader() if part == "reader" else SpectralPrior.untrained(load_model(part).network)
        for part in parts
    }
    files = {
        part: folder / f"{part if part == 'reader' else part + '-spectral'}.safetensors"
        for part in parts
    }
    for part, model in models.items():
        if files[part].exists():
            model.load_state_dict(load_file(files[part]))
    optimizers = {
        part: Optimizer(model.train().requires_grad_(), True, 0.01)
        for part, model in models.items()
    }
    random, photographs = np.random.default_rng(), load_photographs(images)
    pools = {"colour": Pool(photographs, 3, random), "grey": Pool(photographs, 1, random)}
    kinds = [
        kind
        for kind in ("colour", "grey", "colour", "grey", "colour")
        if kind in parts or "reader" in parts
    ]
    began, counts, losses = time.monotonic(), dict.fromkeys(parts, 0), []
    for step, kind in enumerate(itertools.cycle(kinds), 1):
        done = (time.monotonic() - began) / 60 / minutes
        # A prior's step costs twice the reader's, so beside the reader it takes every other.
        trained = {"reader", *([kind] if step % 2 or "reader" not in parts else [])} & set(parts)
        prior = models[kind] if kind in trained else None
        side = CELL * int(random.choice([4, 6, 8, 8] if prior else [1, 2, 2, 3, 4, 8, 8]))
        batch = pools[kind].draw(side, min(_PIXELS // side**2, 48))
        loss = step_loss(batch, models.get("reader"), prior)  # type: ignore[arg-type]
        loss.backward()
        for part in trained:
            if nn.utils.clip_grad_norm_(models[part].parameters(), 1.0).isfinite():
                pace = max(min(1, (counts[part] + 1) / 40, 1.5 * (1 - done)), 0)
                optimizers[part].step(counts[part], rate * pace * _RATES[part])
                counts[part] += 1
            models[part].zero_grad()
        losses.append(loss.item())
        if step % 250 == 0 or done >= 1:
            print(f"step {step}, {done:.0%}: {np.mean(losses[-250:]):.4f}", flush=True)
            for part, model in models.items():
                save_file(
                    {n: t.half().contiguous() for n, t in model.state_dict().items()}, files[part]
                )
        if done >= 1:
            return


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("minutes", type=float)
    parser.add_argument("parts", nargs="+", choices=list(_RATES))
    parser.add_argument("--rate", type=float, default=1.0, help="of the usual learning rate")
    torch.set_flush_denormal(True)
    train(**vars(parser.parse_args()))
