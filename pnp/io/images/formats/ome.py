"""OME-XML, kept whole and edited only where it describes the stored pixels."""

from __future__ import annotations

import functools
import json
import math
from contextlib import suppress
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import tifffile
from PIL.ExifTags import Base

from pnp.errors import notes
from pnp.io.images import exif
from pnp.io.images.picture import Picture, Voxel, positions_and_axes
from pnp.io.images.raster import Raster

_TYPES = {"float32": "float", "float64": "double"}


def sizes(description: str, name: str, image: int) -> list[tuple[float | None, str]]:
    """The sizes along z, y and x of an image in the file of this name, each with its unit."""
    found: list[tuple[float | None, str]] = [(None, "")] * 3
    with suppress(ElementTree.ParseError, IndexError):
        pixels = _own_pixels(description, name)[image]
        for index, key in enumerate(f"PhysicalSize{axis}" for axis in "ZYX"):
            with suppress(KeyError, ValueError):
                found[index] = float(pixels[key]), pixels.get(f"{key}Unit", "µm")
    return found


@functools.lru_cache(maxsize=1)
def _own_pixels(description: str, name: str) -> list[dict[str, str]]:
    images = _parsed(description).findall("Image")
    return [pixels.attrib for own in _in_file(images, name) for pixels in own.findall("Pixels")]


def _in_file(images: list[Element], name: str) -> list[Element]:
    """Of an acquisition in several files, each describes the images of all."""
    own = [i for i in images if any(u.get("FileName") == name for u in i.iter("UUID"))]
    return own or images


