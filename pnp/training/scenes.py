"""Clean pictures of every kind, as H×W×3 between 0 and 1. Whatever is here is not noise."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw
from scipy import ndimage, signal

from pnp.training.chain import between, bodies, smooth
from pnp.training.generated import generate


def draw_scene(side: int, photographs: Sequence[Image.Image], random: Generator) -> np.ndarray:
    kind = random.random()
    if kind < 0.1:
        return thumbnails(side, photographs, random)
    if kind < 0.49:
        return photograph(side, photographs, random)
    if kind < 0.56:
        return crowded_stars(side, random)
    if kind < 0.64:
        return specimen(side, photographs, random)
    return texture(side, photographs, random) if kind < 0.84 else graphic(side, random)


def photograph(side: int, photographs: Sequence[Image.Image], random: Generator) -> np.ndarray:
    """Reduced, which hides its own grain; or enlarged, as soft as a camera's own pixels."""
    zoom = float(
        random.choice([1, between(0.3, 1, random), between(1, 4, random)], p=[0.25, 0.35, 0.4])
    )
    crops = [_crop(side, photographs, random, zoom) for _ in range(random.choice([1, 1, 3]))]
    busiest = max(crops, key=_busyness)
    aliased = zoom < 1 and random.random() < 0.3  # as one colour of a mosaic is
    method = Image.Resampling.NEAREST if aliased else Image.Resampling.LANCZOS
    planes = [band.convert("F").resize((side, side), method) for band in busiest.split()]
    x = np.rot90(np.dstack(list(map(np.asarray, planes))), int(random.integers(4)))
    x = x.clip(0, 255) / 255
    if (tone := random.random()) < 0.4:
        return random.uniform(0, 0.15) ** 1.5 + between(0.15, 0.9, random) * x
    return (x - x.min()) / (np.ptp(x) + 0.15) if tone < 0.5 else x


