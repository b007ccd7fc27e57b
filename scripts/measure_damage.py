"""Measure `--mask auto` on damage that shares no code with the training's, and on clean pictures.

python scripts/measure_damage.py CLEAN_FOLDER COUNT SIDE
"""

from __future__ import annotations

import io
import sys
from pathlib import Path

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import ndimage, spatial

import pnp
from pnp.io.images import find_images

KINDS = ("specks", "fibres", "tramlines", "crazing", "hot pixels")


def opacity(kind: str, shape: tuple[int, ...], random: Generator) -> np.ndarray:
    """Made from random fields and distances, where the training draws with a pen."""

    def field(width: float) -> np.ndarray:
        values = ndimage.gaussian_filter(random.standard_normal(shape), width)
        return (values - values.mean()) / values.std()

    grid = np.indices(shape).transpose(1, 2, 0)
    if kind == "specks":  # the peaks of a field
        return (6 * (field(random.uniform(1.5, 3)) + 0.2 * field(0.8) - 2.6)).clip(0, 1)
    if kind == "fibres":  # parts of its contours
        height = field(14)
        distance = abs(height) / (np.hypot(*np.gradient(height)) + 1e-9)
        return np.exp(-((distance / random.uniform(0.6, 1.3)) ** 2)) * (field(16) > 0.7)
    if kind == "tramlines":
        across = grid[..., 1] + random.normal(0, 0.1) * grid[..., 0] + 0.5 * field(30)
        distance = abs(across[..., None] - random.uniform(0, shape[1], 4)).min(2)
        return (random.uniform(0.9, 1.8) - distance).clip(0, 1) * (0.8 + 0.2 * field(4)).clip(0, 1)
    if kind == "crazing":  # the borders of warped Voronoi cells
        warped = grid + np.dstack([3 * field(12) + 0.5 * field(1.5) for _ in range(2)])
        near = spatial.KDTree(random.random((6, 2)) * shape).query(warped, 2)[0]
        return (random.uniform(1, 2) + 0.4 * field(5) - np.diff(near)[..., 0] / 2).clip(0, 1)
    return 1.0 * (random.random(shape) < 0.002)


def damaged(clean: np.ndarray, kind: str, random: Generator) -> np.ndarray:
    """Light is added as by a screen, or absorbed. A third of the pictures are saved as JPEGs."""
    cover = random.uniform(0.6, 1) * opacity(kind, clean.shape[:2], random)[..., None]
    light = kind == "hot pixels" or random.random() < 0.6
    image = np.uint8(np.round(clean + cover * (255 * light - clean.astype(float))))
    if random.random() < 1 / 3:
        Image.fromarray(image).save(file := io.BytesIO(), "JPEG", quality=92)
        return np.asarray(Image.open(file))
    return np.asarray(image)


def psnr(image: np.ndarray, clean: np.ndarray) -> float:
    """At most 60 dB, which stands for no change."""
    return float(-10 * np.log10(max(np.mean((image / 255 - clean / 255) ** 2), 1e-6)))


def main(folder: Path, count: int, side: int) -> None:
    """The gains are on the middle `side` pixels. With `noise=0`, only the mask is measured."""
    random, gains, kept = np.random.default_rng(0), {kind: list[float]() for kind in KINDS}, []
    for index, path in enumerate(find_images(folder)[:count]):
        whole, kind = np.asarray(Image.open(path).convert("RGB")), KINDS[index % len(KINDS)]
        top, left = (max(size - side, 0) // 2 for size in whole.shape[:2])
        clean = whole[top : top + side, left : left + side]
        seen = damaged(clean, kind, random)
        mended = pnp.restore(seen, mask="auto", noise=0).image
        gains[kind].append(psnr(mended, clean) - psnr(seen, clean))
        kept.append(psnr(pnp.restore(whole, mask="auto", noise=0).image, whole))
        print(f"{path.name}: {kind} {gains[kind][-1]:+.1f} dB, clean {kept[-1]:.1f}", flush=True)
    for kind, own in (gains | {"all": [gain for row in gains.values() for gain in row]}).items():
        print(f"{kind}: mean gain {np.mean(own):.1f} dB, least {np.min(own):.1f}")
    print(f"clean: median {np.median(kept):.1f} dB, least {np.min(kept):.1f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))
