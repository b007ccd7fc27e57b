"""JPEG, baseline or progressive. Of a phone's multi-picture file, the main picture."""

from __future__ import annotations

import io
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL.JpegImagePlugin import JpegImageFile

from pnp.io.images import xmp
from pnp.io.images.formats import pillow
from pnp.io.images.picture import Header, Picture, strips
from pnp.io.images.raster import Raster
from pnp.io.source import Unusable

_QUALITY = 97
_END = b"\xff\xd9"
_FILLER = b"".join(b"\x5a\xa5" * 32 + bytes([0xFF, 0xD0 + restart]) for restart in range(8))


def read_header(file: Path) -> Header:
    try:
        with pillow.opened(JpegImageFile, file) as image:
            # A file of several scans is held whole as 16-bit coefficients.
            coefficients = 2 * len(image.getbands()) if image.info.get("progressive") else 0
            copies = 3 * file.stat().st_size / (image.width * image.height)
            return pillow.header(image, coefficients + copies)
    except SyntaxError as error:
        if "-bit layers" in str(error):
            raise Unusable("this JPEG has more than 8 bits a sample; export a TIFF") from None
        raise


def read(file: Path) -> Picture:
    with pillow.opened(JpegImageFile, file) as image:
        _check_whole(file.read_bytes(), image.fp.tell(), image.width * image.height)  # type: ignore[union-attr]
        unit = {1: "inch", 2: "cm"}.get(image.info.get("jfif_unit", 0))
        density = image.info["jfif_density"] if unit else None
        return pillow.picture(image, density, unit, lossy=True, **coding(image))


def _check_whole(data: bytes, start: int, area: int) -> None:
    """libjpeg paints what a file lacks grey, and Pillow does not pass on its warning. But only a
    picture that lacks data changes when more is put before its end marker."""
    end = data.find(_END, start)
    if end < 0 or 8 * (end - start) < area // 64:  # each block takes at least a bit
        raise EOFError("it is shorter than its header says")
    if _checksum(data[:end] + _END) != _checksum(data[:end] + _FILLER + _END):
        raise EOFError("its data end before its picture does")


def _checksum(data: bytes) -> int:
    image, crc = JpegImageFile(io.BytesIO(data)), 0
    for rows in strips(image.height, image.width):
        crc = zlib.crc32(image.crop((0, rows.start, image.width, rows.stop)).tobytes(), crc)
    return crc


def coding(image: Any) -> dict[str, Any]:
    """The fields of `Picture` that say how an opened JPEG was quantised."""
    if not all(table in image.quantization for *_, table in image.layer):
        return {}  # lossless, or with tables between its scans
    if image.mode == "CMYK":  # the tables are those of the inks, and the samples are RGB
        return {}
    tables = [image.quantization[table] for *_, table in image.layer]
    rates = np.array([(down, across) for _, across, down, _ in image.layer])
    return {
        "quantisation": tuple(np.reshape(table, (8, 8)) for table in tables),
        "subsampling": tuple(map(tuple, (rates.max(axis=0) // rates).tolist())),
    }


def block_noise(steps: np.ndarray, channels: int) -> float:
    """The σ at which the bundled priors remove the artefacts of an 8×8 table of luminance steps:
    the rounding error of its sixteen lowest frequencies."""
    return float(steps[:4, :4].mean() / 255 * np.sqrt(channels / 12))


def write(stream: BinaryIO, raster: Raster) -> None:
    metadata = raster.metadata
    options: dict[str, Any] = {"icc_profile": metadata.icc, "exif": metadata.exif or b""}
    options |= {"xmp": metadata.xmp, "comment": metadata.comment}
    if metadata.iptc:
        segment = b"Photoshop 3.0\0" + xmp.iptc_resource(metadata.iptc)
        options["extra"] = b"\xff\xed" + (len(segment) + 2).to_bytes(2) + segment
    options["dpi"] = pillow.dots_an_inch(metadata, 65535)
    pillow.save(stream, raster, "JPEG", quality=_QUALITY, subsampling=0, **options)
