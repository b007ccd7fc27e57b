"""Netpbm's PBM, PGM and PPM, binary or plain. Pillow would rescale them, and cut PPM to 8 bits."""

from __future__ import annotations

import re
from pathlib import Path
from typing import BinaryIO

import numpy as np

from pnp.io.images.levels import Levels, find_levels
from pnp.io.images.picture import Header, Metadata, Picture, checked_header
from pnp.io.images.raster import Raster
from pnp.io.source import Unusable

_FIELD = rb"(?:\s|#[^\r\n]*+)++(\d{1,12})"
_HEADER = re.compile(rb"P(?:([14])%b|([2356])%b)(?:#[^\r\n]*+)?\s" % (_FIELD * 2, _FIELD * 3))


def _layout(file: Path) -> tuple[int, tuple[int, int, int, int], int, int]:
    """The kind (1 to 6), the shape, the maxval and the offset of the samples."""
    with file.open("rb") as stream:
        match = _HEADER.match(stream.read(1 << 16))
    if not match:
        raise ValueError("its header is incomplete")
    kind, width, height, *rest = (int(field) for field in match.groups() if field)
    maxval = rest[0] if rest else 255
    if not 0 < maxval < 65536:
        raise Unusable(f"a maxval of {maxval} is outside 1 to 65535; export it again")
    return kind, (1, height, width, 3 if kind in (3, 6) else 1), maxval, match.end()


def read_header(file: Path) -> Header:
    kind, shape, maxval, _ = _layout(file)
    dtype, count = np.dtype("u2" if maxval > 255 else "u1"), shape[1] * shape[2] * shape[3]
    text = 3 * file.stat().st_size + 8 * count if kind <= 3 else 0
    return checked_header(shape, dtype, count * dtype.itemsize * 1.2 + text)


def read(file: Path) -> Picture:
    kind, shape, maxval, offset = _layout(file)
    _, height, width, channels = shape
    count, dtype = height * width * channels, np.dtype("u2" if maxval > 255 else "u1")
    values: np.ndarray
    if kind <= 3:
        text = re.sub(rb"#[^\r\n]*", b"", file.read_bytes()[offset:])
        if kind == 1:
            values = np.frombuffer(text.translate(None, b" \t\r\n"), np.uint8)[:count] - ord("0")
        else:
            values = np.fromstring(text, np.uint32, sep=" ")[:count]
    elif kind == 4:
        packed = np.fromfile(file, np.uint8, height * -(-width // 8), offset=offset)
        values = np.unpackbits(packed.reshape(height, -(-width // 8)), axis=1, count=width)
    else:
        values = np.fromfile(file, dtype, count, offset=offset)
        values = values.byteswap(inplace=True) if np.little_endian else values
    if values.size < count:
        raise EOFError("it is shorter than its header says")
    if values.max() > (1 if kind in (1, 4) else maxval):
        raise ValueError("it holds values above its maxval")
    samples = values.astype(dtype, copy=False).reshape(shape)
    if kind in (1, 4):  # in a bitmap, 1 is black
        samples ^= 1
        samples *= 255
    levels = find_levels(samples) if maxval == 65535 else Levels(0.0, float(maxval))
    return Picture(samples, None, levels, metadata=Metadata(maxval=maxval))


def write(stream: BinaryIO, raster: Raster) -> None:
    channels, height, width = raster.shape
    maxval = raster.metadata.maxval or np.iinfo(raster.dtype).max
    comment = raster.metadata.software and f"# {raster.metadata.software}\n"
    stream.write(f"P{5 if channels == 1 else 6}\n{comment}{width} {height}\n{maxval}\n".encode())
    for strip in raster.strips():
        stream.write(strip.astype(raster.dtype.newbyteorder(">")).tobytes())
