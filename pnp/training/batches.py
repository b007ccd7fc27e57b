"""What a training step is shown. It follows from the seed and the step's index alone."""

from __future__ import annotations

import itertools
import os
import signal
import sys
from collections import abc
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from pnp.training.artefacts import add_artefacts
from pnp.training.data import Patches
from pnp.training.generated import generate
from pnp.training.noisy import recorrupted
from pnp.training.recipe import Recipe

_SHARES = {"generated": 0.1, "artefacts": 0.25, "quieter": 0.125}
_GREY = 0.06  # of a colour model's patches, as black-and-white photographs have grey noise
_LOUDEST_QUIET = 0.85  # of σ
_MOST_WORKERS = 16


class Batch(NamedTuple):
    """D(noisy, σ) is to give `target`. The first `quiet` patches have less noise than σ, and their
    `target` has the rest added: D is to give what it makes of that."""

    noisy: Tensor
    sigma: Tensor
    target: Tensor
    quiet: int


@dataclass(frozen=True)
class Batches(Dataset[Batch]):
    """Each step's batch, or one process's `share` of it. Unless `mixed`, or the recipe says
    otherwise, these are photographs with white noise."""

    recipe: Recipe
    data: Patches
    channels: int
    mixed: bool
    share: slice

    def __getitem__(self, index: int) -> Batch:
        recipe, count = self.recipe, self.recipe.batch
        random = np.random.default_rng([recipe.seed, index])
        strata = (np.arange(count) + random.random(count)) / count
        spread = (recipe.sigma_max - recipe.sigma_min) * strata ** (1.5 if recipe.balanced else 1)
        sigmas = (recipe.sigma_min + spread).tolist()
        roles = (random.permutation(count) + random.random()) / count
        mine = sorted(range(count)[self.share], key=roles.__getitem__)
        pairs = [
            self._pair(sigmas[i], roles[i], np.random.default_rng([recipe.seed, index, i + 1]))
            for i in mine
        ]
        noisy, sigma, target = (
            torch.from_numpy(np.array(part, np.float32)) for part in zip(*pairs, strict=True)
        )
        quiet = int((roles[mine] < self._share_of("quieter")).sum())
        return Batch(noisy, sigma.view(-1, 1, 1, 1), target, quiet)

    def _share_of(self, kind: str) -> float:
        given = getattr(self.recipe, kind)
        return _SHARES[kind] * self.mixed if given is None else given

    def _pair(
        self, sigma: float, role: float, random: Generator
    ) -> tuple[np.ndarray, float, np.ndarray]:
        if drawn := random.random() < self._share_of("generated"):
            clean = generate(self.recipe.patch, self.channels, random)
        else:
            clean = self.data.draw(1, self.channels, random)[0].numpy()

        def noise(size: float, channels: int = self.channels) -> np.ndarray:
            return size * random.standard_normal((channels, *clean.shape[1:]), np.float32)

        if self.recipe.noise and not drawn:
            noisy, target = recorrupted(clean, noise(1), self.recipe.noise, sigma)
            return noisy, sigma, target
        if role < self._share_of("quieter"):
            part = random.uniform(0, _LOUDEST_QUIET)
            noisy = clean + noise(part * sigma)
            return noisy, sigma, noisy + noise((1 - part**2) ** 0.5 * sigma)
        if role > 1 - self._share_of("artefacts"):
            return *add_artefacts(clean, sigma, random), clean
        if self.mixed and self.channels == 3 and random.random() < _GREY:
            clean[:] = clean.mean(0)
            return clean + noise(sigma / 3**0.5, 1), sigma, clean
        return clean + noise(sigma), sigma, clean


def stream(batches: Batches, first: int, device: torch.device) -> abc.Generator[Batch, None, None]:
    """The batches from step `first` on, on the device. Workers draw them ahead of a GPU."""
    workers = batches.recipe.workers if sys.platform == "linux" else 0  # a fork shares the images
    if workers is None:
        cores = len(os.sched_getaffinity(0)) // int(os.environ.get("LOCAL_WORLD_SIZE") or 1)
        workers = min(max(cores - 1, 0), _MOST_WORKERS) if device.type == "cuda" else 0
    loader = DataLoader(
        batches,
        batch_size=None,
        sampler=itertools.count(first),
        num_workers=workers,
        pin_memory=device.type == "cuda",
        worker_init_fn=_ignore_signals,
        multiprocessing_context="fork" if workers else None,
        generator=torch.Generator(),
    )
    for *tensors, quiet in loader:
        noisy, sigma, target = (t.to(device, non_blocking=t.is_pinned()) for t in tensors)
        yield Batch(noisy, sigma, target, quiet)


def _ignore_signals(worker: int) -> None:
    """Ctrl-C reaches the workers too, but the run must finish its step and save."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
