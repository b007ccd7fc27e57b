"""Writing unit-scale pages as a file that is as like its source as the format allows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pnp.errors import InputError, notes
from pnp.io.images import exif, profiles, xmp
from pnp.io.images.catalogue import ZARR, Format
from pnp.io.images.exposure import display_stops
from pnp.io.images.levels import UNIT, Levels
from pnp.io.images.outputs import check_capacity, check_output, output_format
from pnp.io.images.picture import Metadata, Picture, named, opaque
from pnp.io.images.raster import Raster, Zoom
from pnp.io.paths import writing
from pnp.io.source import PathLike

_NAMES = {
    "icc": "the colour profile",
    "exif": "the EXIF data",
    "xmp": "the XMP data",
    "iptc": "the IPTC data",
    "resolution": "the resolution",
    "png_chunks": "the gamma, colour and text chunks, as a .png does",
    "imagej": "the ImageJ metadata",
    "ome": "the OME metadata",
    "fits": "the FITS header",
    "comment": "the comment",
    "texts": "the pages' descriptions",
    "remarks": "the entries of the JSON description",
    "private": "the private tags",
    "settings": "the settings in the Software tag",
}
_MAX_JPEG_SEGMENT = 65500  # bytes, after the segment's own header
_EMPTY_EXIF = 20  # bytes of a block without a tag
_COLOUR_CHUNKS = (b"gAMA", b"sRGB", b"cICP")
_IMAGEJ_VALUES = ("min", "max", "Ranges", "cf", "vunit", "c0", "c1", "c2", "c3", "c4")
_FLOAT = np.dtype("float32")


def write_image(
    path: PathLike,
    pages: Sequence[np.ndarray],
    like: Picture | None = None,
    *,
    region: Sequence[int] | None = None,
    scale: float = 1,
    depth: str = "same",
    centred: bool = True,
    clip: bool = True,
    exposure: float | None = None,
    software: str = "",
) -> None:
    """Write C × H × W pages in the units, depth and metadata of `like`, wholly or not at all.

    The pages are `scale` times the size of `like`, or of its `region` X, Y, W, H. They cover that
    area if `centred`, and else their first pixel's centre is its first pixel's. A `depth` of "8" or
    "16" maps full scale to full scale, and "float" keeps the units of `like`. Unless they are to
    `clip`, measurements keep their light: as floats where their type is too narrow or too coarse,
    or else by dithering. `exposure` brightens a camera raw by so many stops. The file records the
    `software` that made it.
    """
    check_output(path, depth=depth)
    chosen = output_format(path)
    shapes = {tuple(page.shape) for page in pages}
    shape = shapes.pop() if len(shapes) == 1 else ()
    if len(shape) != 3 or 0 in shape:
        raise InputError(f"{path}: expected one or more C x H x W pages of one size")
    check_capacity(path, chosen, len(pages), shape)
    lost: list[str] = []
    raster = Raster(pages, shape, *_storage(chosen, like, str(depth)), None, Metadata())
    if like:
        named_ome, kept = Path(path).stem.lower().endswith(".ome"), like.metadata
        flattened = len(kept.stack) > 1 and not named(kept.stack)
        calibrated = kept.voxel and kept.imagej is None and not flattened
        if "ome" in chosen.holds and (named_ome or kept.measured or calibrated or kept.ome):
            from pnp.io.images.formats import ome

            like = ome.described(like)
            if raster.dtype.name in ("float16", "int64", "uint64"):  # OME has no name for these
                raster = replace(raster, dtype=np.promote_types(raster.dtype, _FLOAT))
        whole, like = (like, _cropped(like, *region)) if region else (None, like)
        zoom, alpha = _zoom(like, shape, scale, centred), _alpha(chosen, like, len(pages), lost)
        zoom = replace(zoom, corner=(region[1], region[0])) if region else zoom
        raster = replace(raster, zoom=zoom, alpha=alpha, metadata=_resized(like.metadata, zoom))
        raster = _exposed(_with_meaning(raster, chosen, like, path), exposure, whole, path)
        if not clip:
            raster = raster.keeping_light(measured := not (like.encoded or raster.to_srgb))
            raster = (
                _widened(raster, chosen, like, path) if measured and depth == "same" else raster
            )
        if software := software.encode("unicode_escape").decode():
            raster = replace(raster, metadata=replace(raster.metadata, software=software))
        raster = replace(raster, metadata=_held(raster, chosen, like, lost))
    with writing(path) as temporary:
        if chosen is ZARR:
            from pnp.io.images.instruments import zarr_writer

            zarr_writer.write(temporary, raster)
        else:
            with temporary.open("w+b") as stream:
                chosen.codec.write(stream, raster)
    if raster.clipping.matters(measured=bool(like and not like.encoded and not raster.to_srgb)):
        lost.append(
            f"{raster.clipping.count:,} values lie outside the range of {raster.dtype.name} and "
            "are clipped; --depth float keeps them, in a .tif or a .fits"
        )
    for message in lost:
        notes.warning(f"{path}: {message}")


def _widened(raster: Raster, chosen: Format, like: Picture, path: PathLike) -> Raster:
    """As floats, if the input's own integers would cut off or round away some of the light."""
    own = raster.dtype == like.samples.dtype and raster.dtype.kind != "f"
    for_display = chosen.types is not None and raster.shape[0] == 3  # a colour PNG, say
    if not own or for_display:
        return raster
    losses, grey_floats = raster.losses(), chosen.types is None and raster.shape[0] != 3
    if not (losses.matters(measured=True) or (losses.too_dim and grey_floats)):
        return raster
    if chosen.types is not None:
        raise InputError(
            f"{path}: the result no longer fits {raster.dtype.name}, and {chosen.name} has no "
            f"floats; write a .tif, or add --depth {8 * raster.dtype.itemsize} to clip it"
        )
    notes.info(f"{path}: the result no longer fits {raster.dtype.name}, and is written as floats")
    return replace(raster, dtype=np.dtype("float32"))


