"""EXIF blocks: their orientation, and their rewriting for a restored image."""

from __future__ import annotations

import re
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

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
_MOVABLE = (b"Nikon\0\2", b"Apple iOS", b"FUJIFILM", b"OLYMPUS\0", b"OM SYSTEM", b"PENTAX \0")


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


def is_adobe_rgb(block: bytes | None) -> bool:
    """Cameras say so by these two tags, and embed no profile."""
    with _tolerant():
        tags = load(block)
        uncalibrated = tags.get_ifd(IFD.Exif)[Base.ColorSpace] == 0xFFFF
        return bool(uncalibrated and tags.get_ifd(IFD.Interop)[1] == "R03")
    return False


def has_maker_note(block: bytes | None) -> bool:
    return Base.MakerNote in load(block).get_ifd(IFD.Exif)


def movable(directory: dict[int, Any]) -> dict[int, Any]:
    """The tags that hold wherever they are stored. Most makers' notes count their offsets from
    the start of the file or the block."""
    note = directory.get(Base.MakerNote)
    free = isinstance(note, bytes) and note.startswith(_MOVABLE)
    bound = (IFD.Interop,) if free else (IFD.Interop, Base.MakerNote)
    return {tag: value for tag, value in directory.items() if tag not in bound}


def from_tiff(file: IO[bytes], *, with_description: bool, raw: bool = False) -> bytes | None:
    """A block with the camera's and the author's tags from a TIFF's first directory. The maker's
    note of a `raw` file is about the mosaic, and may hold previews."""
    with _tolerant():
        stored, tags = Image.Exif(), Image.Exif()
        file.seek(0)
        stored.load_from_fp(file)
        for tag in TEXT_TAGS:
            if tag in stored and (with_description or tag != Base.ImageDescription):
                tags[tag] = stored[tag]
        for link in DIRECTORIES:
            if directory := movable(stored.get_ifd(link)):
                tags[link] = {k: v for k, v in directory.items() if not raw or k != Base.MakerNote}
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
        return _packed(tags, metadata.exif or b"") if len(tags) else None
    return None


def _packed(tags: Image.Exif, old: bytes) -> bytes:
    """The block, with the maker's note where it lay in the `old` one, so that its offsets hold."""
    directory = tags.get_ifd(IFD.Exif)
    if not isinstance(note := directory.get(Base.MakerNote), bytes) or len(note) <= 4:
        return tags.tobytes()
    place, order = old.removeprefix(PREFIX).index(note), tags.endian
    start = (place + len(note) + 1) // 2 * 2
    directory[Base.MakerNote] = b"note"
    packed = tags.tobytes(start).removeprefix(PREFIX)
    stand_in = re.escape(struct.pack(f"{order}H", Base.MakerNote)) + b".{6}note"
    entry = struct.pack(f"{order}HHII", Base.MakerNote, 7, len(note), place)
    head = (packed[:4] + struct.pack(f"{order}I", start)).ljust(place, b"\0") + note
    return (
        PREFIX + head.ljust(start, b"\0") + re.sub(b"(?s)" + stand_in, lambda _: entry, packed[8:])
    )
