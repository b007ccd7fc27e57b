"""Train the network that reads a small picture's sharpness.

    python -m pnp.training.sharpness IMAGES FILE

Each scene is reduced in some way, and perhaps sharpened. The label is the amount of unsharp masking
whose removal brings it nearest to a bicubic reduction, which is what `--scale` assumes. A FILE that
exists is trained on, at a lower rate.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from safetensors.torch import load_file, save_file

from pnp.estimation.halos import unsharpened
from pnp.networks.sharpness import Sharpness
from pnp.training import scenes
from pnp.training.chain import between, degrade, smooth
from pnp.training.optimizer import Optimizer
from pnp.training.reader import load_photographs

_SIDE, _BATCH, _RATE, _LEAN = 44, 32, 0.01, 0.45
_AMOUNTS = (0, 0.1, 0.2, 0.35, 0.5, 0.7, 1, 1.4)
_METHODS = {"BICUBIC": 0.45, "LANCZOS": 0.12, "BILINEAR": 0.08, "BOX": 0.12, "NEAREST": 0.23}


def example(photographs: Sequence[Image.Image], random: Generator) -> tuple[np.ndarray, float]:
    draw = scenes.photograph if random.random() < 0.7 else scenes.draw_scene
    method = random.choice(list(_METHODS), p=list(_METHODS.values()))
    scale = 3 if method == "NEAREST" else random.integers(2, 5)  # or its samples lie off centre
    large = Image.fromarray(draw(_SIDE * int(scale), photographs, random).mean(2).astype("float32"))
    ideal, small = (
        np.array(large.resize((_SIDE, _SIDE), Image.Resampling[name]))
        for name in ("BICUBIC", method)
    )
    if random.random() < 0.25:
        small += random.uniform(0.3, 1.5) * (small - smooth(small, between(0.6, 1.6, random)))
    costs = [(unsharpened(torch.from_numpy(small), a).numpy() - ideal).var() for a in _AMOUNTS]
    if random.random() < 0.5:
        small = degrade(small.clip(0, 1)[..., None], random, edits=False).noisy[..., 0]
    return small, _AMOUNTS[int(np.argmin(costs))]


def train(images: Path, file: Path, examples: int, steps: int) -> None:
    random, photographs = np.random.default_rng(), load_photographs(images)
    drawn = zip(*(example(photographs, random) for _ in range(examples)), strict=True)
    pictures, labels = (torch.tensor(np.array(part, np.float32)) for part in drawn)
    optimizer = Optimizer(network := Sharpness(), True, 0.01)
    if resumed := file.exists():
        network.load_state_dict(load_file(file))
    for step in range(steps):
        picks = torch.randint(examples, (_BATCH,))
        batch = pictures[picks, None].rot90(step % 4, (2, 3)) * (-1) ** (step // 4)
        answers, wanted = network(batch), labels[picks]
        # Too little makes a result worse than bicubic, and too much only costs a part of its gain.
        error = (answers - wanted).where(wanted > 0, answers.relu())
        (error.abs() - _LEAN * error).mean().backward()
        optimizer.step(step, _RATE / (1 + 4 * resumed) * min((step + 1) / 50, 1 - step / steps))
        network.zero_grad()
    save_file({name: t.half().contiguous() for name, t in network.state_dict().items()}, file)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path)
    parser.add_argument("file", type=Path)
    parser.add_argument("--examples", type=int, default=25_000)
    parser.add_argument("--steps", type=int, default=15_000)
    torch.set_flush_denormal(True)
    train(**vars(parser.parse_args()))
