"""Camera raw files, developed by LibRaw to linear sRGB with the camera's white balance."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rawpy

from pnp.io.images import exif, profiles
from pnp.io.images.formats import tiff_tags
from pnp.io.images.levels import Levels
from pnp.io.images.picture import Header, Metadata, Picture, checked_header
from pnp.io.source import Unusable

_PIXEL_BYTES = 28  # the mosaic, LibRaw's four planes, its result and the array


@contextmanager
def _opened(file: Path) -> Iterator[Any]:
    """The file, with its mosaic not yet unpacked."""
    try:
        with rawpy.RawPy() as raw, file.open("rb") as stream:
            raw.open_buffer(stream)
            yield raw
    except rawpy.LibRawFileUnsupportedError:
        raise Unusable("LibRaw does not know this raw file; convert it to DNG or TIFF") from None


def read_header(file: Path) -> Header:
    with _opened(file) as raw:
        sizes, channels = raw.sizes, 1 if raw.num_colors == 1 else 3
    height, width, aspect = sizes.height, sizes.width, sizes.pixel_aspect
    if aspect != 1:  # LibRaw stretches the image until its pixels are square
        height, width = int(height / min(aspect, 1) + 0.5), int(width * max(aspect, 1) + 0.5)
    peak = _PIXEL_BYTES * height * width + file.stat().st_size
    return checked_header((1, height, width, channels), np.uint16, peak, 5 if sizes.flip & 4 else 1)


def read(file: Path) -> Picture:
    with _opened(file) as raw:
        pixels = raw.postprocess(
            gamma=(1, 1),
            output_bps=16,
            output_color=rawpy.ColorSpace.sRGB,
            use_camera_wb=True,
            no_auto_bright=True,
            adjust_maximum_thr=0,  # white is where the sensor saturates, whatever the scene
        )
    samples = np.atleast_3d(pixels)[None]
    with file.open("rb") as stream:
        block = exif.from_tiff(stream, with_description=True, raw=True)
    xmp, iptc = tiff_tags.captions_of(file)
    metadata = Metadata(
        icc=profiles.profile(samples.shape[-1], 1.0),
        exif=block,
        xmp=xmp,
        iptc=iptc,
        unkept=() if block else ("EXIF data",),
    )
    return Picture(samples, None, Levels(0.0, 65535.0), metadata=metadata)
