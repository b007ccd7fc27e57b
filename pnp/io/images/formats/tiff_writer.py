"""Writing a TIFF: uncompressed, a strip at a time, with its stack layout and its EXIF."""

from __future__ import annotations

import math
import os
import struct
import sys
from typing import Any, BinaryIO

import tifffile
from PIL.ExifTags import IFD, Base
from PIL.TiffImagePlugin import ImageFileDirectory_v2

from pnp.errors import notes
from pnp.io.images import exif
from pnp.io.images.formats import ome, tiff_tags
from pnp.io.images.picture import named, strips
from pnp.io.images.raster import Raster

_IMAGEJ_BINARY = ("Info", "Labels", "Ranges", "LUTs", "Plot", "Properties")
_CLASSIC_LIMIT = 2**32 - 2**26  # bytes of samples that 32-bit offsets can safely reach


def write(stream: BinaryIO, raster: Raster) -> None:
    (channels, height, width), metadata, count = raster.shape, raster.metadata, len(raster.pages)
    big = count * height * width * raster.depth * raster.dtype.itemsize > _CLASSIC_LIMIT
    same_stack = math.prod(size for _, size in metadata.stack) == count
    stack = metadata.stack if same_stack else (("Q", count),) * (count > 1)
    axes = "".join(axis for axis, _ in stack).replace("I", "Z") + "YX" + "S" * (raster.depth > 1)
    shape = (*(size for _, size in stack), height, width, *[raster.depth] * (raster.depth > 1))
    imagej = metadata.imagej is not None and same_stack and not big and _fits_imagej(raster, axes)
    description: str | bytes | None = metadata.ome and ome.written(metadata.ome, raster)
    if not (imagej or description) and (metadata.imagej or metadata.ome):
        notes.warning("the ImageJ or OME metadata is dropped, as it cannot describe this stack")
    tags = exif.load(metadata.exif)
    options: dict[str, Any] = {"metadata": None}
    extratags, second = [*_captions(raster), *metadata.filters, *metadata.private], ""
    later: list[Any] = []
    first = _text(tags.get(Base.ImageDescription)) or b""
    own = [text.encode() for text in metadata.texts] or [first]
    if description and imagej:  # as Micro-Manager writes them: OME's first, and then ImageJ's
        second, binary = _imagej_description(metadata.imagej or {}, shape, axes)
        extratags += binary
        imagej, options["metadata"] = False, {}  # tifffile's own description holds the place
    elif imagej:
        options["metadata"] = {**(metadata.imagej or {}), "axes": axes}
    elif not description and (len(stack) > 1 or metadata.remarks or (named(stack) and not own[1:])):
        listed = {"descriptions": metadata.texts} if own[1:] else {}
        options["metadata"], description = {**metadata.remarks, **listed, "axes": axes}, own[0]
    elif not description and any(own):  # the later pages get their own below
        extratags.append((int(Base.ImageDescription), "s", 0, own[0] or b" ", len(own) == 1))
        later = own[1:count]
    if metadata.resolution and not all(2**-32 < size < 2**32 for size in metadata.resolution):
        notes.warning("TIFF output cannot hold this resolution")
    elif metadata.resolution:
        options.update(
            resolution=metadata.resolution, resolutionunit=exif.UNIT_CODES[metadata.unit]
        )
    if imagej and metadata.colormap is not None and raster.depth == 1:
        options["colormap"] = metadata.colormap
    elif channels == 1 and (metadata.inverted_table or raster.levels.black > raster.levels.white):
        options["photometric"] = "miniswhite"
    else:
        options["photometric"] = "rgb" if channels == 3 else "minisblack"
    if raster.depth > 1:
        unnamed = 0 if channels == 3 else channels - 1
        extra = ["unspecified"] * unnamed + ["unassalpha"] * (raster.alpha is not None)
        options.update(planarconfig="contig", extrasamples=extra or None)
    directories = {t: kept for t in exif.DIRECTORIES if (kept := exif.movable(tags.get_ifd(t)))}
    if Base.MakerNote in tags.get_ifd(IFD.Exif).keys() - directories.get(IFD.Exif, {}).keys():
        notes.warning("the camera maker's note is dropped, as it cannot move; a .png keeps it")
    if big and directories:
        notes.warning("the camera's EXIF data is dropped, as the file needs to be a BigTIFF")
        directories = {}
    texts = {tag: _text(tags.get(tag)) for tag in exif.TEXT_TAGS if tag != Base.ImageDescription}
    extratags += [(int(tag), "s", 0, text, True) for tag, text in texts.items() if text]
    extratags += [(tag - 1, "I", 1, 0, True) for tag in directories]
    with tifffile.TiffWriter(stream, bigtiff=big, imagej=imagej, ome=False) as writer:
        writer.write(
            (strip.tobytes() for index in range(count) for strip in raster.strips(index)),
            shape=shape,
            dtype=raster.dtype,
            rowsperstrip=next(strips(height, width * raster.depth)).stop,
            iccprofile=metadata.icc,
            description=description,
            software=f"{metadata.software or 'pnp-restore'}\n{metadata.settings}".strip().encode(),
            extratags=extratags,
            **options,
        )
        if second:
            writer.overwrite_description(second)
    if later:
        stream.seek(0)
        with tifffile.TiffFile(stream) as tiff:
            for index, text in enumerate(later, 1):
                tiff.pages.get(index).aspage().tags[int(Base.ImageDescription)].overwrite(text)
    if directories:
        _attach(stream, directories)


