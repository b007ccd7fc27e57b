"""FITS, through astropy: the science images of a file, with everything else carried along.

Rows stay in their stored order, so that pixel coordinates and kernels mean what they do in Python.
"""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from pnp.errors import notes
from pnp.io.images.formats import fits_wcs
from pnp.io.images.levels import find_levels
from pnp.io.images.picture import (
    Axes,
    FitsUnit,
    Header,
    Metadata,
    Picture,
    checked_header,
    chosen_series,
)
from pnp.io.images.raster import Raster
from pnp.io.source import Unusable

_BLOCK = 2880
_LIBRARY_BYTES = 40 * 10**6
_STALE = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")


@contextmanager
def _opened(file: Path, choice: int | None) -> Iterator[tuple[Any, list[Any]]]:
    """All the header-and-data units, and those to restore: each named SCI, or the first image."""
    with (
        warnings.catch_warnings(action="ignore"),
        file.open("rb") as stream,
        fits.open(stream, memmap=False, do_not_scale_image_data=True, ignore_blank=True) as units,
    ):
        last = units.fileinfo(len(units) - 1)
        if _end(last) - _BLOCK >= file.stat().st_size:  # some programs leave out the padding
            raise EOFError("it is shorter than its header says")
        images = [unit for unit in units if unit.is_image and _is_picture(unit.shape)]
        if not images:
            raise Unusable("this FITS file holds only tables or spectra; give one with an image")
        science = [unit for unit in images if unit.name == "SCI"]
        chosen = chosen_series(science or images[: None if choice else 1], choice)
        if len({(unit.shape[-2:], _type(unit.header)) for unit in chosen}) > 1:
            raise Unusable("its SCI extensions differ in size or type; choose one with --series N")
        yield units, chosen


def _end(place: dict[str, Any]) -> int:
    return int(place["datLoc"] + place["datSpan"])


def _is_picture(shape: tuple[int, ...]) -> bool:
    return len(shape) >= 2 and 0 not in shape


def _offset(dtype: np.dtype) -> int:
    """The BZERO by which FITS stores a type whose signedness it lacks."""
    if dtype.kind == "u" and dtype.itemsize > 1:
        return int(2 ** (8 * dtype.itemsize - 1))
    return -128 if dtype == np.int8 else 0


def _type(header: Any) -> np.dtype:
    """The type that holds the physical values."""
    size = abs(header["BITPIX"]) // 8
    if header["BITPIX"] < 0:
        return np.dtype(f"f{size}")
    if header.get("BSCALE", 1) == 1 and "BLANK" not in header:
        for dtype in (np.dtype(f"i{size}"), np.dtype(f"u{size}")):
            if header.get("BZERO", 0) == _offset(dtype):
                return dtype
    return np.dtype("f4" if size <= 2 else "f8")


def _stack(chosen: list[Any]) -> Axes:
    """Several extensions are positions, and not the planes of one cube."""
    if len(chosen) == 1 or len({unit.shape for unit in chosen}) > 1:
        return ()
    planes = math.prod(chosen[0].shape[:-2])
    return (("R", len(chosen)), *[("Q", planes)] * (planes > 1))


def read_header(file: Path, choice: int | None = None) -> Header:
    with _opened(file, choice) as (_, chosen):
        height, width = chosen[0].shape[-2:]
        pages, dtype = sum(math.prod(unit.shape[:-2]) for unit in chosen), _type(chosen[0].header)
        stack, uneven = _stack(chosen), len({unit.shape for unit in chosen}) > 1
    peak = 3.3 * pages * height * width * dtype.itemsize + _LIBRARY_BYTES
    header = checked_header((pages, height, width, 1), dtype, peak)
    return replace(header, axes=stack, stack=stack, uneven=uneven)


def read(file: Path, choice: int | None = None) -> Picture:
    with _opened(file, choice) as (units, chosen):
        pattern = chosen[0].header.get("BAYERPAT", units[0].header.get("BAYERPAT"))
        mosaic = (
            bool(re.fullmatch("[RGBCMY]{4,}", str(pattern).upper())) and len(chosen[0].shape) == 2
        )
        stack = _stack(chosen)
        kept = tuple(_described(units, index, unit in chosen) for index, unit in enumerate(units))
        parts = [_physical(unit).reshape(-1, *unit.shape[-2:], 1) for unit in chosen]
    samples = parts[0] if len(parts) == 1 else np.concatenate(parts)
    stray = file.stat().st_size - kept[-1].end >= _BLOCK
    unkept = ("end, which is no whole extension and may be damaged,",) * stray
    metadata = Metadata(fits=kept, source=file.resolve(), unkept=unkept, stack=stack)
    return Picture(samples, None, find_levels(samples), metadata=metadata, mosaic=mosaic)


