"""The image formats: how each is recognised, and what it can hold."""

from __future__ import annotations

import importlib
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pnp.io.source import Unusable, lacking


@dataclass(frozen=True)
class Format:
    """A format's name, suffixes, first bytes and capacity."""

    name: str
    suffixes: tuple[str, ...]
    magic: bytes
    types: tuple[str, ...] | None  # None: any type, and any count of channels
    holds: tuple[str, ...] = ()
    max_side: int = 2**31 - 1
    substitute: str | None = None  # if it is only read, the suffix that results get instead
    needs: str | None = None  # a library beside Pillow and tifffile

    @property
    def missing(self) -> str | None:
        """What to install, if the format needs a library that is absent."""
        try:
            importlib.import_module(self.needs or __name__)
        except ImportError:
            return lacking(f"a {self.name} file", str(self.needs))
        return None

    @property
    def codec(self) -> Any:
        """What reads and writes it, imported on first use."""
        if self.missing:
            raise Unusable(self.missing)
        module = self.name.lower().replace("jpeg xl", "jxl").replace("-", "_")
        if self in _INSTRUMENTS:
            from pnp.io.images.instruments import adapter, openers

            return adapter.Adapter(getattr(openers, module))
        return importlib.import_module(f"pnp.io.images.formats.{module}")


_TAGS = ("icc", "exif", "xmp", "iptc", "resolution")
_TIFF_ONLY = ("texts", "remarks", "private", "settings")
_WEB = ("icc", "exif", "xmp", "alpha")
_8, _16 = ("uint8",), ("uint8", "uint16")
_TIFF = rb"II[*+]\0|MM\0[*+]"
_RAW = (
    ".3fr .arw .bay .cap .cr2 .cr3 .crw .cs1 .dcr .dcs .dng .drf .erf .fff .gpr .iiq .k25 .kc2 "
    ".kdc .mdc .mef .mos .mrw .nef .nrw .orf .ori .pef .pxn .qtk .raf .raw .rdc .rw2 .rwl .sr2 "
    ".srf .srw .sti .x3f"
)


def _instrument(name: str, suffixes: str, magic: bytes, needs: str) -> Format:
    endings = tuple(suffixes.split())
    return Format(name, endings, magic, None, ("series",), substitute=".ome.tif", needs=needs)


ZARR = Format("OME-Zarr", (".zarr",), rb"(?!)", None, ("pages", "series"), needs="zarr")
_INSTRUMENTS = (
    _instrument("CZI", ".czi", rb"ZISRAWFILE", "pylibCZIrw"),
    _instrument("ND2", ".nd2", rb"\xda\xce\xbe\x0a", "nd2"),
    _instrument("LIF", ".lif", rb"\x70\0\0\0....\x2a", "liffile"),
    _instrument("MRC", ".mrc .mrcs .map .rec .st", rb".{208}MAP ..\0\0", "mrcfile"),
    _instrument("DICOM", ".dcm .dicom .ima", rb".{128}DICM", "pydicom"),
    _instrument("NIfTI", ".nii", rb".{344}n\+1\0|....n\+2\0", "nibabel"),
    ZARR,
)
FORMATS = (
    Format("PNG", (".png",), rb"\x89PNG", _16, (*_TAGS, "alpha", "png_chunks")),
    Format(
        "JPEG", (".jpg", ".jpeg", ".jpe", ".jfif"), rb"\xff\xd8\xff", _8, (*_TAGS, "comment"), 65500
    ),
    Format(
        "RAW",
        tuple(_RAW.split()),
        rb"II\*\0.{4}CR\x02|IIR[OS]|MMOR|IIU\0|FUJIFILM|....ftypcrx |II.{4}HEAPCCDR",
        _16,
        substitute=".tif",
        needs="rawpy",
    ),
    Format(
        "TIFF",
        (".tif", ".tiff"),
        _TIFF,
        None,
        (*_TAGS, "alpha", "pages", "series", "imagej", "ome", *_TIFF_ONLY),
    ),
    Format("WebP", (".webp",), rb"RIFF....WEBP", _8, _WEB, 16383),
    Format("AVIF", (".avif",), rb"....ftyp(....){0,5}avi[fs]", _8, _WEB, 16384),
    Format(
        "HEIC",
        (".heic", ".heif", ".hif"),
        rb"....ftyp(hei[cxms]|mif1)",
        _16,
        substitute=".png",
        needs="pi_heif",
    ),
    Format(
        "JPEG XL",
        (".jxl",),
        rb"\xff\x0a|\0\0\0\x0cJXL ",
        _8,
        ("exif", "xmp", "alpha"),
        needs="imagecodecs",
    ),
    Format("PNM", (".pgm", ".ppm", ".pnm"), rb"P[1-6][\s#]", _16, needs="netpbmfile"),
    Format("BMP", (".bmp",), rb"BM.{12}[\x0c-\x7c]\0\0\0", _8, ("resolution",)),
    Format("NPY", (".npy",), rb"\x93NUMPY", None),
    Format(
        "FITS",
        (".fits", ".fit", ".fts"),
        rb"SIMPLE  =",
        None,
        ("pages", "series", "fits"),
        needs="astropy",
    ),
    *_INSTRUMENTS,
)
BY_SUFFIX = {suffix: entry for entry in FORMATS for suffix in entry.suffixes}
SUFFIXES = tuple(suffix for suffix, entry in BY_SUFFIX.items() if not entry.substitute)
"""The suffixes that can be written."""
_PACKED = {
    ".fits.fz": ".fits",
    ".fit.fz": ".fits",
    ".fts.fz": ".fits",
    ".fz": ".fits",
    ".nii.gz": ".nii",
}

_FOREIGN = {
    rb"GIF8": "a GIF",
    rb"....ftyp": "a video",
    rb"%PDF": "a PDF",
    rb"8BPS": "a Photoshop document",
    rb"\x1f\x8b\x08": "a gzip archive, which must be unpacked",
    rb"v/1\x01": "an OpenEXR image",
    rb"\0\0\0\x0cjP|\xff\x4f\xff\x51": "a JPEG 2000 image",
    rb"PK\x03\x04": "a zip archive (such as .npz or .xlsx)",
}


def split_name(path: Path) -> tuple[str, str]:
    """The stem and the suffix. A packed file, such as a .fits.fz, has that of its format."""
    for ending, suffix in _PACKED.items():
        if path.name.lower().endswith(ending):
            return path.name[: -len(ending)], suffix
    return path.stem, path.suffix


def named_format(path: Path) -> Format | None:
    """The format that an input's name announces."""
    return BY_SUFFIX.get(split_name(path)[1].lower())


def recognise(file: Path) -> Format | None:
    """The format that a file's first bytes announce. Raw files and instruments' own may be TIFFs
    or announce nothing, so their names count."""
    if file.is_dir():
        return ZARR
    start, named = _start(file), named_format(file)
    found = next((entry for entry in FORMATS if re.match(entry.magic, start, re.DOTALL)), None)
    by_name = named and (named.name == "RAW" or named in _INSTRUMENTS)
    return named if by_name and start and (found is None or found.name == "TIFF") else found


def describe_foreign(file: Path) -> str | None:
    """What a file is, when it is of a well-known kind that is not read."""
    start = _start(file)
    if not start:
        return "an empty file"
    return next((name for key, name in _FOREIGN.items() if re.match(key, start, re.DOTALL)), None)


def _start(file: Path) -> bytes:
    with file.open("rb") as stream:
        return stream.read(348)
