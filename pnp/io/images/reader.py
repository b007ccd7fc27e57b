"""Reading an image file, in the format that its content announces."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from pnp.errors import notes
from pnp.io.images.catalogue import Format, describe_foreign, recognise
from pnp.io.images.picture import Header, Picture, chosen_series
from pnp.io.images.transfer import is_encoded
from pnp.io.source import PathLike, Unusable, reading

_UNCHECKED = ("HEIC", "AVIF", "WebP")  # whose decoders make a picture of any bytes


def read_header(path: PathLike, series: int | None = None) -> Header:
    """The image's size, checked against the limits, without decoding any pixel."""
    with reading(path, "image") as file:
        found = _format(file)
        header: Header = found.codec.read_header(file, *_choice(found, series))
    return replace(header, format=found.name)


def read_image(path: PathLike, scratch: Path | None = None, series: int | None = None) -> Picture:
    """The image as it is displayed, with what is needed to write it back. If the format allows,
    its samples lie in a nameless file in the folder `scratch`. `series` picks one of a file's
    positions, counted from 1."""
    header = read_header(path, series)
    with reading(path, "image") as file:
        found = _format(file)
        on_disk = [scratch] if scratch and header.streamed_bytes else []
        picture: Picture = found.codec.read(file, *_choice(found, series), *on_disk)
        if picture.samples.shape != (header.pages, header.height, header.width, header.channels):
            raise ValueError("its pixels are not of the size that its header says")
        if found.name in _UNCHECKED and picture.lossy and _ends_in_zeros(file):
            notes.warning(f"{path}: it ends in zeros, so it may be damaged; copy it again")
    picture = replace(picture, metadata=replace(picture.metadata, format=found.name))
    return replace(picture, encoded=is_encoded(picture))


def _choice(found: Format, series: int | None) -> list[int | None]:
    """The argument that a format with several series takes."""
    if "series" in found.holds:
        return [series]
    chosen_series([found], series)
    return []


def _ends_in_zeros(file: Path) -> bool:
    size = file.stat().st_size
    with file.open("rb") as stream:
        stream.seek(max(size - max(size // 50, 64), 0))
        return not any(stream.read())


def _format(file: Path) -> Format:
    if found := recognise(file):
        return found
    what = describe_foreign(file) or "an unknown kind of file"
    raise Unusable(f"this is {what}; give an image such as a PNG, a JPEG or a TIFF")