def _cropped(picture: Picture, left: int, top: int, width: int, height: int) -> Picture:
    area = np.s_[:, top : top + height, left : left + width]
    alpha = None if picture.alpha is None else picture.alpha[area]
    return replace(picture, samples=picture.samples[area], alpha=alpha)


def _exposed(raster: Raster, stops: float | None, whole: Picture | None, path: PathLike) -> Raster:
    """A part of a picture is as bright as the `whole` would be."""
    if raster.metadata.format != "RAW":
        if stops:
            notes.warning(f"{path}: --exposure is left out, as the input is no camera raw")
        return raster
    if stops is None and raster.to_srgb:
        stops = display_stops(whole.page(0) if whole else raster.pages[0])
        if stops:
            notes.info(f"{path}: brightened by {stops:g} stops; --exposure sets that")
    return replace(raster, gain=2.0 ** (stops or 0))


def _zoom(like: Picture, shape: tuple[int, ...], scale: float, centred: bool) -> Zoom:
    down, across = (  # a size that was rounded to whole pixels still covers the same scene
        new / old if scale > 1 and abs(new - old * scale) < 1 else scale
        for new, old in zip(shape[1:], like.samples.shape[1:3], strict=True)
    )
    return Zoom(down, across, centred)


def _alpha(chosen: Format, like: Picture, pages: int, lost: list[str]) -> np.ndarray | None:
    if like.alpha is None:
        return None
    if "alpha" in chosen.holds and len(like.alpha) == pages:
        return like.alpha
    if "alpha" in chosen.holds:
        lost.append("the alpha channel is dropped, as the number of pages has changed")
    elif like.alpha.min() < opaque(like.alpha.dtype):
        lost.append(f"the alpha channel is dropped, which {chosen.name} output cannot hold")
    return None


def _resized(kept: Metadata, zoom: Zoom) -> Metadata:
    """The metadata with its resolution and ImageJ's origin in the new pixels."""
    if kept.resolution:
        across, down = kept.resolution
        kept = replace(kept, resolution=(across * zoom.across, down * zoom.down))
    if kept.imagej and zoom.changes:
        imagej, fixed = dict(kept.imagej), 0 if zoom.centred else 0.5
        top, left = zoom.corner or (0, 0)
        for key, cut, factor in (("xorigin", left, zoom.across), ("yorigin", top, zoom.down)):
            if isinstance(imagej.get(key), int | float):
                imagej[key] = (imagej[key] - cut - fixed) * factor + fixed
        kept = replace(kept, imagej=imagej)
    return kept


