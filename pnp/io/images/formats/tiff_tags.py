"""The metadata in a TIFF's tags and in its ImageJ or OME description."""

from __future__ import annotations

import json
import math
import struct
from contextlib import suppress
from pathlib import Path
from typing import Any

from tifffile import DATATYPE, PHOTOMETRIC, TiffFile, TiffFileError

from pnp.io.images import exif
from pnp.io.images.formats import ome
from pnp.io.images.picture import NANOMETRES, Axes, Metadata, Voxel

# What tifffile works out again from the array, and what would be stale after resizing.
_IMAGEJ_LAYOUT = {"ImageJ", "images", "channels", "slices", "frames", "hyperstack"}
_IMAGEJ_SHAPES = {"ROI", "Overlays"}
_IMAGEJ_TEXTS = {"Info", "Labels"}  # stored as UTF-16, outside the description
XMP, IPTC, CFA_SIZE, CFA_PATTERN = 700, 33723, 33421, 33422
_UNKEPT = {34735: "GeoTIFF position", 37724: "layer data"}
_PRIVATE = 32768  # the first code; those below are dealt with elsewhere
_KNOWN = {*_UNKEPT, IPTC, CFA_SIZE, CFA_PATTERN, *exif.TEXT_TAGS, *exif.DIRECTORIES}
_KNOWN |= {32997, 32998, 34675, 50838, 50839}  # volumes, the colour profile, and ImageJ's
_KNOWN |= {33550, 33922, 34264, 34736, 34737}  # the rest of GeoTIFF


def opened(file: Path) -> TiffFile:
    """tifffile guesses where an old ScanImage file's pages lie, and misses the last. Only a file
    of over 2 GiB, whose own offsets are broken, needs the guess."""
    with file.open("rb") as stream:
        listed = b"*" in stream.read(4) and file.stat().st_size < 2**31  # not a BigTIFF
    flags: dict[str, Any] = {"is_scanimage": False} if listed else {}
    return TiffFile(file, _multifile=False, **flags)


def orientation(page: Any) -> int:
    """The orientation, 1 to 8."""
    value = page.tags.valueof(274, 1)
    return int(value) if value in range(1, 9) else 1


def is_mosaic(page: Any) -> bool:
    """Whether it is a sensor's frame from behind a colour filter array."""
    marked = page.photometric == PHOTOMETRIC.CFA or CFA_PATTERN in page.tags
    return bool(marked and page.samplesperpixel == 1)


def metadata(tiff: Any, series: list[Any], file: Path) -> Metadata:
    """What the first page and the description say about all the pages."""
    page = series[0].keyframe
    unkept = [name for code, name in _UNKEPT.items() if code in page.tags]
    imagej = description = None
    if tiff.is_imagej:
        stored = tiff.imagej_metadata or {}
        imagej = {
            key: value if key in _IMAGEJ_TEXTS else _escaped(value)
            for key, value in stored.items()
            if key.isascii() and key not in _IMAGEJ_LAYOUT | _IMAGEJ_SHAPES
        }
        unkept += ["ImageJ selection or overlay"] if _IMAGEJ_SHAPES & stored.keys() else []
    if tiff.is_ome:
        description = ome.for_pages(tiff.ome_metadata, series, file.name, _place(series[0]))
        unkept += [] if description else ["OME metadata, which describes other files too,"]
    if _has_damaged_tags(tiff):
        unkept.append("damaged metadata, which may hold its calibration,")
    xmp, iptc = _captions(tiff)
    private, dropped = _private(tiff, page)
    unkept += [f"private tag {', '.join(map(str, dropped))}"] if dropped else []
    texts = () if tiff.is_imagej or tiff.is_ome else _texts(series)
    remarks, *others = (_remarks(part.keyframe) for part in series)
    if any(other and other != remarks for other in others):
        unkept.append("JSON description of each series but the first")
    with file.open("rb") as stream:
        described = tiff.is_imagej or tiff.is_ome or page.is_shaped
        block = exif.from_tiff(stream, with_description=not described)
    if "MakerNote" in page.tags.valueof(34665, {}) and not exif.has_maker_note(block):
        unkept.append("camera maker's note")
    unit = {2: "inch", 3: "cm"}.get(page.tags.valueof(296, 2))
    return Metadata(
        icc=None if page.photometric == PHOTOMETRIC.SEPARATED else page.iccprofile,
        exif=block,
        xmp=xmp,
        iptc=iptc,
        resolution=_resolution(page, unit is not None or tiff.is_imagej),
        unit=unit,
        imagej=imagej,
        ome=description,
        colormap=page.colormap if tiff.is_imagej else None,
        filters=tuple(
            (tag.code, tag.dtype, tag.count, tag.value, True)
            for tag in map(page.tags.get, (CFA_SIZE, CFA_PATTERN))
            if tag and is_mosaic(page)
        ),
        private=private,
        texts=texts if len(texts) > 1 or page.is_shaped else (),
        remarks=remarks,
        settings=page.software if "=" in page.software else "",
        stack=stack(series),
        voxel=None if is_uneven(series) else voxel(series[0]),
        unkept=tuple(unkept),
    )


