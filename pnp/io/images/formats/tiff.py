"""TIFF and BigTIFF: single images and stacks, of any sample type."""

from __future__ import annotations

import io
import logging
import math
import struct
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC

from pnp.errors import notes
from pnp.io.images.formats import tiff_colour, tiff_tags
from pnp.io.images.formats.logs import captured
from pnp.io.images.formats.tiff_writer import write
from pnp.io.images.levels import Levels, find_levels
from pnp.io.images.picture import (
    MAX_PAGES,
    Header,
    Picture,
    checked_header,
    chosen_series,
    displayed,
    named,
    strips,
)
from pnp.io.source import Unusable
from pnp.runtime.disk import forget, mapped

__all__ = ["read", "read_header", "write"]

_DAMAGE = ("invalid page offset", "corrupted", "failed to read", "invalid offset")
_BUFFER = 1 << 22  # bytes of compressed strips read at a time
_LIBRARY_BYTES = 32 * 10**6  # tifffile and its codecs
_PAGE_BYTES = 8000  # tifffile's record of a page


@contextmanager
def _opened(file: Path, choice: int | None) -> Iterator[tuple[Any, list[Any]]]:
    """The file and its series of full-size pages. tifffile only logs some kinds of damage."""

    def check_log() -> None:
        for message in log:
            if any(sign in message for sign in _DAMAGE) and "TiffTag" not in message:
                raise ValueError(message.rpartition("> ")[2])

    with (
        captured(logging.getLogger("tifffile")) as log,
        tiff_tags.opened(file) as tiff,
    ):
        if len(tiff.pages) > MAX_PAGES:
            raise Unusable(
                f"{len(tiff.pages):,} pages is over the limit of {MAX_PAGES:,}; split it"
            )
        check_log()
        _check_directories(tiff)
        first: Any = tiff.pages.first
        if first.is_dng or (first.subifds and first.is_reduced):
            raise Unusable("this is a camera raw file; give it its own suffix, such as .dng")
        series = [part for part in tiff.series if not part.keyframe.is_mask]
        series = [part for part in series if not part.keyframe.is_reduced] or series
        series = chosen_series(series, choice)
        if len({(p.keyframe.shaped, p.dtype, p.keyframe.photometric) for p in series}) > 1:
            raise Unusable("its pages differ in size or type; choose one kind with --series N")
        yield tiff, series
        check_log()


def _check_directories(tiff: Any) -> None:
    """A copy that was never finished ends in zeros, which tifffile takes for the last page."""
    form, stream = tiff.tiff, tiff.filehandle

    def number(offset: int, layout: str) -> int:
        stream.seek(offset)
        data = stream.read(struct.calcsize(layout))
        return int(struct.unpack(layout, data)[0]) if len(data) == struct.calcsize(layout) else 0

    offset = tiff.pages.first.offset
    for _ in range(len(tiff.pages) + 1):
        if not 0 < offset < stream.size:
            return
        count = number(offset, form.tagnoformat)
        end = offset + form.tagnosize + count * form.tagsize
        if count == 0 or number(end - form.tagsize, "I") == 0:
            raise ValueError("a page's directory is zeros")
        offset = number(end, form.offsetformat)


def read_header(file: Path, choice: int | None = None) -> Header:
    with _opened(file, choice) as (tiff, series):
        page = series[0].keyframe
        channels, dtype = tiff_colour.layout(page, tiff.is_imagej)
        planes, _, height, width, interleaved = page.shaped
        area = max(height * width, 1)
        pages = sum(part.size for part in series) // (area * planes * interleaved)
        stored = pages * area * planes * interleaved * page.dtype.itemsize
        peak = stored + _LIBRARY_BYTES + len(tiff.pages) * _PAGE_BYTES
        if len(series) > 1:
            peak += max(part.nbytes for part in series)
        if not page.is_contiguous:
            peak += 3 * math.prod(page.chunks) * page.dtype.itemsize + 3 * _BUFFER
        if tiff_colour.is_converted(page, tiff.is_imagej):
            peak += pages * area * (channels + 1) * dtype.itemsize
        shape = (pages, height, width, channels)
        header = checked_header(shape, dtype, 1.05 * peak, tiff_tags.orientation(page))
        stack = tiff_tags.stack(series)
        if not tiff_colour.is_converted(page, tiff.is_imagej) and _is_plain(page):
            header = replace(header, streamed_bytes=header.peak_bytes - int(1.05 * stored))
        uneven = tiff_tags.is_uneven(series)
        voxel = None if uneven else tiff_tags.voxel(series[0])
        return replace(header, axes=named(stack), voxel=voxel, stack=stack, uneven=uneven)


