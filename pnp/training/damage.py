"""Train the network of `--mask auto` on generated damage. When it misses a kind, widen that here.

python -m pnp.training.damage IMAGES FILE MINUTES [MINUTES_DONE]
"""

from __future__ import annotations

import itertools
import sys
import time
from collections import deque
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from PIL import Image, ImageDraw
from safetensors.torch import load_file, save_file

from pnp.networks.damage import DamageNet
from pnp.training import scenes
from pnp.training.chain import between, degrade, smooth
from pnp.training.generated import generate
from pnp.training.optimizer import Optimizer
from pnp.training.reader import load_photographs

_SIDE, _PATCH, _BATCH, _FRESH, _RATE = 112, 64, 12, 2, 0.004
_KINDS = ("dust", "dust", "hair", "scratch", "crack", "crack", "pixels")


def _field(width: float, random: Generator) -> np.ndarray:
    """Random, of variance near 1, and smooth over about this many pixels."""
    knots = random.standard_normal((int(_SIDE / width) + 2,) * 2, np.float32)
    return np.asarray(Image.fromarray(knots).resize((_SIDE, _SIDE), Image.Resampling.BICUBIC))


def _path(kind: str, start: np.ndarray, angle: float, random: Generator) -> np.ndarray:
    """Points two pixels apart. A hair curls, a scratch runs on, and a crack zigzags."""
    count = int(between(6, 70, random) if kind == "hair" else between(15, 130, random))
    turns = random.standard_normal(count)
    if kind == "hair":
        turns = (random.normal(0, 0.06) + between(0.004, 0.04, random) * turns.cumsum()).cumsum()
    elif kind == "scratch":
        turns = random.choice([0, 0.003, 0.015]) * (turns + random.normal()).cumsum()
    else:
        kinks = random.normal(0, between(0.05, 0.7, random), count).repeat(random.integers(1, 6))
        turns = between(0.01, 0.15, random) * turns.cumsum() + kinks[:count]
    points = 2 * np.c_[np.cos(angle + turns), np.sin(angle + turns)].cumsum(0)
    return start + points - points[count // 2 * (random.random() < 0.7)]


def _cover(kind: str, random: Generator) -> np.ndarray:
    """How much of each pixel some marks of one kind hide."""
    if kind == "pixels":
        hot = 1.0 * (random.random((_SIDE, _SIDE)) < between(5e-4, 0.01, random))
        return (smooth(hot, random.choice([0, 0, 0.5])) * random.uniform(1, 2)).clip(0, 1)
    pen = ImageDraw.Draw(page := Image.new("L", (3 * _SIDE, 3 * _SIDE)))
    angle, start = random.choice([0, np.pi / 2, *random.uniform(0, 7, 3)]), random.random(2) * _SIDE
    size = between(0.9, 7, random) if kind in ("dust", "crack") else between(0.7, 3.5, random)
    for _ in range(
        int(between(8, 130, random) / size if kind == "dust" else between(2, 8, random))
    ):
        ink, width = int(random.uniform(170, 320)), size * between(0.45, 1.3, random)
        if kind == "dust":
            turn, rough = np.linspace(0, 2 * np.pi, 12)[1:], random.uniform(0.05, 0.45)
            rim = np.c_[np.cos(turn), np.sin(turn)] * random.lognormal(0, rough, (11, 1))
            rim = width * rim @ (np.eye(2) + random.normal(0, 0.25, (2, 2)))
            pen.polygon((3 * (random.random(2) * _SIDE + rim)).ravel().tolist(), min(ink, 255))
            continue
        path = _path(kind, start, angle, random)
        swell = _field(random.uniform(2, 15), random)[0] * (0.45 if kind == "crack" else 0.12)
        for index, own in zip(range(len(path) - 2), width * np.exp(swell), strict=False):
            pen.line((3 * path[index : index + 3]).ravel().tolist(), min(ink, 255), round(3 * own))
        branches = kind == "crack" and random.random() < 0.6
        start = random.choice(path).clip(0, _SIDE) if branches else random.random(2) * _SIDE
        angle += random.normal(0, 0.03 if kind == "scratch" and random.random() < 0.6 else 1.5)
    cover = np.asarray(page.reduce(3)) / np.float32(255)
    if kind != "hair" and random.random() < 0.5:  # ragged
        cover = (smooth(cover, 0.8) * (1.5 + 0.5 * _field(2, random)) - 0.15).clip(0, 1)
    if kind == "crack" and random.random() < 0.35:  # the surface has flaked off beside it
        flakes = smooth(cover, 3) * np.exp(0.6 * _field(12, random) + 0.2 * _field(2, random))
        cover = np.maximum(cover, (12 * (flakes - random.uniform(0.2, 0.45))).clip(0, 1))
    fading = random.uniform(0, 0.45) * (kind != "dust") * _field(between(2, 30, random), random)
    return cover * (1 + fading).clip(0, 1)


def _example(photographs: Sequence[Image.Image], random: Generator) -> np.ndarray:
    """5×H×W: a picture's colours, where it is damaged, and what a mistake there costs."""
    draw = scenes.photograph if random.random() < 0.78 else scenes.draw_scene
    clean = draw(_SIDE, photographs, random).astype(np.float32)
    if random.random() < 0.05:  # a caption
        ink = generate(_SIDE, 1, random, "text")[0, ..., None]
        ink = abs(ink - np.median(ink)) * (np.arange(_SIDE) < random.integers(_SIDE))[:, None, None]
        clean += ink / (ink.max() + 1e-6) * (random.integers(2) - clean)
    elif random.random() < 0.04:  # ribs, railings or a net
        ramp = np.tensordot(random.normal(0, 0.35, 2), np.indices((_SIDE, _SIDE)), 1)
        ribs = np.sin(ramp / 2 + random.random() * _field(50, random)) ** (
            2 * random.integers(1, 20)
        )
        ribs = np.maximum(ribs, np.rot90(ribs) * (random.random() < 0.3))[..., None]
        clean += random.uniform(0.4, 1) * ribs * (random.integers(2) - clean)
    elif random.random() < 0.09:  # stars or lamps, which are round and of every brightness
        count = int(between(8, 400, random))
        points = np.zeros_like(clean)
        colours = 1 - random.choice([0.15, 0.7]) * random.random((count, 3))
        places = tuple(random.integers(_SIDE, size=(2, count)))
        points[places] = colours / random.uniform(0.01, 1, (count, 1))
        light = smooth(points, width := between(0.6, 2, random)) + smooth(points, 3 * width) / 2
        clean = (between(0.02, 0.5, random) * clean + width**2 * light).clip(0, 1)
    if old := random.random() < 0.35:  # a toned print
        clean = clean.mean(2, keepdims=True) ** (1 + random.uniform(-0.1, 0.3) * np.r_[-1, 0, 1.3])
    damaged, covered = clean, np.zeros((_SIDE, _SIDE))
    for kind in random.choice(_KINDS, random.choice(4, p=[0.22, 0.26, 0.26, 0.26])):
        cover, light = _cover(kind, random), random.random() < (0.7 if kind == "crack" else 0.5)
        tone = abs(light - 0.3 * random.random() ** 2) + random.uniform(0, 0.05) * np.r_[1, 0, -2]
        if random.random() < (0.4 if kind == "pixels" else 0.06):
            tone = random.permutation([1, random.random(), 0.3 * random.random()])
        if kind == "crack" and random.random() < 0.4:  # the lifted edge casts a shadow
            shadow = np.roll(cover, random.integers(-2, 3, 2), (0, 1))
            damaged = damaged * (1 - random.uniform(0, 0.5) * shadow[..., None])
            covered = np.maximum(covered, shadow)
        tone = tone + random.uniform(0, 0.07) * _field(between(1, 6, random), random)[..., None]
        damaged = damaged + min(random.uniform(0.4, 1.5), 1) * cover[..., None] * (tone - damaged)
        covered = np.maximum(covered, cover)
    layers = np.dstack([damaged, abs(damaged - clean).mean(2), covered]).astype(np.float32)
    layers = smooth(layers, random.uniform(0.3, 1.1) * (random.random() < 0.45 + 0.3 * old))
    seen = layers[..., :3].mean(2, keepdims=True) if random.random() < 0.2 else layers[..., :3]
    if (share := random.uniform(-1.3, 1.3)) > 0:  # of the noise
        seen = seen + min(share, 1) * (degrade(seen, random, edits=False).noisy - seen)
    low, high = np.quantile(seen[::2, ::2], [0.002, 0.998])
    slack = random.random(2) ** 0.5 * (random.random() < 0.8)  # the rest of the picture has more
    low, high = low - slack[0] * max(low, 0), high + slack[1] * max(1 - high, 0) + 1e-3
    seen, marked = (seen - low) / (high - low), layers[..., 4] > 0.2
    near = smooth(1.0 * marked, 1.3)  # a thin mark has few pixels, so each counts for more
    missed = (layers[..., 3] / (high - low) / 0.12).clip(0, 2) / (near + 0.1)
    lost = 0.6 + (abs(seen - smooth(seen, 2)).mean(2) / 0.08).clip(0, 3)
    cost = np.where(marked, missed, np.where(near > 0.15, 0.4, lost))
    return np.dstack([seen * np.ones(3), marked, cost]).transpose(2, 0, 1).astype(np.float16)


def _patch(example: np.ndarray, random: Generator) -> np.ndarray:
    top, left = random.integers(_SIDE - _PATCH + 1, size=2)
    patch = example[:, top : top + _PATCH, left : left + _PATCH]
    return np.rot90(patch[:, :: random.choice([-1, 1])], int(random.integers(4)), (1, 2))


@torch.no_grad()
def _lookalikes(network: DamageNet, photograph: Image.Image) -> list[Image.Image]:
    """The parts of a clean photograph that the network most takes for damage."""
    y = torch.tensor(np.asarray(photograph)).permute(2, 0, 1)[None] / 255
    alarm = (network(y[..., : y.shape[2] // 32 * 32, : y.shape[3] // 32 * 32]) - 1).relu()
    cells = F.avg_pool2d(alarm, 32)[0, 0].numpy()
    worst = np.argwhere(cells > max(np.sort(cells, None)[-5], 0.01))[:, ::-1]
    corners = (32 * worst + 16 - _SIDE // 2).clip(0, np.subtract(photograph.size, _SIDE))
    return [photograph.crop((x, y, x + _SIDE, y + _SIDE)) for x, y in corners]


def train(images: Path, file: Path, minutes: float, done: float = 0.0) -> None:
    """For these minutes of processor time, of which the weights in `file` have had `done`. A
    resumed run dwells on what those weights get wrong in the clean photographs."""
    network, random, photographs = DamageNet(), np.random.default_rng(), load_photographs(images)
    if done:
        network.load_state_dict(load_file(file))
        photographs += [part for whole in photographs for part in _lookalikes(network, whole)]
    optimizer, began = Optimizer(network, True, 0.02), time.process_time() - 60 * done
    recent, losses = deque((_example(photographs, random) for _ in range(200)), 3000), []
    for step in itertools.count():
        left = 1 - (time.process_time() - began) / 60 / minutes
        recent.extend(_example(photographs, random) for _ in range(_FRESH))
        picks = (recent[index] for index in random.integers(len(recent), size=_BATCH))
        batch = torch.from_numpy(np.stack([_patch(pick, random) for pick in picks])).float()
        seen, marked, cost = batch.split((3, 1, 1), 1)
        loss = F.binary_cross_entropy_with_logits(network(seen), marked, cost)
        network.zero_grad()
        (10 * loss).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step(step, _RATE * max(min((step + 1) / 50, 1, 1.3 * left), 0))
        losses.append(loss.item())
        if step % 250 == 0 or left <= 0:
            print(f"{minutes * (1 - left):.1f} minutes: {np.mean(losses[-250:]):.4f}", flush=True)
            save_file({name: t.half() for name, t in network.state_dict().items()}, file)
        if left <= 0:
            return


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    train(Path(sys.argv[1]), Path(sys.argv[2]), *map(float, sys.argv[3:]))
