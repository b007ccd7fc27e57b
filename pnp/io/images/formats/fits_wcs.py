"""A FITS header's world coordinates and calibration on a finer, coarser or cropped pixel grid.

The keywords are those of Greisen and Calabretta, "Representations of world coordinates in FITS",
of the SIP and IRAF conventions, and of the Digitized Sky Survey's plate solutions.
"""

from __future__ import annotations

import math
import re
from typing import Any

from pnp.errors import notes
from pnp.io.images.raster import Zoom

_LOOKUP = re.compile(r"(CPDIS|CPERR|DP\d|D2IM|AXISCORR)")
_SECTION = re.compile(r"\[ *(\d+) *: *(\d+) *, *(\d+) *: *(\d+) *\]")
_PER_PIXEL = ("PIXAR_SR", "PIXAR_A2", "PHOTFLAM", "PHOTFNU")  # turn a sum of pixels into a flux
_ZERO_POINTS = ("MAGZP", "MAGZPT", "MAGZERO", "ZEROPT", "PHOTZP")


def resize(header: Any, zoom: Zoom) -> None:
    """Change the header so that each point of the scene keeps its coordinates."""
    factors, fixed = {1: zoom.across, 2: zoom.down}, 0.5 if zoom.centred else 1.0
    _state_defaults(header)
    if zoom.corner is not None:
        _crop(header, *zoom.corner)
    if "PPO3" in header and "CNPIX1" in header:
        _resize_plate(header, factors, fixed)
    for key, value in list(header.items()):
        if key in ("DATASEC", "TRIMSEC", "BIASSEC") and (match := _SECTION.match(str(value))):
            x0, x1, y0, y1 = map(int, match.groups())
            header[key] = f"[{_span(x0, x1, zoom.across)},{_span(y0, y1, zoom.down)}]"
        if not isinstance(value, int | float):
            continue
        if match := re.fullmatch(r"(?:CRPIX|LTV)([12])[A-Z]?", key):
            header[key] = (value - fixed) * factors[int(match[1])] + fixed
        elif key in _ZERO_POINTS:
            header[key] = value + 2.5 * math.log10(zoom.across * zoom.down)
        elif (factor := _factor(key, factors)) != 1:
            header[key] = value * factor
    header.remove("BAYERPAT", ignore_missing=True)
    if lookup := [key for key in header if _LOOKUP.match(key)]:
        notes.warning(
            "the FITS header's distortion tables are dropped, as they are for other pixels"
        )
        for index in reversed([i for i, key in enumerate(header) if key in lookup]):
            del header[index]


def _crop(header: Any, top: int, left: int) -> None:
    """Sections describe the whole frame, so they go."""
    for key in ("DATASEC", "TRIMSEC", "BIASSEC"):
        header.remove(key, ignore_missing=True)
    for key, value in list(header.items()):
        match = re.fullmatch(r"(CRPIX|LTV|CNPIX)([12])[A-Z]?", key)
        if match and isinstance(value, int | float):
            cut = left if match[2] == "1" else top
            header[key] = value + cut if match[1] == "CNPIX" else value - cut


def _span(first: int, last: int, factor: float) -> str:
    """A range of pixels, counted from 1, which may run backwards."""
    ends = [round((min(first, last) - 1) * factor) + 1, round(max(first, last) * factor)]
    return ":".join(map(str, ends if first <= last else ends[::-1]))


def _factor(key: str, factors: dict[int, float]) -> float:
    """What a keyword's value is multiplied by."""

    def along(axis: str) -> float:
        return factors.get(int(axis or 1), 1.0)

    if match := re.fullmatch(
        r"(?:CDELT(\d)|CD\d_(\d))[A-Z]?|(?:SECPIX|PIXSCALE?|PIXSIZE)(\d?)", key
    ):
        return 1 / along(match[1] or match[2] or match[3])
    if key in ("XPIXSZ", "YPIXSZ"):
        return 1 / factors[1 if key[0] == "X" else 2]
    if key in _PER_PIXEL:
        return 1 / (factors[1] * factors[2])
    if match := re.fullmatch(r"PC(\d)_(\d)[A-Z]?|PC00(\d)00(\d)", key):
        return along(match[1] or match[3]) / along(match[2] or match[4])
    if match := re.fullmatch(r"LTM(\d)_\d", key):
        return along(match[1])
    if match := re.fullmatch(r"([AB])P?_(?:(\d+)_(\d+)|DMAX)", key):
        powers = factors[1] ** int(match[2] or 0) * factors[2] ** int(match[3] or 0)
        return factors[1 if match[1] == "A" else 2] / powers
    return 1.0


def _state_defaults(header: Any) -> None:
    """Write out the values that a header implies by silence, as they are about to change."""
    keys = list(header)
    for name in {match[1] for key in keys if (match := re.fullmatch(r"CTYPE[12]([A-Z]?)", key))}:
        for axis in "12":
            header.setdefault(f"CRPIX{axis}{name}", 0.0)
            if not any(re.fullmatch(rf"CD\d_\d{name}", key) for key in keys):
                header.setdefault(f"CDELT{axis}{name}", 1.0)
    if any(re.fullmatch(r"LTV[12]|LTM[12]_[12]", key) for key in keys):
        for axis in "12":
            header.setdefault(f"LTV{axis}", 0.0)
            header.setdefault(f"LTM{axis}_{axis}", 1.0)


def _resize_plate(header: Any, factors: dict[int, float], fixed: float) -> None:
    """Pixel p lies (p + CNPIX − ½)·PIXELSZ − PPO microns from the plate's centre."""
    for axis, name, centre in ((1, "X", "PPO3"), (2, "Y", "PPO6")):
        corner, size = header[f"CNPIX{axis}"], header[f"{name}PIXELSZ"]
        new_corner, new_size = round(corner * factors[axis]), size / factors[axis]
        header[f"CNPIX{axis}"], header[f"{name}PIXELSZ"] = new_corner, new_size
        header[centre] += (fixed + new_corner - 0.5) * new_size - (fixed + corner - 0.5) * size
