"""Masks: images or arrays in which nonzero marks a missing pixel."""

from __future__ import annotations

import math
import os
from typing import Any

import numpy as np

from pnp.errors import InputError, muted, notes
from pnp.io.images.picture import opaque, strips
from pnp.io.images.reader import read_header, read_image
from pnp.io.images.writer import write_image
from pnp.io.source import PathLike

_SAMPLES_A_CELL = 4  # if they lie at random, 2% of such cells are empty


def load_mask(source: Any, invert: bool | None = False, grow: int = 0) -> np.ndarray:
    """A bool H × W array, True where a pixel is missing, from a file, an array or a tensor."""
    missing = _marked(source) != bool(invert)
    if grow and missing.any():
        from scipy.ndimage import maximum_filter

        missing = maximum_filter(missing, 2 * grow + 1)
    if missing.all():
        raise InputError(
            f"the mask{_name(source)} marks every pixel as missing; zero means known, and "
            "--invert-mask turns that round"
        )
    return np.ascontiguousarray(missing)


def write_mask(path: PathLike, missing: np.ndarray) -> None:
    """White where a pixel is missing, from H × W or pages × H × W."""
    write_image(path, list(missing.reshape(-1, 1, *missing.shape[-2:])), depth="8")


def check_convention(source: Any, pixels: np.ndarray) -> None:
    """Refuse a mask that would keep the damage and replace the picture, given as H × W × C.

    A flat fill shows which side is the damage. Without one, a mask may hide most of the picture
    only if what it leaves is spread over it, as sparse samples are and strokes of a brush are not.
    """
    with muted():
        missing = _marked(source)
    if missing.shape != pixels.shape[:2] or missing.all() or _fill(pixels, missing) is not None:
        return
    fill, mostly = _fill(pixels, ~missing), missing.mean() > 0.5
    if fill == 0 or (mostly and (fill is not None or not _is_spread(~missing))):
        raise InputError(
            f"the mask{_name(source)} would replace the picture ({missing.mean():.0%} of the "
            "pixels) and keep the damage; add --invert-mask if black marks the damage, or "
            "--no-invert-mask if white does"
        )


def _fill(pixels: np.ndarray, where: np.ndarray) -> float | None:
    """The brightest channel of the one colour that these pixels have, if they have but one."""
    colour = np.nan_to_num(pixels[np.unravel_index(where.argmax(), where.shape)])
    for rows in strips(len(pixels), pixels[0].size):
        if (np.nan_to_num(pixels[rows][where[rows]]) != colour).any():
            return None
    return float(colour.max())


def _is_spread(known: np.ndarray) -> bool:
    """Whether most parts of the picture have their share of the known pixels."""
    side = round(math.sqrt(_SAMPLES_A_CELL / known.mean()))
    for axis in (0, 1):
        known = np.logical_or.reduceat(known, range(0, known.shape[axis], side), axis)
    return bool(known.mean() > 0.5)


def _marked(source: Any) -> np.ndarray:
    if isinstance(source, str | os.PathLike):
        return read_mask(source)
    is_tensor = hasattr(source, "detach")
    marked = (source != 0).cpu().numpy() if is_tensor else np.asarray(source) != 0
    if marked.ndim > 2:  # a tensor's channels come first, and an array's last
        planes = marked if is_tensor else np.moveaxis(marked, -1, 0)
        marked = planes.reshape(-1, *planes.shape[-2:]).any(0)
    if marked.ndim != 2:
        raise InputError("--mask: expected a file or an H×W array")
    return marked


def _name(source: Any) -> str:
    return f" {source}" if isinstance(source, str | os.PathLike) else ""


def read_mask_size(path: PathLike) -> tuple[int, int]:
    """The mask's height and width as displayed, from its header alone."""
    header = read_header(path)
    if header.pages > 1:
        raise InputError(f"{path}: a mask has one page, not {header.pages}; save one")
    return header.height, header.width


def read_mask(path: PathLike) -> np.ndarray:
    """A bool H × W array, True where a pixel is missing."""
    read_mask_size(path)
    picture = read_image(path)
    colours = picture.samples[0]
    if picture.lossy:
        notes.warning(f"{path}: the mask is lossily compressed, so it is cut at half brightness")
        brightest = colours.max(axis=-1)
        marked = brightest > max(brightest.max() / 2, picture.levels.white / 16)
    else:
        marked = colours.any(axis=-1)
    if picture.alpha is not None and picture.alpha.min() < picture.alpha.max():
        marked, meaning = _from_layer(colours, marked, picture.alpha[0])
        notes.info(f"{path}: the mask has transparency; its {meaning} pixels count as missing")
    return np.ascontiguousarray(marked)


def _from_layer(
    colours: np.ndarray, marked: np.ndarray, alpha: np.ndarray
) -> tuple[np.ndarray, str]:
    """Strokes on a clear layer are the missing pixels, and so are holes erased in a picture."""
    visible = alpha > 0
    if visible.mean() <= 0.5:
        return visible, "painted"
    paint = colours[marked & visible]
    if paint.size and (paint == paint[0]).all():
        return marked & visible, "visible nonzero"
    return alpha < min(alpha.max(), opaque(alpha.dtype)), "erased"
