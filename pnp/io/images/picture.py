"""What a file holds, whatever its format, and the limits on its size."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from pnp.io.images.levels import Levels, find_levels
from pnp.io.source import Unusable
from pnp.runtime.disk import forget

MAX_PIXELS = 10**9
MAX_PAGES = 100_000
MAX_CHANNELS = 1024
MAX_SAMPLES = 16 * 10**9
NANOMETRES = {
    **dict.fromkeys(("um", "µm", "μm", r"\u00b5m", "micron", "microns", "micrometer"), 1e3),
    **{"pm": 1e-3, "å": 0.1, "nm": 1.0, "mm": 1e6, "cm": 1e7, "m": 1e9, "angstrom": 0.1},
    **{"picometer": 1e-3, "nanometer": 1.0, "millimeter": 1e6, "centimeter": 1e7, "meter": 1e9},
}

_STRIP = 1 << 17  # samples converted at a time
_OVERHEAD = 32 * 10**6  # the codec's library and the strips

T = TypeVar("T")
Axes = tuple[tuple[str, int], ...]
"""The named axes that the pages run through, slowest first, such as (("T", 3), ("Z", 20)).
R runs through positions, which are separate images."""
Voxel = tuple[float | None, float, float]
"""A voxel's sides along z, y and x, in nanometres. z is None where the file leaves it out."""
Grid = dict[str, tuple[float, float, str]]
"""For each axis, the step, the first sample's place and their unit, as OME-Zarr gives them."""


@dataclass(frozen=True)
class Header:
    """An image's size as displayed, without alpha, and the memory that reading it takes."""

    pages: int
    height: int
    width: int
    channels: int
    dtype: np.dtype
    peak_bytes: int
    axes: Axes = ()  # empty for one page, and for pages that the file does not name
    voxel: Voxel | None = None
    stack: Axes = ()  # as in `Metadata`
    format: str = ""
    uneven: bool = False  # whether its positions differ in their axes or their voxels
    streamed_bytes: int = 0  # the peak if it is decoded to disk, where its format allows that


@dataclass(frozen=True)
class FitsUnit:
    """A header and its data, which lie from byte `start` to byte `end` of a FITS file."""

    name: str
    shape: tuple[int, ...]  # empty unless it is an image
    restored: bool  # whether its planes are among the picture's pages
    header: str
    start: int
    end: int


@dataclass(frozen=True)
class Metadata:
    """What a file says about its samples, kept for writing them back."""

    format: str = ""
    icc: bytes | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    iptc: bytes | None = None
    resolution: tuple[float, float] | None = None  # pixels a unit, across and down
    unit: str | None = None  # "inch" or "cm"; None for a bare ratio or ImageJ's own unit
    png_chunks: tuple[tuple[bytes, bytes], ...] = ()
    imagej: dict[str, Any] | None = None
    ome: str | None = None
    fits: tuple[FitsUnit, ...] = ()
    source: Path | None = None  # from which a FITS file's other units are copied
    colormap: np.ndarray | None = None  # ImageJ's display table
    filters: tuple[Any, ...] = ()  # a TIFF's tags that describe its colour filter array
    private: tuple[Any, ...] = ()  # a TIFF's private tags that hold text
    texts: tuple[str, ...] = ()  # its pages' descriptions, unless the EXIF block has the only one
    remarks: dict[str, Any] = field(default_factory=dict)  # in tifffile's JSON description
    settings: str = ""  # that an instrument has put into the Software tag
    inverted_table: bool = False  # ImageJ's, which shows zero as white
    white_is_zero: int | None = None  # of a TIFF: the samples are this less the stored values
    stack: Axes = ()  # with Q or I for an axis that has no name
    voxel: Voxel | None = None
    grids: tuple[Grid, ...] = ()  # one for each series
    channel_names: tuple[str, ...] = ()
    measured: bool = False  # it is in an instrument's own format
    rank: int = 2  # of a .npy
    comment: bytes | None = None  # of a JPEG
    software: str = ""  # of an output: the program and the command that made it
    maxval: int | None = None  # of a PNM
    unkept: tuple[str, ...] = ()  # what the file holds and no writer carries over


@dataclass(frozen=True, eq=False)
class Picture:
    """Samples (pages × H × W × C) and alpha (pages × H × W) as displayed, in the stored type.

    `encoded` is true of samples that are encoded for display, as in sRGB, and false of linear
    light and of counts. The next three fields describe a JPEG as it is displayed. For each
    component (Y, Cb, Cr) there is an 8 × 8 table of steps, with the vertical frequency first, and
    the pixels (down, across) that one of its samples covers. `block_origin` is the row and
    column at which the first whole block of every component starts. `mosaic` is true if the file
    says that its one channel lies behind a colour filter array, such as Bayer's.
    """

    samples: np.ndarray
    alpha: np.ndarray | None
    levels: Levels
    lossy: bool = False
    metadata: Metadata = field(default_factory=Metadata)
    encoded: bool = False
    quantisation: tuple[np.ndarray, ...] = ()
    subsampling: tuple[tuple[int, int], ...] = ()
    block_origin: tuple[int, int] = (0, 0)
    mosaic: bool = False

    def page(self, index: int, *area: slice) -> np.ndarray:
        """A new float32 C × H × W array on the unit scale: of a page, or its rows and columns."""
        stored = self.samples[index][area].transpose(2, 0, 1)
        channels, height, width = stored.shape
        page = np.empty(stored.shape, np.float32)
        black, white = self.levels.black, self.levels.white
        with np.errstate(over="ignore", invalid="ignore"):
            for rows in strips(height, width * channels):
                page[:, rows] = (stored[:, rows].astype(np.float64) - black) / (white - black)
        return page


