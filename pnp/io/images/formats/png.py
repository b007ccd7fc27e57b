"""PNG: libpng decodes the pixels, or Pillow where imagecodecs is absent.

They are written here, because neither library writes a strip at a time, or 16-bit colour with its
metadata.
"""

from __future__ import annotations

import logging
import os
import struct
import zlib
from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL.PngImagePlugin import PngImageFile

from pnp.io.images import exif, xmp
from pnp.io.images.formats import pillow
from pnp.io.images.formats.logs import captured
from pnp.io.images.levels import find_levels
from pnp.io.images.picture import Header, Metadata, Picture, checked_header, displayed, split_alpha
from pnp.io.images.raster import Raster
from pnp.io.source import Unusable, require

_COPIED = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"tEXt", b"zTXt", b"iTXt")
_PARSED = (b"IHDR", b"tRNS", b"iCCP", b"pHYs", b"eXIf", b"acTL")
_XMP, _RAW = b"XML:com.adobe.xmp", b"Raw profile type "  # keywords of texts that are not copied
_MAX_PROFILE = 64 * 10**6
_UNITS_A_METRE = {"inch": 1 / 0.0254, "cm": 100.0, None: 1.0}


def _chunks(file: Path) -> list[tuple[bytes, bytes]]:
    """The name and content of each chunk that describes the image."""
    chunks, size = [], file.stat().st_size
    with file.open("rb") as stream:
        stream.seek(8)
        while len(start := stream.read(8)) == 8:
            length, name = struct.unpack(">I4s", start)
            if name == b"IEND" or stream.tell() + length > size:
                break
            if name in _COPIED + _PARSED:
                chunks.append((name, stream.read(length)))
                length = 0
            elif name == b"CgBI":
                raise Unusable("this is Apple's CgBI variant of PNG; export a standard PNG")
            stream.seek(length + 4, os.SEEK_CUR)
    if not chunks or chunks[0][0] != b"IHDR":
        raise ValueError("it has no PNG header")
    return chunks


def read_header(file: Path) -> Header:
    listed = _chunks(file)
    chunks = dict(listed)
    width, height, bits, kind = struct.unpack(">IIBB", chunks[b"IHDR"][:10])
    if int.from_bytes(chunks.get(b"acTL", b"")[:4]) > 1:
        raise Unusable("this PNG is animated; save its frames as files or as a TIFF stack")
    channels, dtype = 3 if kind & 2 else 1, np.dtype("u2" if bits == 16 else "u1")
    depth = channels + bool(kind & 4 or b"tRNS" in chunks)
    peak = height * width * depth * dtype.itemsize + file.stat().st_size
    orientation = exif.orientation(_metadata(listed).exif)
    return checked_header((1, height, width, channels), dtype, peak, orientation)


def read(file: Path) -> Picture:
    chunks = _chunks(file)
    samples, alpha = split_alpha(_pixels(file, dict(chunks)))
    metadata = _metadata(chunks)
    picture = Picture(samples, alpha, find_levels(samples), metadata=metadata)
    return displayed(picture, exif.orientation(metadata.exif))


def _pixels(file: Path, chunks: dict[bytes, bytes]) -> np.ndarray:
    try:
        decode = require("imagecodecs").png_decode
    except Unusable:
        bits, kind = chunks[b"IHDR"][8:10]
        keyed = kind == 0 and bits != 8 and b"tRNS" in chunks
        if keyed or (bits == 16 and kind):  # which Pillow would misread, or cut to 8 bits
            raise
        with pillow.opened(PngImageFile, file) as image:
            return np.array(image, np.uint16) if bits == 16 else pillow.pixels(image)
    with captured(logging.getLogger("imagecodecs")):
        return np.asarray(decode(file.read_bytes()))


