"""Checking outputs before any work is spent on them."""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from pnp.errors import InputError, RunError
from pnp.io.source import PathLike, is_store, resolved
from pnp.runtime.files import atomic, atomic_folder

if TYPE_CHECKING:  # pnp.io.images imports this module, so functions import it late
    from pnp.io.images.catalogue import Format
    from pnp.io.images.picture import Header

DEPTHS = ("same", "8", "16", "float")
_SHALLOW = ("AVIF", "JPEG XL")  # read at any depth, but written at 8 bits
_STREAMS = ("/dev/std", "/dev/fd/", "/proc/")
_MAX_NAME = 255  # bytes, on every common file system


@contextmanager
def writing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary file that becomes `path`, and name `path` in any failure to write it."""
    try:
        resolved(path).parent.mkdir(parents=True, exist_ok=True)
        with (atomic_folder if is_store(path) else atomic)(resolved(path)) as temporary:
            yield temporary
    except (InputError, RunError, MemoryError):
        raise
    except OSError as error:
        raise RunError(
            f"{path}: could not be written ({error.strerror or error}); "
            "free some space or choose another folder"
        ) from error
    except (ValueError, RuntimeError) as error:  # an encoder's refusal
        detail = " ".join(str(error).split())[:160]
        raise RunError(f"{path}: could not be written ({detail}); try another format") from error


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
    from pnp.io.images.catalogue import BY_SUFFIX, SUFFIXES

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
    from pnp.io.images.catalogue import BY_SUFFIX, split_name
    from pnp.io.images.reader import read_header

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


def check_distinct(
    outputs: Iterable[PathLike],
    inputs: Iterable[PathLike],
    origins: Iterable[PathLike] = (),
) -> None:
    """Refuse an output that is an input, and two outputs that are one file on any system.
    `origins` are the inputs from which the first outputs are made."""
    origin = iter(origins)
    sources = {  # to replace a store is to remove all that lies in it
        _identity(place): path
        for path in inputs
        for place in (path, *filter(is_store, resolved(path).parents))
    }
    taken: dict[object, str] = {}
    for path in outputs:
        identity = _identity(path)
        if identity in sources:
            raise InputError(
                f"{path}: this would overwrite the input {sources[identity]}; choose another output"
            )
        name = f"{path} (of {source})" if (source := next(origin, None)) else str(path)
        folded = unicodedata.normalize("NFC", str(resolved(path))).casefold()
        for key in {identity, folded}:
            if key in taken:
                raise InputError(
                    f"the outputs {taken[key]} and {name} would be one file; "
                    "rename an input or choose another output"
                )
            taken[key] = name


def _identity(path: PathLike) -> object:
    real = resolved(path)
    try:
        status = os.stat(real)
    except OSError:
        return real
    return (status.st_dev, status.st_ino) if status.st_ino else real


def check_place(path: PathLike) -> None:
    if "\0" in os.fspath(path):
        raise InputError(f"{path!r}: a file name cannot hold a null character")
    target = resolved(path)
    if any(len(os.fsencode(part)) > _MAX_NAME for part in target.parts):
        raise InputError(f"{path}: the name is too long; choose a shorter one")
    if is_store(path):
        marks = (".zgroup", "zarr.json")
        if os.path.exists(target) and not any(os.path.exists(target / mark) for mark in marks):
            raise InputError(f"{path}: this exists, and is no Zarr store; choose another output")
    elif os.path.isdir(target) or os.fspath(path).endswith(("/", os.sep)):
        raise InputError(f"{path}: this is a folder; name a file in it")
    elif os.path.abspath(path).startswith(_STREAMS) or (
        os.path.exists(target) and not os.path.isfile(target)
    ):
        raise InputError(f"{path}: a pipe or a device cannot be replaced; name a file")
    if os.path.exists(target) and not os.access(target, os.W_OK):
        raise InputError(f"{path}: this file cannot be replaced; choose another output")
    parent = next(folder for folder in target.parents if os.path.exists(folder))
    if not os.path.isdir(parent):
        raise InputError(f"{path}: {parent} is a file, not a folder; choose another output")
    if not os.access(parent, os.W_OK | os.X_OK):
        raise InputError(f"{path}: no permission to write in {parent}; choose another folder")