def chosen_series(series: list[T], choice: int | None) -> list[T]:
    """All of a file's positions or scenes, or the one that is chosen, counted from 1."""
    if choice is not None and choice > len(series):
        raise Unusable(f"it holds {len(series)} series, so there is no --series {choice}")
    return series if choice is None else [series[choice - 1]]


def named(stack: Axes) -> Axes:
    """The axes, or none if the file names none of them."""
    return () if all(axis in "QI" for axis, _ in stack) else stack


def positions_and_axes(stack: Axes, pages: int) -> tuple[int, dict[str, int]]:
    """As OME has them: some of T, C and Z. Pages that have no name count as times."""
    axes = dict(stack)
    positions = axes.pop("R") if stack and stack[0][0] == "R" else 1
    if not (axes.keys() <= set("TCZ") and positions * math.prod(axes.values()) == pages):
        axes = {"T": pages // positions}
    return positions, axes


def strips(height: int, row_size: int) -> Iterator[slice]:
    """Slices of rows, each small enough to convert in the processor's cache. What a strip
    touched of an array on disk does not stay in memory."""
    step = max(1, _STRIP // max(row_size, 1))
    for top in range(0, height, step):
        yield slice(top, min(top + step, height))
        forget()


def checked_header(
    shape: tuple[int, int, int, int], dtype: Any, peak_bytes: float, orientation: int = 1
) -> Header:
    """The header of stored pages × H × W × C samples, if they are within the limits."""
    pages, height, width, channels = (int(size) for size in shape)
    if min(shape) < 1:
        raise Unusable("the image has no pixels; export it again")
    if height * width > MAX_PIXELS:
        raise Unusable(
            f"{width} x {height} pixels is over the limit of {MAX_PIXELS // 10**6} megapixels; "
            "crop or split the image"
        )
    for count, limit, what in (
        (pages, MAX_PAGES, "pages"),
        (channels, MAX_CHANNELS, "channels"),
        (pages * height * width * channels, MAX_SAMPLES, "samples"),
    ):
        if count > limit:
            raise Unusable(f"{count:,} {what} is over the limit of {limit:,}; split the file")
    if orientation > 4:
        height, width = width, height
    native = np.dtype(dtype).newbyteorder("=")
    return Header(pages, height, width, channels, native, int(peak_bytes) + _OVERHEAD)


def displayed(picture: Picture, orientation: int) -> Picture:
    """The picture turned as an EXIF orientation (1 to 8) says, without a copy."""

    down = -1 if orientation in (3, 4, 7, 8) else 1
    across = -1 if orientation in (2, 3, 6, 7) else 1

    def turn(array: np.ndarray) -> np.ndarray:
        return (array.swapaxes(1, 2) if orientation > 4 else array)[:, ::down, ::across]

    if orientation > 4:
        kept = picture.metadata
        picture = replace(
            picture,
            metadata=replace(kept, resolution=kept.resolution and kept.resolution[::-1]),
            quantisation=tuple(table.T for table in picture.quantisation),
            subsampling=tuple(cover[::-1] for cover in picture.subsampling),
        )
    samples = turn(picture.samples)
    if picture.subsampling:  # a mirrored axis starts with what was the last, partial block
        top, left = samples.shape[1:3] % (8 * np.max(picture.subsampling, axis=0))
        picture = replace(picture, block_origin=(int(top) * (down < 0), int(left) * (across < 0)))
    alpha = None if picture.alpha is None else turn(picture.alpha)
    return replace(picture, samples=samples, alpha=alpha)


def split_alpha(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """One page of samples and its alpha, from grey or RGB pixels with or without alpha."""
    page = np.atleast_3d(pixels)[None]
    return (page[..., :-1], page[..., -1]) if page.shape[-1] in (2, 4) else (page, None)


def coded_picture(pixels: np.ndarray, bits: int, metadata: Metadata, lossy: bool) -> Picture:
    """A photograph from a codec's samples, which are stretched in place to fill their type."""
    if pixels.dtype.kind == "f":
        samples, alpha = split_alpha(pixels.astype(np.float32, copy=False))
        return Picture(samples, alpha, find_levels(samples), lossy, metadata=metadata, encoded=True)
    white = opaque(pixels.dtype)
    if 2**bits - 1 < white:
        for rows in strips(len(pixels), pixels[0].size):
            pixels[rows] = np.rint(pixels[rows] * (white / (2**bits - 1))).clip(0, white)
    return Picture(*split_alpha(pixels), Levels(0.0, white), lossy, metadata=metadata, encoded=True)


def opaque(dtype: np.dtype) -> float:
    """The alpha of an opaque pixel."""
    return float(np.iinfo(dtype).max) if dtype.kind in "iu" else 1.0