def _captions(raster: Raster) -> list[Any]:
    kept = {tiff_tags.XMP: raster.metadata.xmp, tiff_tags.IPTC: raster.metadata.iptc}
    types = {tiff_tags.XMP: tifffile.DATATYPE.BYTE, tiff_tags.IPTC: tifffile.DATATYPE.UNDEFINED}
    return [(code, types[code], len(data), data, True) for code, data in kept.items() if data]


def _imagej_description(kept: dict[str, Any], shape: tuple[int, ...], axes: str) -> tuple[str, Any]:
    """The text, and the tags for what is not text."""
    binary = {key: kept[key] for key in _IMAGEJ_BINARY if key in kept}
    plain = {key: value for key, value in kept.items() if key not in binary}
    text = tifffile.imagej_description(shape, axes=axes, **plain)
    order: Any = "<" if sys.byteorder == "little" else ">"
    return text, tifffile.imagej_metadata_tag(binary, order)


def _fits_imagej(raster: Raster, axes: str) -> bool:
    remaining = iter("TZCYXS")
    types = "B" if raster.depth > 1 else "BHhf"
    ordered = all(axis in remaining for axis in axes)
    return ordered and raster.dtype.char in types and raster.shape[0] in (1, 3)


def _text(value: object) -> bytes | None:
    """Pillow reads a text tag as Latin-1, so this gives back the stored bytes."""
    return value.encode("latin-1", "replace").strip(b"\0") if isinstance(value, str) else None


def _attach(stream: BinaryIO, directories: dict[IFD, dict[int, Any]]) -> None:
    """Append each EXIF directory, and turn its placeholder tag into the pointer to it.

    tifffile refuses to write pointer tags. The code just below keeps the tags in order.
    """
    stream.seek(0)
    with tifffile.TiffFile(stream) as tiff:
        order = tiff.byteorder
        entries = {tag: tiff.pages.first.tags[tag - 1].offset for tag in directories}
    for tag, content in directories.items():
        directory = ImageFileDirectory_v2(prefix=b"II" if order == "<" else b"MM", group=tag)
        directory.update(content)
        stream.write(b"\0" * (stream.seek(0, os.SEEK_END) % 2))
        offset = stream.tell()
        stream.write(directory.tobytes(offset))
        stream.seek(entries[tag])
        stream.write(struct.pack(f"{order}HHII", tag, 4, 1, offset))
