"""Checking outputs before any work is spent on them."""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from pnp.errors import InputError, RunError
from pnp.io.source import PathLike, is_store, resolved
from pnp.runtime.files import atomic, atomic_folder

DEPTHS = ("same", "8", "16", "float")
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