def _private(tiff: Any, page: Any) -> tuple[tuple[Any, ...], list[int]]:
    """The private tags that can move, and the codes of the others. Numbers may be offsets into
    the file, Micro-Manager's text needs its index, and only the first page's tags are written."""
    own = [tag for tag in page.tags if tag.code >= _PRIVATE and tag.code not in _KNOWN]
    texts = [tag for tag in own if tag.dtype == DATATYPE.ASCII and not tiff.is_micromanager]
    kept = {tag.code: _stored(tiff, tag) for tag in texts}
    later = tiff.pages.get(page.index + 1).tags if page.index + 1 < len(tiff.pages) else ()
    others = (tag for tag in (*own, *later) if tag.code >= _PRIVATE and tag.code not in _KNOWN)
    dropped = {tag.code for tag in others if _stored(tiff, tag) != kept.get(tag.code)}
    return tuple((code, "s", 0, text, True) for code, text in kept.items()), sorted(dropped)


def _texts(series: list[Any]) -> tuple[str, ...]:
    """Each page's description. Only the first page's, if the second has none."""
    texts: list[str] = []
    for page in (own.aspage() for part in series for own in part.pages if own and own.offset):
        texts.append("" if page.description == page.shaped_description else page.description)
        if len(texts) == 2 and not texts[1]:
            break
    return tuple(texts if any(texts[1:]) else filter(None, texts))


def _remarks(page: Any) -> dict[str, Any]:
    """What tifffile's JSON description says beside the layout."""
    text = page.shaped_description or ""
    with suppress(ValueError):
        return {
            k: v for k, v in json.loads(text).items() if k not in ("shape", "axes", "truncated")
        }
    return {}


def _stored(tiff: Any, tag: Any) -> bytes:
    """A tag's bytes, whatever its type."""
    if tag is None:
        return b""
    tiff.filehandle.seek(tag.valueoffset)
    return bytes(tiff.filehandle.read(min(tag.valuebytecount, tiff.filehandle.size)))


def _has_damaged_tags(tiff: Any) -> bool:
    """tifffile skips a tag that lies past the file's end, as the description of a cut file may."""
    page, stream = tiff.pages.first, tiff.filehandle
    stream.seek(page.offset)
    (count,) = struct.unpack(tiff.tiff.tagnoformat, stream.read(tiff.tiff.tagnosize))
    text = page.tags.get(270)
    blank = text is not None and text.count > 64 and not text.value
    return bool(len(page.tags) < count or blank or ("<OME" in page.description and not tiff.is_ome))


def captions_of(file: Path) -> tuple[bytes | None, bytes | None]:
    """The XMP packet and the IPTC records of a file that may be a TIFF."""
    try:
        with TiffFile(file) as tiff:
            return _captions(tiff)
    except (TiffFileError, IndexError):
        return None, None


def _captions(tiff: Any) -> tuple[bytes | None, bytes | None]:
    xmp, iptc = (_stored(tiff, tiff.pages.first.tags.get(code)) for code in (XMP, IPTC))
    return xmp.rstrip(b"\0") or None, iptc or None


def stack(series: list[Any]) -> Axes:
    """The axes that the pages run through, if all series have the same."""
    if len({(part.axes, part.shape) for part in series}) > 1:
        return ()
    axes = zip(series[0].axes, series[0].shape, strict=True)
    own = tuple((axis, int(size)) for axis, size in axes if axis not in "YXS")
    positions = len(series) > 1 and (own or series[0].kind == "ome")  # else they are loose pages
    return (("R", len(series)), *own) if positions else own


def is_uneven(series: list[Any]) -> bool:
    """Whether they are positions that differ in their axes or voxels."""
    named = any(set(part.axes) & set("TZC") for part in series)
    return len({(part.axes * named, part.shape * named, voxel(part)) for part in series}) > 1


def voxel(part: Any) -> Voxel | None:
    """A series' voxel, if ImageJ's or OME's description gives it in a unit of length."""
    tiff = part.parent
    if tiff.is_ome and (sizes := ome.sizes(tiff.ome_metadata, tiff.filename, _place(part)))[2][0]:
        z, y, x = (_length(*size) for size in sizes)
    elif tiff.is_imagej and (resolution := _resolution(tiff.pages.first, True)):
        stored = tiff.imagej_metadata or {}
        sides = {
            "zunit": stored.get("spacing", 1 if stored.get("slices", 1) > 1 else None),
            "yunit": 1 / resolution[1],
            "unit": 1 / resolution[0],
        }
        z, y, x = (
            _length(side, stored.get(key, stored.get("unit"))) for key, side in sides.items()
        )
    else:
        return None
    return (z, y or x, x) if x else None


def _place(part: Any) -> int:
    return next(index for index, other in enumerate(part.parent.series) if other is part)


def _length(size: object, unit: object) -> float | None:
    factor = NANOMETRES.get(str(unit).lower())
    usable = isinstance(size, int | float) and 0 < abs(size) < math.inf
    return abs(size) * factor if factor and usable else None  # type: ignore[arg-type]


def _escaped(value: object) -> object:
    """A description is ASCII, in which ImageJ spells other letters as Java's escapes."""
    if not isinstance(value, str):
        return value
    return "".join(letter if letter.isascii() else f"\\u{ord(letter):04X}" for letter in value)


def _resolution(page: Any, has_unit: bool) -> tuple[float, float] | None:
    try:
        across, down = (top / bottom for top, bottom in map(page.tags.valueof, (282, 283)))
    except (TypeError, ValueError, ZeroDivisionError):
        return None
    usable = 0 < across < math.inf and 0 < down < math.inf
    return (across, down) if usable and (has_unit or (across, down) != (1, 1)) else None