def thumbnails(side: int, photographs: Sequence[Image.Image], random: Generator) -> np.ndarray:
    """Much reduced, so that every pixel differs from the next."""
    count, method = int(random.integers(2, 5)), int(random.choice([0, 1, 3, 3]))
    each, zoom = -(-side // count), between(0.08, 0.35, random)
    small = [
        _crop(each, photographs, random, zoom).resize((each, each), method) for _ in range(count**2)
    ]
    rows = np.reshape(list(map(np.asarray, small)), (count, count, each, each, 3)).swapaxes(1, 2)
    return rows.reshape(count * each, -1, 3)[:side, :side] / 255


def _crop(
    side: int, photographs: Sequence[Image.Image], random: Generator, zoom: float
) -> Image.Image:
    whole = photographs[int(random.integers(len(photographs)))]
    span = min(round(side / zoom), *whole.size)
    left, top = random.integers(np.subtract(whole.size, span) + 1)
    return whole.crop((left, top, left + span, top + span))


def _busyness(crop: Image.Image) -> float:
    return float(np.quantile(abs(np.diff(np.asarray(crop)[::8, :, 1] / 1)), 0.3))


def specimen(side: int, photographs: Sequence[Image.Image], random: Generator) -> np.ndarray:
    """Light on dark, as microscopes and telescopes see it: points, threads and bodies."""
    light = np.zeros((side, side))
    if random.random() < 0.6:
        count = int(side**2 * between(3e-4, 0.03, random)) + 1
        light[tuple(random.integers(side, size=(2, count)))] = random.uniform(0.02, 1, count) ** -1
        light = smooth(light, between(0.3, 2.2, random))
        light *= between(0.1, 2, random) / light.max()
    elif random.random() < 0.5:
        light = generate(side, 1, random, "filaments")[0] - 0.04
    if not light.any() or random.random() < 0.4:
        inside = bodies((side, side), random) * photograph(side, photographs, random)[..., 1]
        light = light + between(0.1, 1, random) * inside
    return ((between(0.003, 0.3, random) + light)[..., None] * random.uniform(0.5, 1, 3)).clip(0, 1)


def crowded_stars(side: int, random: Generator) -> np.ndarray:
    """So many that they touch. Unlike photons, a few are far brighter than the rest."""
    clouds = smooth(random.standard_normal((side, side)), between(4, 20, random))
    density = between(0.03, 0.8, random) * np.exp(random.uniform(0, 0.8) * clouds / clouds.std())
    fluxes = random.uniform(1e-4, 1, (side, side)) ** -random.uniform(0.8, 1.6)
    light = smooth(fluxes * (random.random((side, side)) < density), between(0.3, 1.2, random))
    light *= between(0.3, 1.2, random) / np.quantile(light, 0.998)
    return ((between(0.003, 0.2, random) + light)[..., None] * random.uniform(0.7, 1, 3)).clip(0, 1)


def texture(side: int, photographs: Sequence[Image.Image], random: Generator) -> np.ndarray:
    """Strong and even all over. It may look like noise, but nothing lies beneath it."""
    if (kind := random.random()) < 0.2:
        return _fibres(side, random)
    if kind < 0.55:
        zoom = random.choice([1, between(0.35, 1, random)])
        crop = max((_crop(side, photographs, random, zoom) for _ in range(16)), key=_busyness)
        x = np.asarray(crop.resize((side, side))) / 255
        x = x - random.uniform(0, 0.9) * smooth(x, between(2, 8, random))
        x = (x - x.mean((0, 1))) * random.uniform(0.08, 0.2) / (x.std((0, 1)).mean() + 0.02)
        return (x + random.uniform(0.35, 0.6) + random.uniform(-0.1, 0.1, 3)).clip(0, 1)
    white = random.standard_normal((side, side))
    field = smooth(white, between(0.7, 2.5, random) * random.uniform(0.7, 1.4, 2))
    if kind < 0.7:  # detail at every scale
        field = np.sum(
            [smooth(white, w) * w ** random.uniform(0.6, 1.4) for w in (0.5, 1, 2, 4)], 0
        )
    field = [field, abs(field), np.tanh(3 * field / field.std())][random.choice([0, 0, 0, 1, 2])]
    field = (field - field.mean()) / field.std() * random.uniform(0.12, 0.3)
    return (random.uniform(0.35, 0.65, 3) + field[..., None] * random.uniform(0.7, 1, 3)).clip(0, 1)


def _fibres(side: int, random: Generator) -> np.ndarray:
    """Short strokes that cover one another, as in grass, fur, straw and gravel."""
    length, width = between(2, 30, random), int(random.integers(1, 6))
    count = min(int(6 * side**2 / (length * width + 8)), 2500)
    pen = ImageDraw.Draw(page := Image.new("L", (2 * side, 2 * side), int(random.integers(128))))
    starts, angles = (
        random.uniform(0, 2 * side, (count, 2)),
        random.uniform(0, 7) + random.normal(0, between(0.2, 3, random), count),
    )
    ends = starts + 2 * length * random.random((count, 1)) * np.c_[np.cos(angles), np.sin(angles)]
    for line, tone in zip(
        np.c_[starts, ends].tolist(), random.integers(256, size=count).tolist(), strict=True
    ):
        pen.line(line, tone, width)
    shading = 1 + random.uniform(0, 0.7) * smooth(random.standard_normal((side, side)), 0.7)
    grey = smooth(np.asarray(page.reduce(2)) / 255 * shading, random.uniform(0, 0.7))[..., None]
    grey = grey.clip(0, 1)
    return random.uniform(0, 0.2, 3) + grey * random.uniform(0.5, 0.8) * random.uniform(0.7, 1, 3)


def graphic(side: int, random: Generator) -> np.ndarray:
    """Print, drawings, charts, gratings, sprites, codes, dithering and label masks."""
    if (kind := random.random()) < 0.52:
        name = random.choice(
            ["text"] * 4 + ["line art", "line art", "dead leaves", "speckle", "field"]
        )
        larger = side if random.random() < 0.7 else int(side * random.uniform(1, 1.7))
        page = Image.fromarray(np.uint8(255 * generate(larger, 3, random, name).transpose(1, 2, 0)))
        x = np.asarray(page.resize((side, side), Image.Resampling.LANCZOS)) / 255
        return x if random.random() < 0.8 else 1.0 * (x > x.mean((0, 1)))
    palette = random.random(
        (random.choice([2, 2, 2, 3, 5, 8, 16, 40]), random.choice([1, 3, 3]))
    ) * np.ones(3)
    if kind < 0.6:
        rows, columns = np.mgrid[:side, :side] * random.choice(
            [0, 0.5, 1, random.random()], (2, 1, 1)
        )
        wave = np.sin(
            2 * np.pi * (rows + columns + 0.5) / random.choice([2, 3, 4, between(2, 20, random)])
        )
        wave = np.sign(wave) if random.random() < 0.5 else wave
        return palette[0] + (palette[1] - palette[0]) * (wave[..., None] + 1) / 2
    field = smooth(random.standard_normal((side, side)), random.choice([0, 0, 0.7, 1.5, 6]))
    index = np.digitize(field, np.quantile(field, np.sort(random.random(len(palette) - 1))))
    dot = random.choice([1, 1, 1, 2, 3, 4, 6])
    x = palette[index].repeat(dot, 0)[:side].repeat(dot, 1)[:, :side]
    if random.random() < 0.3:  # a sheet of sprites
        gaps = np.arange(side) % (pitch := random.integers(8, 33)) < random.integers(1, pitch // 2)
        x[gaps] = x[:, gaps] = palette[0]
    return x


def blur_kernel(random: Generator) -> np.ndarray:
    """A soft lens, a misfocus or a shake."""
    if (kind := random.random()) < 0.6:
        distance, size = np.hypot(*np.mgrid[-8:9, -8:9]), between(0.7, 3, random)
        taps = (
            np.exp(-((distance / size) ** 2) / 2)
            if kind < 0.4
            else (1.8 * size - distance).clip(0, 1)
        )
    else:
        angles = (
            random.choice([0, random.uniform(0, 7)])
            + random.normal(0, random.choice([0, 0.15]), 80).cumsum()
        )
        path = np.stack([np.cos(angles), np.sin(angles)]).cumsum(1) * random.uniform(4, 15) / 80
        taps = np.histogramdd(path.T - path.mean(1), 17, [(-8.5, 8.5)] * 2)[0]
    return taps / taps.sum()


def blurred(x: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Of the same size. The scene mirrors at its edges."""
    padded = np.pad(x, [(side // 2,) * 2 for side in kernel.shape] + [(0, 0)], "symmetric")
    return signal.fftconvolve(
        padded.astype(np.float32), kernel[..., None].astype(np.float32), "valid", (0, 1)
    )


def holes(side: int, random: Generator) -> np.ndarray:
    """Missing pixels: scattered, in scratches, or in patches."""
    if (kind := random.random()) < 0.5:
        return random.random((side, side)) < between(0.005, 0.8, random)
    if kind < 0.75:
        pen = ImageDraw.Draw(page := Image.new("1", (side, side)))
        for _ in range(random.integers(1, 9)):
            pen.line(random.integers(side, size=4).tolist(), 1, int(random.integers(1, 7)))
        return np.asarray(page)
    field = ndimage.gaussian_filter(random.standard_normal((side, side)), between(3, 20, random))
    return field > np.quantile(field, random.uniform(0.4, 0.95))
