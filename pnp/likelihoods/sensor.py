"""Noise as cameras leave it, for `pnp degrade` and for training what reads it."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator
from scipy import ndimage

_BAYER = np.array([[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]], np.float32)
_TENT = np.array([0.5, 1, 0.5], np.float32)
_CROSS = np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]], np.float32) / 4


def camera_grain(shape: tuple[int, ...], random: Generator, varied: bool = False) -> np.ndarray:
    """C×H×W noise of variance 1 from a Bayer sensor, after white balance, demosaicing, a colour
    matrix, some smoothing and sharpening. The camera is a typical one, or any if `varied`."""

    def dial(low: float, high: float) -> float:
        return random.uniform(low, high) if varied else (low + high) / 2

    height, width = shape[-2:]
    sites = np.tile(_BAYER, (1, height // 2 + 1, width // 2 + 1))[:, :height, :width]
    balance = np.sqrt([dial(1, 2.4), 1, dial(1, 3)], dtype=np.float32)[:, None, None]
    mosaic = random.standard_normal((height, width), np.float32) * balance * sites
    green = ndimage.convolve(mosaic[1], _CROSS, mode="mirror")
    guide = dial(0, 1) * green  # better methods interpolate differences from green
    planes = mosaic - guide * sites
    for axis in (1, 2):
        planes = ndimage.convolve1d(planes, _TENT, axis, mode="mirror")
    planes += guide
    planes[1] = green
    luma = np.tensordot(np.array([0.3, 0.59, 0.11], np.float32), planes, 1)
    chroma = ndimage.gaussian_filter(planes - luma, dial(0.3, 2.6), axes=(1, 2)) * dial(0.2, 1.6)
    luma = ndimage.gaussian_filter(luma, dial(0.1, 0.9))
    luma += dial(0, 1) ** 2 * (luma - ndimage.gaussian_filter(luma, 1.2))
    noise = luma + chroma if shape[0] == 3 else np.broadcast_to(luma, shape)
    return noise / max(noise.std(), 1e-9)