def described(picture: Picture) -> Picture:
    """With a description of its axes, voxel and channels, if it has none."""
    kept, (pages, height, width, samples) = picture.metadata, picture.samples.shape
    if kept.ome:
        return picture
    positions, stack = positions_and_axes(kept.stack, pages)
    samples += picture.alpha is not None
    axes = stack | {"Y": height, "X": width} | ({"S": samples} if samples > 1 else {})
    sides = zip("ZYX", kept.voxel or (None,) * 3, strict=True)
    facts: dict[str, Any] = {f"PhysicalSize{axis}": side / 1000 for axis, side in sides if side}
    if len(kept.channel_names) == axes.get("C", 1):
        facts["Channel"] = {"Name": list(kept.channel_names)}
    texts = kept.texts or exif.load(kept.exif).get(Base.ImageDescription)
    if remarks := kept.remarks | ({"descriptions": texts} if texts else {}):
        facts["Description"] = json.dumps(remarks, default=str)
    xml, stored = tifffile.OmeXml(), (pages // positions, 1, 1, height, width, samples)
    for _ in range(positions):  # `written` states the type
        xml.addimage("u1", tuple(axes.values()), stored, axes="".join(axes), **facts)
    return replace(picture, metadata=replace(kept, ome=xml.tostring()))


def relabelled(description: str, names: dict[str, str], voxel: Voxel | None) -> str:
    """With new `names` for some of its axes, and with this voxel."""
    root = _parsed(description)
    names = {old: new for old, new in names.items() if {old, new} <= set("ZCT")}
    for axis in sorted({*"CTZ"} - names.keys()):  # those of length 1 take the names that are left
        names[axis] = next(name for name in axis + "TZC" if name not in names.values())
    keys = {word + old: word + new for word in ("Size", "The") for old, new in names.items()}
    for pixels in root.findall("Image/Pixels"):
        order = pixels.get("DimensionOrder", "XYZCT")
        pixels.set("DimensionOrder", "".join(names.get(axis, axis) for axis in order))
        for element in (pixels, *pixels.findall("Plane")):
            element.attrib = {keys.get(key, key): value for key, value in element.attrib.items()}
        if names["C"] != "C":
            _remove(pixels, "Channel")
        for axis, side in zip("ZYX", voxel or (), strict=False):
            if side:
                pixels.set(f"PhysicalSize{axis}", f"{side / 1000:.12g}")
                pixels.attrib.pop(f"PhysicalSize{axis}Unit", None)
    return _text(root)


def for_pages(description: str, series: list[Any], name: str, skip: int) -> str | None:
    """The description of a file that holds only these series, with their pages as they are read.

    None if it cannot be matched to them. `name` is the file's, which tells its images from those
    of the other files of an acquisition. `skip` series of the file come before these.
    """
    try:
        root = _parsed(description)
        images = root.findall("Image")
        if len(images) != len(series):
            images = _in_file(images, name)[skip : skip + len(series)]
        for other in set(root.findall("Image")) - set(images):
            root.remove(other)
        first = 0
        for image, part in zip(images, series, strict=True):
            first += _lay_out(image.findall("Pixels")[0], part, first)
    except (ElementTree.ParseError, IndexError, KeyError, ValueError):
        return None
    root.attrib.pop("UUID", None)  # it names the input file
    return _text(root)


def _lay_out(pixels: Element, part: Any, first: int) -> int:
    """Place a series' planes in the pages from `first` on, and count them."""
    lengths = {a: size for a, size in zip(part.axes, part.shape, strict=True) if a not in "YXS"}
    samples = part.keyframe.samplesperpixel
    count = part.size // part.keyframe.size
    if part.kind != "ome" and lengths.keys() <= set("ZCT"):
        order = [*reversed(lengths), *(axis for axis in "ZCT" if axis not in lengths)]
        pixels.set("DimensionOrder", "XY" + "".join(order))
        for axis in "ZCT":
            pixels.set(f"Size{axis}", str(lengths.get(axis, 1) * (samples if axis == "C" else 1)))
    if math.prod(int(pixels.attrib[f"Size{axis}"]) for axis in "ZCT") != count * samples:
        raise ValueError("the description is of other pages")
    _remove(pixels, "TiffData", "BinData", "MetadataOnly")
    place = Element("TiffData", IFD=str(first), PlaneCount=str(count))
    pixels.insert(len(pixels.findall("Channel")), place)
    return int(count)


def written(description: str, raster: Raster) -> str | None:
    """The description of the raster, or None if it has other planes than those described."""
    root, zoom = _parsed(description), raster.zoom
    planes = 0
    for pixels in root.findall("Image/Pixels"):
        planes += math.prod(int(pixels.attrib[f"Size{axis}"]) for axis in "ZCT")
        for axis, size, factor in zip(
            "YX", raster.shape[1:], (zoom.down, zoom.across), strict=True
        ):
            pixels.set(f"Size{axis}", str(size))
            with suppress(KeyError, ValueError):
                key = f"PhysicalSize{axis}"
                pixels.set(key, f"{float(pixels.attrib[key]) / factor:.12g}")
        pixels.set("Type", _TYPES.get(raster.dtype.name, raster.dtype.name))
        for key in ("BigEndian", "Interleaved", "SignificantBits"):
            pixels.attrib.pop(key, None)
        for plane in pixels.findall("Plane"):
            _remove(plane, "HashSHA1")
    if planes != len(raster.pages) * raster.depth:
        return None
    if zoom.changes and root.find("ROI") is not None:
        notes.warning("the OME regions of interest are dropped, as they are on the old pixel grid")
        for parent in list(root.iter()):
            _remove(parent, "ROI", "ROIRef")
    return '<?xml version="1.0" encoding="UTF-8"?>' + _text(root)


def _remove(parent: Element, *tags: str) -> None:
    parent[:] = [child for child in parent if child.tag not in tags]


def _parsed(description: str) -> Element:
    """The tree, with the root's namespace as an attribute so that tags are written bare."""
    root = ElementTree.fromstring(description)
    if space := root.tag[1:].rpartition("}")[0]:
        for element in root.iter():
            element.tag = element.tag.removeprefix(f"{{{space}}}")
        root.set("xmlns", space)
    return root


def _text(root: Element) -> str:
    return str(ElementTree.tostring(root).decode())  # ASCII, as a TIFF's description must be
