"""The taps in a kernel's file or array, as they are stored."""

from __future__ import annotations

import math
import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pnp.errors import InputError, notes
from pnp.io.images.catalogue import describe_foreign, recognise
from pnp.io.images.picture import Voxel
from pnp.io.kernels.limits import check_size
from pnp.io.kernels.remark import read_relative_error
from pnp.io.source import Unusable, read_text, reading
from pnp.io.values import parse_number

MAX_TEXT_BYTES = 128 * 10**6
_MAX_TAPS = 1 << 27  # as read, before empty edges are cut


@dataclass(frozen=True)
class Stored:
    """C×Z×H×W taps. If `bare`, nothing says that the second axis is Z, and not channels.
    If `pictured`, they were an array of three columns, and so may be Z×H×3 and not H×W×3."""

    taps: np.ndarray
    voxel: Voxel | None = None
    bare: bool = True
    pictured: bool = False
    relative_error: float = 0.0


def read_kernel(name: str) -> Stored:
    """From a file. `FILE.mat:NAME` picks one of a MATLAB file's arrays."""
    choice = None
    if not os.path.isfile(name) and (match := re.fullmatch(r"(?i)(.*\.mat):(.*)", name)):
        name, choice = match.groups()
    with reading(name, "kernel") as file:
        return replace(_from_file(file, choice), relative_error=read_relative_error(file))


def from_array(array: Any) -> Stored:
    """From an array, a tensor or nested lists."""
    try:
        taps = np.asarray(array.detach().cpu().double() if hasattr(array, "detach") else array)
    except (TypeError, ValueError):
        raise Unusable("expected rows of numbers, all of one length") from None
    return _arranged(taps)


def _from_file(file: Path, choice: str | None) -> Stored:
    found = recognise(file)
    if found and found.name == "NPY":
        _check_count(found.codec.read_layout(file)[0])
        return _arranged(np.load(file, allow_pickle=False))
    if found:
        return _from_image(file)
    from pnp.io.kernels import matlab, text

    if matlab.is_matlab(file):
        return _arranged(matlab.read(file, choice))
    if what := describe_foreign(file):
        raise Unusable(f"this is {what}; save the kernel as CSV, .npy, .mat, PNG or TIFF")
    return _arranged(text.parse(read_text(file, MAX_TEXT_BYTES)))


def _from_image(file: Path) -> Stored:
    from pnp.io.images.reader import read_header, read_image

    header = read_header(file)
    _check_count((header.pages, header.height, header.width, header.channels))
    picture = read_image(file)
    taps = picture.samples.astype(np.float64)
    if picture.alpha is not None and picture.alpha.any():
        alpha = picture.alpha[..., None].astype(np.float64)
        taps = taps * alpha if taps.any() or alpha.min() == alpha.max() else alpha
    grey = taps[0].mean(2)
    rim = np.concatenate([grey[0], grey[-1], grey[:, 0], grey[:, -1]])
    if np.median(rim) == grey.max() > grey.min():
        notes.warning(f"{file}: the kernel is dark on white; if white means zero, invert it")
    axes = dict(header.axes)
    if "C" not in axes:
        return Stored(np.moveaxis(taps, 3, 0), header.voxel, "Z" not in axes)
    taps = np.moveaxis(taps.reshape(*axes.values(), *grey.shape, -1), list(axes).index("C"), 0)
    return Stored(taps.mean(-1).reshape(axes["C"], -1, *grey.shape), header.voxel, False)


def _check_count(shape: tuple[int, ...]) -> None:
    if 0 in shape or math.prod(shape) > _MAX_TAPS:
        check_size(shape)


def _arranged(taps: np.ndarray) -> Stored:
    """A row, an H×W×3 picture, or the last axes of C×Z×H×W."""
    if taps.dtype.kind in "US":  # rows typed into a config file
        try:
            taps = np.array([parse_number(tap) for tap in taps.flat]).reshape(taps.shape)
        except InputError as error:
            raise Unusable(str(error)) from None
    if taps.dtype.kind not in "buif" or taps.ndim == 0:
        raise Unusable("expected a 2-D array of real numbers, a file, or a formula such as disk:3")
    _check_count(taps.shape)
    while taps.ndim > 2 and taps.shape[0] == 1:
        taps = taps[0]
    pictured = taps.ndim == 3 and taps.shape[2] == 3
    if taps.ndim == 3 and taps.shape[2] in (1, 3):
        taps = np.moveaxis(taps, 2, 0)[:, None]
    if taps.ndim > 4:
        raise Unusable(f"its shape is {taps.shape}; give H×W, Z×H×W or C×Z×H×W taps")
    taps = taps.astype(np.float64).reshape((1,) * (4 - taps.ndim) + taps.shape)
    return Stored(taps, pictured=pictured)
