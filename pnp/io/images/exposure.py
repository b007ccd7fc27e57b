"""How much to brighten a camera raw, whose white is where the sensor saturates."""

from __future__ import annotations

import math

import numpy as np

from pnp.io.images.profiles import srgb_encoded

_SAMPLE = 1 << 14  # pixels


def display_stops(light: np.ndarray) -> float:
    """The stops that make C × H × W linear light, shown as sRGB, as bright as LibRaw's default.

    That lets 1% of the brightest channel clip, and applies the darker curve of BT.709.
    """
    step = math.isqrt(light[0].size // _SAMPLE) + 1
    light = np.nan_to_num(light[:, ::step, ::step]).clip(0, 1)
    scaled = (light / max(np.quantile(light, 0.99, (1, 2)).max(), 2**-12)).clip(0, 1)
    wanted = np.where(scaled < 0.018, 4.5 * scaled, 1.099 * scaled**0.45 - 0.099).mean()
    stops = np.linspace(0, 12, 49)
    means = [srgb_encoded((light * 2**stop).clip(0, 1)).mean() for stop in stops]
    return round(float(np.interp(wanted, means, stops, right=0)), 1)