def read(file: Path, choice: int | None = None, scratch: Path | None = None) -> Picture:
    with _opened(file, choice) as (tiff, series):
        page = series[0].keyframe
        samples, alpha = tiff_colour.to_display(
            _stored(series, file, scratch), page, tiff.is_imagej
        )
        metadata = tiff_tags.metadata(tiff, series, file)
        known = samples.dtype.kind == "u" and page.bitspersample in range(9, 16)
        if known and page.photometric != PHOTOMETRIC.PALETTE:
            levels = Levels(0.0, 2.0**page.bitspersample - 1)
            notes.info(f"the {page.bitspersample}-bit samples are kept in 16 bits, unscaled")
        else:
            levels = find_levels(samples)
        if page.photometric == PHOTOMETRIC.MINISWHITE:
            if tiff.is_imagej:
                metadata = replace(metadata, inverted_table=True)
            elif samples.dtype.kind != "u":
                levels = Levels(levels.white, levels.black)  # no full scale to subtract them from
            elif page.bitspersample > 8:  # measurements, whose values should come back
                metadata = replace(metadata, white_is_zero=2**page.bitspersample - 1)
        picture = Picture(
            samples, alpha, levels, metadata=metadata, mosaic=tiff_tags.is_mosaic(page)
        )
        if page.compression == COMPRESSION.JPEG:
            picture = replace(picture, lossy=True, encoded=True, **_jpeg_coding(page, file))
        return displayed(picture, tiff_tags.orientation(page))


def _is_plain(page: Any) -> bool:
    """Whether its samples are shown as they are stored, in rows of the displayed image."""
    upright = tiff_tags.orientation(page) <= 4 and page.photometric != PHOTOMETRIC.MINISWHITE
    return upright and page.bitspersample >= 8 and page.shaped[1] == 1


def _stored(series: list[Any], file: Path, scratch: Path | None) -> np.ndarray:
    """Pages × H × W × samples, as the file holds them."""
    key, size = series[0].keyframe, file.stat().st_size
    total, start = sum(part.size for part in series), 0
    if scratch is None:
        flat = np.empty(total, key.dtype)
    else:
        with tempfile.TemporaryFile(dir=scratch) as nameless:
            flat = mapped(nameless, (total,), key.dtype)
    for part in series:
        for page in part.pages if part.dataoffset is None else ():
            if page is None:
                raise Unusable("some of its pages are in other files; export it as one file")
            if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))) > size:
                raise EOFError("it is shorter than its header says")
        out = flat[start : start + part.size].reshape(part.shape)
        if scratch is None:
            part.asarray(out=out, maxworkers=1, buffersize=_BUFFER)
        else:
            _decode_in_parts(part, out)
        start += part.size
    planes, depth, height, width, interleaved = key.shaped
    stack = np.moveaxis(flat.reshape(-1, planes, depth, height, width, interleaved), 1, -1)
    return stack.reshape(-1, height, width, planes * interleaved)


def _decode_in_parts(series: Any, out: np.ndarray) -> None:
    """Fill an array on disk, with only a strip or a tile in memory at a time."""
    if series.dataoffset is not None:
        stream, flat = series.parent.filehandle, out.reshape(-1)
        stream.seek(series.dataoffset)
        for span in strips(len(flat), 1):
            flat[span] = stream.read_array(
                series.parent.byteorder + out.dtype.char, len(flat[span])
            )
        return
    for page, own in zip(series.pages, out.reshape(-1, *series.keyframe.shaped), strict=True):
        for segment, (plane, _, top, left, _), shape in page.segments(
            maxworkers=1, buffersize=_BUFFER
        ):
            place = own[plane, 0, top : top + shape[1], left : left + shape[2]]
            rows, columns = place.shape[:2]
            place[...] = page.keyframe.nodata if segment is None else segment[0, :rows, :columns]
            forget()


def _jpeg_coding(page: Any, file: Path) -> dict[str, Any]:
    """The quantisation of the first strip or tile, whose tables may be stored apart."""
    from PIL.JpegImagePlugin import JpegImageFile

    from pnp.io.images.formats.jpeg import coding

    interleaved = page.photometric == PHOTOMETRIC.YCBCR and page.shaped[0] == 1
    if not (interleaved or page.samplesperpixel == 1):
        return {}
    with file.open("rb") as stream:
        stream.seek(page.dataoffsets[0])
        start = (page.jpegtables or b"\xff\xd8\xff\xd9")[:-2] + stream.read(1 << 16)[2:]
    try:
        return coding(JpegImageFile(io.BytesIO(start)))
    except (SyntaxError, OSError):  # more than 8 bits
        return {}
