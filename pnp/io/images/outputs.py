"""Which format an output takes, and whether that can hold the result."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

from pnp.errors import InputError
from pnp.io.images.catalogue import BY_SUFFIX, SUFFIXES, Format, split_name
from pnp.io.images.picture import Header
from pnp.io.images.reader import read_header
from pnp.io.paths import DEPTHS, check_place
from pnp.io.source import PathLike

_SHALLOW = ("AVIF", "JPEG XL")  # read at any depth, but written at 8 bits


def check_output(path: PathLike, header: Header | None = None, depth: str = "same") -> None:
    """Refuse a path at which this size and depth could not be written. Creates nothing."""
    check_place(path)
    chosen = output_format(path)
    if str(depth) not in DEPTHS:
        raise InputError(f"--depth is one of {', '.join(DEPTHS)}, not {depth}")
    wanted = {"8": "uint8", "16": "uint16", "float": "float32"}.get(str(depth))
    if wanted and chosen.types and wanted not in chosen.types:
        others = "a .tif" if depth == "float" else "a .png or a .tif"
        raise InputError(f"{path}: {chosen.name} cannot hold --depth {depth}; write {others}")
    if header is not None:
        deep = header.format in _SHALLOW and header.dtype.itemsize > 1
        if deep and chosen.name in _SHALLOW and depth == "same":
            raise InputError(
                f"{path}: {chosen.name} is written at 8 bits, and the input is deeper; "
                "write a .png or a .tif, or add --depth 8"
            )
        check_capacity(path, chosen, header.pages, (header.channels, header.height, header.width))


def output_format(path: PathLike) -> Format:
    """The format that a path's suffix names."""
    suffix = Path(path).suffix.lower()
    if suffix not in BY_SUFFIX:
        raise InputError(f"{path}: the suffix names no format; use one of {' '.join(SUFFIXES)}")
    chosen = BY_SUFFIX[suffix]
    if chosen.substitute:
        raise InputError(f"{path}: {chosen.name} files are only read; write a {chosen.substitute}")
    if chosen.missing:
        raise InputError(f"{path}: {chosen.missing}")
    return chosen


def output_suffix(source: PathLike) -> str:
    """The suffix for a result: the input's own, or another if that could not hold the result."""
    suffix = split_name(Path(source))[1]
    if (found := BY_SUFFIX.get(suffix.lower())) is None:
        return ".png"
    if found.name in _SHALLOW:
        with suppress(InputError):
            return {"uint8": suffix, "uint16": ".png"}.get(read_header(source).dtype.name, ".tif")
    return found.substitute or suffix


def check_capacity(path: PathLike, chosen: Format, pages: int, shape: tuple[int, ...]) -> None:
    """Refuse a format that cannot hold this many C × H × W pages."""
    channels, height, width = shape
    if pages > 1 and "pages" not in chosen.holds:
        raise InputError(f"{path}: {chosen.name} cannot hold {pages} pages; write a .tif")
    if chosen.types and channels not in (1, 3):
        raise InputError(f"{path}: {chosen.name} cannot hold {channels} channels; write a .tif")
    if channels == 3 and Path(path).suffix.lower() == ".pgm":
        raise InputError(f"{path}: PGM cannot hold colour; write a .ppm or a .png")
    if max(height, width) > chosen.max_side:
        raise InputError(
            f"{path}: {chosen.name} holds at most {chosen.max_side} pixels a side, "
            f"not {width} x {height}; write a .png or a .tif"
        )
