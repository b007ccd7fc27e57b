"""Netpbm's PBM, PGM and PPM, binary or plain. Pillow would rescale them, and cut PPM to 8 bits."""

from __future__ import annotations

from pathlib import Path
from typing import BinaryIO

import numpy as np
from netpbmfile import NetpbmFile

from pnp.io.images.levels import Levels, find_levels
from pnp.io.images.picture import Header, Metadata, Picture, checked_header
from pnp.io.images.raster import Raster


def read_header(file: Path) -> Header:
    with NetpbmFile(file) as image:
        shape, dtype = (1, image.height, image.width, image.depth), _type(image)
        copies = 20 if image.magicnumber in ("P1", "P2", "P3") else 3  # as text, or as bytes
    return checked_header(shape, dtype, copies * file.stat().st_size + 2 * shape[1] * shape[2])


def _type(image: NetpbmFile) -> str:
    if not 0 < image.maxval < 65536:
        raise ValueError(f"its maxval is {image.maxval}")
    return "u2" if image.maxval > 255 else "u1"


def read(file: Path) -> Picture:
    with NetpbmFile(file) as image:
        pages = image.asarray().reshape(-1, image.height, image.width, image.depth)
    samples, maxval = pages[:1].astype(_type(image)), image.maxval
    if pages.dtype == bool:  # in a bitmap, 1 is black
        samples, maxval = 255 * (1 - samples), 255
    if samples.max() > maxval:
        raise ValueError("it holds values above its maxval")
    levels = find_levels(samples) if maxval == 65535 else Levels(0.0, float(maxval))
    return Picture(samples, None, levels, metadata=Metadata(maxval=maxval))


def write(stream: BinaryIO, raster: Raster) -> None:
    channels, height, width = raster.shape
    maxval = raster.metadata.maxval or np.iinfo(raster.dtype).max
    comment = raster.metadata.software and f"# {raster.metadata.software}\n"
    stream.write(f"P{5 if channels == 1 else 6}\n{comment}{width} {height}\n{maxval}\n".encode())
    for strip in raster.strips():
        stream.write(strip.astype(raster.dtype.newbyteorder(">")).tobytes())