def _with_meaning(raster: Raster, chosen: Format, like: Picture, path: PathLike) -> Raster:
    """The raster, changed so that other programs take its samples for what they are."""
    kept, levels, dtype = raster.metadata, raster.levels, raster.dtype
    to_srgb = kept.format == "RAW" and (chosen.types is not None or dtype == np.uint8)
    if to_srgb:
        notes.info(f"{path}: the linear light is encoded as sRGB; a 16-bit .tif keeps it linear")
        kept = replace(kept, icc=None)
    elif levels != like.levels:
        old, new = (f"{span.black:g} to {span.white:g}" for span in (like.levels, levels))
        notes.info(f"{path}: {old} is written as {new}, in {dtype.name}")
        imagej = kept.imagej and {k: v for k, v in kept.imagej.items() if k not in _IMAGEJ_VALUES}
        kept = replace(kept, imagej=imagej)
    elif kept.white_is_zero and chosen.name == "TIFF":
        levels = Levels(kept.white_is_zero - levels.black, kept.white_is_zero - levels.white)
    if raster.zoom.changes:
        kept = replace(kept, filters=())
    if chosen.name != "PNM" or (dtype, levels) != (like.samples.dtype, like.levels):
        kept = replace(kept, maxval=None)
    colour, changed = raster.shape[0] == 3, chosen.name != kept.format
    if colour and changed and not kept.icc and exif.is_adobe_rgb(kept.exif):
        kept = replace(kept, icc=profiles.profile(3, *profiles.ADOBE_RGB))
    described = kept.icc or any(name in _COLOUR_CHUNKS for name, _ in kept.png_chunks)
    deep_photograph = (to_srgb or like.encoded) and dtype == np.uint16 and raster.shape[0] in (1, 3)
    if deep_photograph and "icc" in chosen.holds and not described:  # or it would pass for linear
        kept = replace(kept, icc=profiles.profile(raster.shape[0]))
    return replace(raster, levels=levels, metadata=kept, to_srgb=to_srgb)


def _held(raster: Raster, chosen: Format, like: Picture, lost: list[str]) -> Metadata:
    """The metadata, brought up to date and cut down to what the format holds."""
    kept, (channels, height, width) = raster.metadata, raster.shape
    signed = kept.software and chosen.name not in ("PNG", "TIFF")  # those have their own place
    if (kept.exif or signed) and "exif" in chosen.holds:
        kept = replace(kept, exif=exif.rewritten(kept, height, width))
        if (
            not (kept.exif and exif.load(like.metadata.exif))
            and len(like.metadata.exif or b"") > _EMPTY_EXIF
        ):
            lost.append("the EXIF data is dropped, as it is damaged")
        if "resolution" not in chosen.holds and exif.resolution(kept.exif)[0]:
            kept = replace(kept, resolution=None)  # the EXIF data carries it
    if kept.xmp:
        if b"hdrgm:" in kept.xmp:
            lost.append("the HDR gain map is not kept")
        kept = replace(kept, xmp=xmp.rewritten(kept.xmp, height, width))
    space = b"GRAY" if channels == 1 and chosen.name != "WebP" else b"RGB "
    changed = channels != like.samples.shape[-1] or chosen.name != kept.format
    if kept.icc and "icc" in chosen.holds and changed and kept.icc[16:20] != space:
        lost.append("the colour profile is dropped, as it is for other channels than those written")
        kept = replace(kept, icc=None)
    for field, name in _NAMES.items():
        if not (value := getattr(kept, field)):
            continue
        if field not in chosen.holds:
            lost.append(f"{chosen.name} output cannot hold {name}")
        elif chosen.name == "JPEG" and field != "icc" and len(value) > _MAX_JPEG_SEGMENT:
            lost.append(f"{name} is dropped, as it is too large for JPEG; a .png keeps it")
            kept = replace(kept, **{field: None})  # type: ignore[arg-type]
    if kept.private and "private" in chosen.holds and raster.zoom.changes:
        lost.append("the private tags are dropped, as they may describe the old pixel grid")
        kept = replace(kept, private=())
    lost += [f"the input's {name} is not kept" for name in kept.unkept]
    return kept


def _storage(chosen: Format, like: Picture | None, depth: str) -> tuple[np.dtype, Levels]:
    """The type to write, and the values of black and white in it."""
    dtype, levels = (like.samples.dtype, like.levels) if like else (_FLOAT, UNIT)
    source = like.metadata.format if like else ""
    if depth == "float" or (depth == "same" and chosen.name == "FITS" and dtype == np.float16):
        return dtype if dtype == np.float64 else _FLOAT, levels
    if depth != "same":
        stored = np.dtype(f"uint{depth}")
    elif chosen.name == "NPY" and source != "NPY" and dtype.kind != "f":
        return _FLOAT, UNIT
    elif chosen.types is None or dtype.name in chosen.types:
        stored = dtype
    else:
        stored = np.dtype("uint8" if levels == UNIT else chosen.types[-1])
    # Only a PNM can say that 8-bit samples end below 255.
    stretched = like and like.metadata.maxval and dtype == np.uint8 and chosen.name != "PNM"
    if stored == dtype and not stretched:
        return dtype, levels
    return stored, Levels(0.0, float(np.iinfo(stored).max))
