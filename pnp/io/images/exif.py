"""EXIF blocks: their orientation, and their rewriting for a restored image."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

from PIL import Image
from PIL.ExifTags import IFD, Base

from pnp.io.images.picture import Metadata

PREFIX = b"Exif\0\0"
UNIT_CODES = {None: 1, "inch": 2, "cm": 3}
TEXT_TAGS = (
    Base.ImageDescription,
    Base.Make,
    Base.Model,
    Base.DateTime,
    Base.Artist,
    Base.Copyright,
)
DIRECTORIES = (IFD.Exif, IFD.GPSInfo)


@contextmanager
def _tolerant() -> Iterator[None]:
    """Damaged EXIF is common, and is no reason to refuse the pixels."""
    with warnings.catch_warnings(action="ignore"), suppress(Exception):
        yield


def load(block: bytes | None) -> Image.Exif:
    """The tags of a block; none when it is absent or damaged."""
    with _tolerant():
        tags = Image.Exif()
        tags.load(block or b"")
        return tags
    return Image.Exif()


def orientation(block: bytes | None) -> int:
    """The orientation, 1 to 8."""
    with _tolerant():
        value = int(load(block).get(Base.Orientation, 1))
        return value if 1 <= value <= 8 else 1
    return 1


def resolution(block: bytes | None) -> tuple[tuple[float, float] | None, str | None]:
    """Pixels a unit across and down, and the unit."""
    with _tolerant():
        tags = load(block)
        across, down = float(tags[Base.XResolution]), float(tags[Base.YResolution])
        if across > 0 and down > 0:
            return (across, down), {2: "inch", 3: "cm"}.get(tags.get(Base.ResolutionUnit, 2))
    return None, None


def from_tiff(
    file: IO[bytes], *, with_description: bool, with_maker_note: bool = True
) -> bytes | None:
    """A block with the camera's and the author's tags from a TIFF's first directory."""
    with _tolerant():
        stored, tags = Image.Exif(), Image.Exif()
        file.seek(0)
        stored.load_from_fp(file)
        for tag in TEXT_TAGS:
            if tag in stored and (with_description or tag != Base.ImageDescription):
                tags[tag] = stored[tag]
        skipped = [IFD.Interop] if with_maker_note else [IFD.Interop, Base.MakerNote]
        for link in DIRECTORIES:
            if directory := stored.get_ifd(link):
                tags[link] = {key: item for key, item in directory.items() if key not in skipped}
        return tags.tobytes() if len(tags) else None
    return None


def rewritten(metadata: Metadata, height: int, width: int) -> bytes | None:
    """The block for upright pixels of this size, without its old thumbnail; None if damaged."""
    with _tolerant():
        tags = load(metadata.exif)
        if metadata.software:
            tags[Base.Software] = metadata.software
        if Base.Orientation in tags:
            tags[Base.Orientation] = 1
        if metadata.resolution and Base.XResolution in tags:
            tags[Base.XResolution], tags[Base.YResolution] = metadata.resolution
            tags[Base.ResolutionUnit] = UNIT_CODES[metadata.unit]
        for directory, across, down in (
            (tags, Base.ImageWidth, Base.ImageLength),
            (tags.get_ifd(IFD.Exif), Base.ExifImageWidth, Base.ExifImageHeight),
        ):
            if across in directory:
                directory[across], directory[down] = width, height
        return tags.tobytes() if len(tags) else None
    return None
