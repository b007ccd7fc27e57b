"""AVIF. Pillow reads the metadata, and writes. It would cut deep samples to 8 bits."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL.AvifImagePlugin import AvifImageFile

from pnp.io.images import exif, profiles
from pnp.io.images.formats import boxes, pillow
from pnp.io.images.picture import Header, Picture, coded_picture, displayed
from pnp.io.images.raster import Raster
from pnp.io.source import Unusable, require

_DECODER_BYTES = 12  # a pixel and a byte of depth: the decoder's planes, and their conversion
_QUALITY = 97


def _coding(file: Path) -> tuple[int, tuple[int, int] | None]:
    """The bits a sample, and the H.273 codes of the primaries and the curve if there are any."""
    meta = next(boxes.contents(file, b"meta"))[1]
    flags = re.search(rb"av1C\x81.(.)", meta, re.DOTALL)
    bits = 8 if not (flags and flags[1][0] & 0x40) else 12 if flags[1][0] & 0x20 else 10
    codes = re.search(rb"colrnclx\0(.)\0(.)", meta, re.DOTALL)
    return bits, (codes[1][0], codes[2][0]) if codes else None


def read_header(file: Path) -> Header:
    with pillow.opened(AvifImageFile, file) as image:
        if getattr(image, "n_frames", 1) > 1:
            raise Unusable("this AVIF is animated; save its frames as files or as a TIFF stack")
        dtype = np.dtype("u2" if _coding(file)[0] > 8 else "u1")
        copies = 2 * file.stat().st_size / (image.height * image.width)
        return replace(pillow.header(image, _DECODER_BYTES * dtype.itemsize + copies), dtype=dtype)


def read(file: Path) -> Picture:
    bits, codes = _coding(file)
    with pillow.opened(AvifImageFile, file) as image:
        metadata, channels = pillow.metadata(image, None, None), 1 if image.mode == "L" else 3
        if bits == 8:
            pixels = pillow.pixels(image)
        else:
            pixels = np.atleast_3d(require("imagecodecs").avif_decode(file.read_bytes()))
            if pixels.shape[-1] < channels:  # grey, which Pillow's header counts as RGB
                pixels = pixels[..., [0, 0, 0, 1][: 2 + pixels.shape[-1]]]
    if codes and not metadata.icc:
        metadata = replace(metadata, **profiles.from_codes(*codes, channels))
    picture = coded_picture(pixels, bits, metadata, lossy=True)
    return displayed(picture, exif.orientation(metadata.exif))


def write(stream: BinaryIO, raster: Raster) -> None:
    kept = raster.metadata
    tags = {"icc_profile": kept.icc, "exif": kept.exif or b"", "xmp": kept.xmp}
    subsampling = "4:0:0" if raster.depth == 1 else "4:4:4"
    pillow.save(stream, raster, "AVIF", quality=_QUALITY, subsampling=subsampling, speed=8, **tags)
