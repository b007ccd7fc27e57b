"""From a TIFF's stored samples to grey, RGB or plain channels, and straight alpha."""

from __future__ import annotations

from typing import Any

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TIFF

from pnp.io.images.picture import opaque, strips
from pnp.io.source import Unusable, require

_COLOURS = {
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.CFA: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.YCBCR: 3,
    PHOTOMETRIC.SEPARATED: 4,
}
_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG)


def layout(page: Any, imagej: bool) -> tuple[int, np.dtype]:
    """The channels and the type that `to_display` gives, or the reason why it cannot."""
    name = getattr(page.photometric, "name", page.photometric)
    if page.photometric not in _COLOURS or page.samplesperpixel < _COLOURS[page.photometric]:
        raise Unusable(f"its colour space is {name}; export it as RGB or grey")
    raw_ycbcr = page.photometric == PHOTOMETRIC.YCBCR and page.compression not in _JPEG
    if raw_ycbcr and (page.is_subsampled or page.bitspersample != 8):
        raise Unusable("it holds subsampled or deep YCbCr; export it as RGB")
    if page.dtype is None or page.dtype.kind not in "buif" or isinstance(page.bitspersample, tuple):
        raise Unusable("its samples are complex or oddly packed; export 8 or 16 bits, or float")
    packed = page.bitspersample not in (1, 8, 16, 32, 64)
    if (
        packed
        or page.predictor not in TIFF.UNPREDICTORS
        or page.compression not in TIFF.DECOMPRESSORS
    ):
        require("imagecodecs")
    if page.compression not in TIFF.DECOMPRESSORS:
        method = getattr(page.compression, "name", page.compression)
        raise Unusable(f"its compression, {method}, is not read; export it with LZW or ZIP")
    if _has_palette(page, imagej):
        return 3, np.dtype(np.uint8)
    dtype = np.dtype(np.uint8) if page.dtype.kind == "b" else page.dtype
    if page.photometric == PHOTOMETRIC.SEPARATED:
        return 3, dtype
    return page.samplesperpixel - (_alpha_kind(page) is not None), dtype


def is_converted(page: Any, imagej: bool) -> bool:
    """Whether `to_display` makes a new array."""
    return _has_palette(page, imagej) or page.photometric == PHOTOMETRIC.SEPARATED


def to_display(stored: np.ndarray, page: Any, imagej: bool) -> tuple[np.ndarray, np.ndarray | None]:
    """The samples and the alpha of pages × H × W × samples, which may be overwritten."""
    stored = stored.view(np.uint8) if stored.dtype.kind == "b" else stored
    palette, bits = _has_palette(page, imagej), page.bitspersample
    if bits < 8 and not palette:
        table = np.rint(np.linspace(0, 255, 2**bits)).astype(np.uint8)
        for where in _strips(stored):
            stored[where] = table[stored[where]]
    white = 2 ** max(bits, 8) - 1 if stored.dtype.kind == "u" else opaque(stored.dtype)
    kind = _alpha_kind(page)
    samples, alpha = (stored, None) if kind is None else (stored[..., :-1], stored[..., -1])
    if alpha is not None and kind == EXTRASAMPLE.ASSOCALPHA:
        for where in _strips(samples):
            cover = alpha[where][..., None] / np.float64(white)
            samples[where] = _fit(samples[where] / np.where(cover > 0, cover, 1), samples, white)
    if palette:
        return _from_palette(samples, page.colormap), alpha
    if page.photometric == PHOTOMETRIC.SEPARATED:
        return _from_cmyk(samples, white, page.iccprofile), alpha
    if page.photometric == PHOTOMETRIC.MINISWHITE and samples.dtype.kind == "u" and not imagej:
        np.subtract(white, samples, out=samples)
    planar = page.shaped[0] > 1  # the JPEG decoder converts only interleaved YCbCr
    if page.photometric == PHOTOMETRIC.YCBCR and (page.compression not in _JPEG or planar):
        matrix = np.array([[1, 1, 1], [0, -0.344136, 1.772], [1.402, -0.714136, 0]])
        for where in _strips(samples):
            samples[where] = _fit((samples[where] - [0.0, 128, 128]) @ matrix, samples, white)
    return samples, alpha


def _has_palette(page: Any, imagej: bool) -> bool:
    """In ImageJ's files the indices are the measurement, and the palette only tints them."""
    return page.photometric == PHOTOMETRIC.PALETTE and not imagej


def _alpha_kind(page: Any) -> int | None:
    extra = page.samplesperpixel - _COLOURS[page.photometric]
    if extra != 1:
        return None
    if page.extrasamples and page.extrasamples[-1] != EXTRASAMPLE.UNSPECIFIED:
        return int(page.extrasamples[-1])
    undeclared = page.photometric == PHOTOMETRIC.RGB and not page.extrasamples
    return EXTRASAMPLE.UNASSALPHA if undeclared else None


def _strips(samples: np.ndarray) -> list[tuple[int, slice]]:
    pages, height, width, depth = samples.shape
    return [(index, rows) for index in range(pages) for rows in strips(height, width * depth)]


def _fit(values: np.ndarray, like: np.ndarray, white: float) -> np.ndarray:
    return values if like.dtype.kind == "f" else np.rint(values).clip(0, white)


def _from_palette(indices: np.ndarray, colormap: np.ndarray) -> np.ndarray:
    table = (colormap >> 8 if colormap.max() > 255 else colormap).T.astype(np.uint8)
    colours = np.empty((*indices.shape[:3], 3), np.uint8)
    for where in _strips(colours):
        colours[where] = table[indices[where][..., 0]]
    return colours


def _from_cmyk(inks: np.ndarray, white: float, profile: bytes | None) -> np.ndarray:
    from PIL import Image

    from pnp.io.images.formats.pillow import cmyk_transform

    to_srgb = cmyk_transform(profile)
    colours = np.empty((*inks.shape[:3], 3), inks.dtype)
    for where in _strips(inks):
        unit = inks[where][..., :4] / np.float64(white)
        if to_srgb:
            packed = np.rint(unit * 255).astype(np.uint8).tobytes()
            strip = Image.frombytes("CMYK", unit.shape[1::-1], packed).point(to_srgb)
            rgb = np.asarray(strip) / 255
        else:
            rgb = (1 - unit[..., :3]) * (1 - unit[..., 3:])
        colours[where] = _fit(rgb * white, colours, white)
    return colours
