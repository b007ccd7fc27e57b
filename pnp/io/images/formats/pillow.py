"""What the formats that Pillow decodes have in common.

They are opened through their plugin classes: `Image.open` refuses large scans, and its limit
is a global that belongs to the program that imports this package.
"""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, ImageFile

from pnp.errors import notes
from pnp.io.images import exif
from pnp.io.images.levels import Levels
from pnp.io.images.picture import (
    Header,
    Metadata,
    Picture,
    checked_header,
    displayed,
    split_alpha,
    strips,
)
from pnp.io.images.raster import Raster

_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}
_IPTC_RESOURCE = 0x0404


@contextmanager
def opened(plugin: type[ImageFile.ImageFile], file: Path) -> Iterator[ImageFile.ImageFile]:
    """The image, with its header read and Pillow's warnings about odd metadata dropped."""
    with warnings.catch_warnings(action="ignore"), file.open("rb") as stream:
        yield plugin(stream)


def header(image: Image.Image, decoder_bytes: float = 0) -> Header:
    """The header of an image whose decoder needs this many more bytes a pixel."""
    depth = _depth(image)
    copies = depth + (1 if len(image.getbands()) == 1 else 4) + decoder_bytes
    shape = (1, image.height, image.width, 1 if depth < 3 else 3)
    orientation = exif.orientation(image.info.get("exif"))
    return checked_header(shape, np.uint8, 1.05 * copies * image.height * image.width, orientation)


def picture(
    image: Image.Image, resolution: tuple[float, float] | None, unit: str | None, **fields: Any
) -> Picture:
    """The decoded image as it is displayed, with these further fields as they are stored."""
    kept = metadata(image, resolution, unit)
    stored = Picture(*split_alpha(pixels(image)), Levels(0.0, 255.0), metadata=kept, **fields)
    return displayed(stored, exif.orientation(kept.exif))


def metadata(
    image: Image.Image, resolution: tuple[float, float] | None, unit: str | None
) -> Metadata:
    """The image's tags, with the EXIF data's resolution if the format gives none."""
    info = image.info
    if resolution is None or min(resolution) <= 0:
        resolution, unit = exif.resolution(info.get("exif"))
    return Metadata(
        icc=None if image.mode == "CMYK" else info.get("icc_profile"),
        exif=info.get("exif"),
        xmp=info.get("xmp"),
        iptc=info.get("photoshop", {}).get(_IPTC_RESOURCE),
        comment=info.get("comment"),
        resolution=resolution,
        unit=unit,
    )


def pixels(image: Image.Image) -> np.ndarray:
    """H × W × depth bytes of grey or RGB, with alpha if there is any."""
    image.load()
    depth = _depth(image)
    to_srgb = cmyk_transform(image.info.get("icc_profile")) if image.mode == "CMYK" else None
    array = np.empty((image.height, image.width, depth), np.uint8)
    for rows in strips(image.height, image.width * depth):
        strip = image.crop((0, rows.start, image.width, rows.stop))
        strip = strip.point(to_srgb) if to_srgb else strip.convert(_MODES[depth])
        array[rows] = np.atleast_3d(np.asarray(strip))
    return array


def cmyk_transform(profile: bytes | None) -> Image.ImagePointHandler | None:
    """The map from CMYK to sRGB by an embedded profile, if there is a usable one."""
    from PIL import ImageCms

    notes.warning("CMYK is converted to RGB, and the result is RGB")
    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile or b""))
        return ImageCms.buildTransform(source, ImageCms.createProfile("sRGB"), "CMYK", "RGB")
    except (OSError, ImageCms.PyCMSError):
        return None


def save(stream: BinaryIO, raster: Raster, name: str, **options: Any) -> None:
    """Encode the raster's one page in the named format."""
    _, height, width = raster.shape
    image, top = Image.new(_MODES[raster.depth], (width, height)), 0
    for strip in raster.strips():
        image.paste(Image.frombytes(image.mode, (width, len(strip)), strip.tobytes()), (0, top))
        top += len(strip)
    # Given a descriptor, Pillow writes to it directly and overlooks a short write to a full disk.
    sink: Any = SimpleNamespace(write=stream.write, flush=stream.flush)
    image.save(sink, name, **options)


def dots_an_inch(metadata: Metadata, limit: int) -> tuple[float, float]:
    """The resolution if it is absolute and fits the format's field; otherwise zeros."""
    if metadata.resolution and metadata.unit:
        across, down = (
            size * (2.54 if metadata.unit == "cm" else 1) for size in metadata.resolution
        )
        if max(across, down) <= limit:
            return across, down
    if metadata.resolution and metadata.resolution != (1, 1):
        notes.warning("the output format cannot hold this resolution; a .tif can")
    return 0, 0


def _depth(image: Image.Image) -> int:
    return (1 if image.mode in ("1", "L", "LA") else 3) + image.has_transparency_data