def _described(units: Any, index: int, restored: bool) -> FitsUnit:
    unit, place = units[index], units.fileinfo(index)
    for card in unit.header.cards:
        card.verify("silentfix+ignore")
    shape = unit.shape if unit.is_image else ()
    header = unit.header.tostring() if restored or not index else ""
    return FitsUnit(unit.name or str(index), shape, restored, header, place["hdrLoc"], _end(place))


def _physical(unit: Any) -> np.ndarray:
    """BZERO + BSCALE × the stored values, with NaN for BLANK."""
    header = unit.header.copy()
    dtype, stored = _type(header), unit.data
    values: np.ndarray = stored.astype(dtype)
    if dtype.kind != "f":
        return np.add(values, dtype.type(_offset(dtype)), out=values)  # which wraps round
    values *= header.get("BSCALE", 1)
    values += header.get("BZERO", 0)
    if header["BITPIX"] > 0 and "BLANK" in header:
        values[stored == header["BLANK"]] = np.nan
    return values


def write(stream: BinaryIO, raster: Raster) -> None:
    units, (channels, *size) = raster.metadata.fits, raster.shape
    count = len(raster.pages)
    if sum(math.prod(unit.shape[:-2]) for unit in units if unit.restored) != count * channels:
        if units:
            notes.warning("the FITS header is dropped, as the number of planes has changed")
        planes = (length for length in (count, channels) if length > 1)
        units = (FitsUnit("", (*planes, *size), True, "", 0, 0),)
    slabs = (slab for index in range(count) for slab in _planes(raster, index))
    for index, unit in enumerate(units):
        if unit.restored:
            unit = replace(unit, shape=(*unit.shape[:-2], *size))
            stream.write(_header(unit, raster, primary=index == 0))
            for _ in range(math.prod(unit.shape[:-2])):
                for strip in next(slabs):
                    stream.write(_stored(strip))
        elif raster.zoom.changes and (_is_picture(unit.shape) or not (index or unit.shape)):
            if unit.shape:
                notes.warning(f"the FITS image {unit.name} is dropped, as it is on the old grid")
            if index == 0:
                stream.write(_header(replace(unit, shape=()), raster, primary=True))
        else:
            if _is_picture(unit.shape):
                notes.info(f"the FITS image {unit.name} is copied as it is, and not restored")
            _copy(raster.metadata.source, unit, stream)
        stream.write(bytes(-stream.tell() % _BLOCK))


def _planes(raster: Raster, index: int) -> list[Any]:
    """Each channel of a page, as strips."""
    if raster.shape[0] == 1:
        return [raster.strips(index)]
    return list(np.concatenate(list(raster.strips(index))).transpose(2, 0, 1)[:, None])


def _stored(values: np.ndarray) -> bytes:
    if offset := _offset(values.dtype):
        values = values - values.dtype.type(offset)  # wraps round to the other signedness
    return values.astype(values.dtype.newbyteorder(">")).tobytes()


def _header(unit: FitsUnit, raster: Raster, primary: bool) -> bytes:
    dtype = raster.dtype
    header = fits.Header([("SIMPLE", True) if primary else ("XTENSION", "IMAGE")])
    header["BITPIX"] = dtype.itemsize * (-8 if dtype.kind == "f" else 8)
    header["NAXIS"] = len(unit.shape)
    header.update({f"NAXIS{axis}": size for axis, size in enumerate(unit.shape[::-1], 1)})
    header.update({"EXTEND": True} if primary else {"PCOUNT": 0, "GCOUNT": 1})
    if _offset(dtype):
        header.update(BSCALE=1, BZERO=_offset(dtype))
    with warnings.catch_warnings(action="ignore"):  # of cards that break the standard
        old = fits.Header.fromstring(unit.header).copy(strip=True)
        for key in _STALE:
            old.remove(key, ignore_missing=True, remove_all=True)
        if raster.zoom.changes:
            fits_wcs.resize(old, raster.zoom)
        for card in old.cards:
            card.verify("silentfix+ignore")
            header.append(card, end=True)
        header.append(("HISTORY", raster.metadata.software or "Written by pnp-restore"), end=True)
        return bytes(header.tostring().encode("ascii", "replace"))


def _copy(source: Path | None, unit: FitsUnit, stream: BinaryIO) -> None:
    assert source is not None
    with source.open("rb") as file:
        for start in range(file.seek(unit.start), unit.end, 1 << 22):
            stream.write(file.read(min(1 << 22, unit.end - start)))
