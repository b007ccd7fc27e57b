"""Kernels given by a formula."""

from __future__ import annotations

import math
import re
from collections.abc import Callable

import numpy as np

from pnp.errors import InputError
from pnp.io.kernels.limits import MAX_SIDE, check_size
from pnp.io.source import Unusable
from pnp.io.values import parse_number


def make_shape(name: str, arguments: str) -> np.ndarray:
    """The taps of `name:arguments`, not yet normalised."""
    make, usage = SHAPES[name]
    parts = [arguments]
    if name == "motion":
        parts = re.split(";" if ";" in arguments else ",", arguments.strip().removesuffix("°"))
    try:
        numbers = [parse_number(part) for part in parts]
    except InputError:
        numbers = []
    if len(numbers) != usage.count(",") + 1 or numbers[0] <= 0:
        raise Unusable(f"expected {usage}, with a positive size in pixels")
    return make(*numbers)


def _offsets(reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Offsets down and across from the centre of a square of radius ceil(reach)."""
    radius = math.ceil(min(reach, MAX_SIDE))
    check_size((2 * radius + 1,))
    offsets = np.arange(-radius, radius + 1.0)
    return offsets[:, None], offsets[None]


def _gaussian(std: float) -> np.ndarray:
    down, across = _offsets(4 * std)
    return np.exp(-(down**2 + across**2) / (2 * max(std, 1e-3) ** 2))


def _disk(radius: float) -> np.ndarray:
    """Each pixel's area inside the circle: exact down a column, summed over thin columns."""
    radius = max(radius, 0.5)
    down, across = _offsets(radius - 0.5)
    slices = max(4, min(256, 4096 // across.size))
    taps = np.zeros((down.size, across.size))
    for shift in (np.arange(slices) + 0.5) / slices - 0.5:
        half = np.sqrt(np.maximum(radius**2 - (across + shift) ** 2, 0))
        taps += np.maximum(np.minimum(down + 0.5, half) - np.maximum(down - 0.5, -half), 0)
    return taps + taps.T


def _box(size: float) -> np.ndarray:
    if not size.is_integer():
        raise Unusable("expected box:SIZE with a whole number of pixels")
    check_size((int(size),))
    return np.ones((int(size), int(size)))


def _motion(length: float, degrees: float) -> np.ndarray:
    """A line one pixel wide whose sides and ends fade over one pixel."""
    length, angle = max(length, 1), math.radians(degrees % 180)
    cosine, sine = round(math.cos(angle), 15), round(math.sin(angle), 15)
    down, across = _offsets(length / 2 + 1)
    along, aside = across * cosine - down * sine, across * sine + down * cosine
    taps = np.clip(length / 2 + 0.5 - abs(along), 0, 1) * np.clip(1 - abs(aside), 0, 1)
    margin = int(np.argwhere(taps).min())
    return taps[margin : len(taps) - margin, margin : len(taps) - margin]


SHAPES: dict[str, tuple[Callable[..., np.ndarray], str]] = {
    "gaussian": (_gaussian, "gaussian:STD"),
    "disk": (_disk, "disk:RADIUS"),
    "box": (_box, "box:SIZE"),
    "motion": (_motion, "motion:LENGTH,DEGREES"),
}
USAGE = ", ".join(usage for _, usage in SHAPES.values())
