"""Patches of what photographs seldom hold: text, line art, discs, speckle, stars and filaments."""

from __future__ import annotations

import functools
import string
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

_FONTS = ("DejaVuSans", "DejaVuSerif", "DejaVuSansMono", "DejaVuSans-Bold", "STIXGeneral", "cmr10")
_LETTERS = list(3 * string.ascii_lowercase + string.ascii_uppercase + string.digits + 20 * " ")


def generate(side: int, channels: int, random: Generator, kind: str | None = None) -> np.ndarray:
    """A C×side×side patch of this kind or any, between 0 and 1."""
    draw = KINDS[kind or list(KINDS)[random.integers(len(KINDS))]]
    patch = draw(side, random).clip(0, 1)
    return (patch if channels == 3 else patch.mean(0, keepdims=True)).astype(np.float32)


def _text(side: int, random: Generator) -> np.ndarray:
    height, name = int(random.integers(9, 30)), _FONTS[random.integers(len(_FONTS))]
    page = Image.new("L", (side, side))
    for top in range(-int(random.integers(height)), side, int(height * random.uniform(1.1, 1.6))):
        words = "".join(random.choice(_LETTERS, 3 * side // height))
        ImageDraw.Draw(page).text(
            (-random.uniform(0, height), top), words, 255, _font(name, height)
        )
    return _inked(np.asarray(page) / 255, random)


def _line_art(side: int, random: Generator) -> np.ndarray:
    """Half of these have hard one-pixel lines, and the others smooth ones."""
    zoom = int(random.choice([1, 3]))
    pen = ImageDraw.Draw(page := Image.new("L", (zoom * side, zoom * side)))
    for _ in range(random.integers(3, 25)):
        (left, right), (top, bottom) = np.sort(random.uniform(-0.3, 1.3, (2, 2)) * zoom * side)
        width, kind = int(random.integers(1, 2 * zoom + 1)), random.integers(3)
        if kind == 0:
            pen.line((left, top, right, bottom), 255, width)
        else:
            shape = pen.ellipse if kind == 1 else pen.rectangle
            shape((left, top, right, bottom), None, 255, width)
    return _inked(np.rot90(np.asarray(page.reduce(zoom)), int(random.integers(4))) / 255, random)


def _dead_leaves(side: int, random: Generator) -> np.ndarray:
    """Discs that cover one another, with radii of density 1/r³, which looks alike at any zoom."""
    pen = ImageDraw.Draw(page := Image.new("RGB", (2 * side, 2 * side), (128, 128, 128)))
    count = side**2 // 12
    radii = random.uniform(3, 12) / np.sqrt(random.uniform(0.005, 1, count))
    colours = random.normal(128, 45, (count, 1)) + random.normal(0, 15, (count, 3))
    places = random.uniform(0, 2 * side, (count, 2))
    for (x, y), r, colour in zip(places, radii, colours.clip(0, 255).astype(int), strict=True):
        pen.ellipse((x - r, y - r, x + r, y + r), tuple(colour))
    return np.asarray(page.reduce(2)).transpose(2, 0, 1) / 255


def _speckle(side: int, random: Generator) -> np.ndarray:
    """Black and white dots in a part of a smooth field, or all over it."""
    dots = random.random((random.choice([1, 3]), side, side)) < random.uniform(0.2, 0.8)
    inside = _smooth(side, 3, random) > random.uniform(-2, 0.5)
    return np.where(inside, dots, _field(side, random))


def _field(side: int, random: Generator) -> np.ndarray:
    """Flat, or gently shaded."""
    shading = _smooth(side, int(random.integers(2, 4)), random) * random.choice([0, 0.01, 0.05])
    return random.uniform(0.1, 0.9, (3, 1, 1)) + shading


def _stars(side: int, random: Generator) -> np.ndarray:
    sky, count = np.zeros((side, side)), int(side**2 * random.uniform(0.001, 0.015)) + 1
    sky[tuple(random.integers(side, size=(2, count)))] = 0.2 / random.uniform(0.02, 1, count)
    return _glowing(ndimage.gaussian_filter(sky, random.uniform(0.5, 2)), random)


def _filaments(side: int, random: Generator) -> np.ndarray:
    light = np.zeros((side, side))
    for _ in range(random.integers(2, 20)):
        angles = random.uniform(0, 2 * np.pi) + random.normal(0, 0.02, 6 * side).cumsum()
        path = np.stack([np.cos(angles), np.sin(angles)]).cumsum(1) / 4
        path += random.uniform(0, side, (2, 1)) - path[:, 3 * side, None]
        light += random.uniform(0.05, 0.4) * np.histogramdd(path.T, side, [(0, side)] * 2)[0]
    return _glowing(ndimage.gaussian_filter(light, random.uniform(0.7, 2)), random)


KINDS: dict[str, Callable[[int, Generator], np.ndarray]] = {
    "text": _text,
    "line art": _line_art,
    "dead leaves": _dead_leaves,
    "speckle": _speckle,
    "field": _field,
    "stars": _stars,
    "filaments": _filaments,
}


def _inked(ink: np.ndarray, random: Generator) -> np.ndarray:
    """Mostly dark on light."""
    dark, light = random.uniform(0, 0.3, (3, 1, 1)), random.uniform(0.7, 1, (3, 1, 1))
    if random.random() < 0.5:
        dark, light = np.full((3, 1, 1), dark[0]), np.full((3, 1, 1), light[0])
    return light + (dark - light) * (ink if random.random() < 0.75 else 1 - ink)


def _glowing(light: np.ndarray, random: Generator) -> np.ndarray:
    haze = 0.1 + random.uniform(0, 0.03) * _smooth(len(light), 4, random)
    return (light + haze) * random.uniform(0.4, 1, (3, 1, 1))


def _smooth(side: int, knots: int, random: Generator) -> np.ndarray:
    coarse = Image.fromarray(random.standard_normal((knots, knots), np.float32))
    return np.asarray(coarse.resize((side, side), Image.Resampling.BICUBIC))


@functools.cache
def _font(name: str, height: int) -> ImageFont.FreeTypeFont:
    """One of the fonts that come with matplotlib, which is slow to import."""
    spec = find_spec("matplotlib")
    assert spec is not None and spec.origin is not None
    return ImageFont.truetype(Path(spec.origin).parent / f"mpl-data/fonts/ttf/{name}.ttf", height)