def _metadata(chunks: list[tuple[bytes, bytes]]) -> Metadata:
    named = dict(chunks)
    icc, resolution, unit = None, None, None
    copied = [chunk for chunk in chunks if chunk[0] in _COPIED]
    kept = tuple(chunk for chunk in copied if not chunk[1].startswith((_XMP, _RAW)))
    embedded: dict[bytes, bytes] = {}
    unkept = []
    for chunk in (chunk for chunk in copied if chunk not in kept):
        try:
            embedded.update([_embedded(*chunk)])
        except (zlib.error, ValueError, IndexError):
            unkept.append("damaged XMP, IPTC or EXIF text")
    block = embedded.get(b"exif") or embedded.get(b"app1")
    if b"iCCP" in named:
        try:
            packed = named[b"iCCP"].partition(b"\0")[2][1:]
            icc = zlib.decompressobj().decompress(packed, _MAX_PROFILE)
        except zlib.error:
            unkept.append("damaged colour profile")
    if len(named.get(b"pHYs", b"")) == 9:
        across, down, metric = struct.unpack(">IIB", named[b"pHYs"])
        unit = "inch" if metric else None
        if across and down:
            resolution = (across / _UNITS_A_METRE[unit], down / _UNITS_A_METRE[unit])
    return Metadata(
        icc=icc,
        exif=named.get(b"eXIf") or block,
        xmp=embedded.get(b"xmp"),
        iptc=xmp.iptc_records(embedded.get(b"iptc") or embedded.get(b"8bim", b"")),
        resolution=resolution,
        unit=unit,
        png_chunks=kept,
        unkept=tuple(unkept),
    )


def _embedded(name: bytes, content: bytes) -> tuple[bytes, bytes]:
    """The kind and the data of an XMP packet, or of a profile in ImageMagick's hexadecimal."""
    keyword, _, text = content.partition(b"\0")
    if name == b"iTXt":
        packed, text = text[0], text[2:].split(b"\0", 2)[2]
    else:
        packed, text = name == b"zTXt", text[name == b"zTXt" :]
    text = zlib.decompressobj().decompress(text, _MAX_PROFILE) if packed else text
    if keyword == _XMP:
        return b"xmp", text
    return keyword.removeprefix(_RAW).lower(), bytes.fromhex(text.split(None, 2)[2].decode())


def write(stream: BinaryIO, raster: Raster) -> None:
    def chunk(name: bytes, content: bytes) -> None:
        check = zlib.crc32(content, zlib.crc32(name))
        stream.write(struct.pack(">I4s", len(content), name) + content + check.to_bytes(4))

    (_, height, width), metadata = raster.shape, raster.metadata
    kind = {1: 0, 2: 4, 3: 2, 4: 6}[raster.depth]
    stream.write(b"\x89PNG\r\n\x1a\n")
    chunk(b"IHDR", struct.pack(">IIBB3x", width, height, 8 * raster.dtype.itemsize, kind))
    if metadata.icc:
        chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc))
    if metadata.resolution:
        counts = (round(count * _UNITS_A_METRE[metadata.unit]) for count in metadata.resolution)
        across, down = (min(max(count, 1), 2**31 - 1) for count in counts)
        chunk(b"pHYs", struct.pack(">IIB", across, down, metadata.unit is not None))
    if metadata.exif:
        chunk(b"eXIf", metadata.exif.removeprefix(exif.PREFIX))
    if metadata.xmp:
        chunk(b"iTXt", _XMP + bytes(5) + metadata.xmp)
    if metadata.iptc:
        resource = xmp.iptc_resource(metadata.iptc)
        text = f"\niptc\n{len(resource):8}\n{resource.hex(chr(10), -36)}\n"
        chunk(b"zTXt", _RAW + b"iptc\0\0" + zlib.compress(text.encode()))
    for name, content in metadata.png_chunks:
        chunk(name, content)
    if metadata.software:
        chunk(b"tEXt", b"Software\0" + metadata.software.encode())
    packer, step = zlib.compressobj(strategy=zlib.Z_RLE), raster.depth * raster.dtype.itemsize
    above = np.zeros(width * step, np.uint8)
    for strip in raster.strips():
        rows = strip.astype(raster.dtype.newbyteorder(">")).view(np.uint8).reshape(len(strip), -1)
        if packed := packer.compress(_filtered(rows, above, step)):
            chunk(b"IDAT", packed)
        above = rows[-1]
    chunk(b"IDAT", packer.flush())
    chunk(b"IEND", b"")


def _filtered(rows: np.ndarray, above: np.ndarray, step: int) -> bytes:
    """Filter 3: each byte less the mean of those to its left and above it."""
    padded = np.pad(np.vstack([above, rows]).astype(np.uint16), ((0, 0), (step, 0)))
    predicted = (padded[1:, :-step] + padded[:-1, step:]) >> 1
    return np.pad(rows - predicted.astype(np.uint8), ((0, 0), (1, 0)), constant_values=3).tobytes()
