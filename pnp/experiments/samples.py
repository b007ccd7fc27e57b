"""Test images that are drawn here, so that no file is needed."""

from __future__ import annotations

import textwrap

import numpy as np
import torch
from matplotlib import font_manager
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor


def page(text: str, shape: tuple[int, int], size: int) -> Tensor:
    """Black DejaVu Sans Mono of `size` pixels on white, without grey edges, as 1×1×H×W."""
    font = ImageFont.truetype(font_manager.findfont("DejaVu Sans Mono"), size)
    margin, sheet = size // 2, Image.new("1", shape[::-1], 1)
    letters = max(int((shape[1] - 2 * margin) / font.getlength("m")), 1)
    lines = textwrap.wrap(text, letters)[: int((shape[0] - 2 * margin) / (1.2 * size))]
    for index, line in enumerate(lines):
        ImageDraw.Draw(sheet).text((margin, margin + 1.2 * size * index), line, 0, font)
    return torch.from_numpy(np.array(sheet, np.float32))[None, None]


def tiles(side: int, period: int, seed: int = 0) -> Tensor:
    """One random tile of coloured patches, repeated under uneven light, as 1×3×H×W."""
    random = np.random.default_rng(seed)
    seeds, colours = random.uniform(0, period, (8, 2)), random.uniform(0.1, 0.9, (8, 3))
    places = np.indices((side, side)).transpose(1, 2, 0)
    offsets = (places[:, :, None] - seeds + period / 2) % period - period / 2
    light = 0.85 + 0.15 * np.cos(places.sum(-1, keepdims=True) * 2 / side)
    pixels = colours[np.square(offsets).sum(-1).argmin(-1)] * light
    return torch.from_numpy(pixels.astype(np.float32)).permute(2, 0, 1)[None].contiguous()


def holes(shape: tuple[int, ...], share: float) -> Tensor:
    """Three missing squares on the diagonal, each with `share` of the shorter side."""
    missing, side = torch.zeros(shape[-2:], dtype=torch.bool), round(share * min(shape[-2:]))
    for place in (0.2, 0.5, 0.8):
        top, left = (round(place * size - side / 2) for size in shape[-2:])
        missing[top : top + side, left : left + side] = True
    return missing


def blinking(
    count: int, side: int, psf_sigma: float, pixel_size: float, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Frames of molecules on four rings, with shot noise, and their rows of frame, x and y."""
    random, each = np.random.default_rng(seed), side**2 // 32
    radii = side * random.choice([0.1, 0.2, 0.3, 0.4], (count, each))
    angles = random.uniform(0, 2 * np.pi, (count, each))
    x, y = side / 2 + radii * np.cos(angles), side / 2 + radii * np.sin(angles)
    sigma = psf_sigma / pixel_size
    across, down = (
        np.exp(-(((np.arange(side) + 0.5 - place[..., None]) / sigma) ** 2) / 2) for place in (x, y)
    )
    heights = random.uniform(2000, 4000, (count, each)) / (2 * np.pi * sigma**2)
    frames = random.poisson(140 + np.einsum("fm,fmi,fmj->fij", heights, down, across))
    numbers = np.repeat(np.arange(1, count + 1), each)
    true = np.stack([numbers, pixel_size * x.ravel(), pixel_size * y.ravel()], 1)
    return frames.astype(np.uint16), true
