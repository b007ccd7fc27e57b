"""Opening a user's file, so that whatever is wrong with it becomes an `InputError`."""

from __future__ import annotations

import importlib
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from pnp.errors import InputError, disk_full

PathLike = str | os.PathLike[str]


class Unusable(Exception):
    """The reason why a file cannot be used. `reading` adds the file's name."""


def is_store(path: PathLike) -> bool:
    """Whether the name is that of a Zarr store: a folder that counts as one file."""
    return Path(path).suffix.lower() == ".zarr"


def is_folder(path: PathLike) -> bool:
    return os.path.isdir(os.path.expanduser(path)) and not is_store(path)


def lacking(what: str, module: str) -> str:
    """The line for a library that cannot be imported."""
    package = module.partition(".")[0].replace("_", "-")
    return f"{what} needs the library {package}; install it with: pip install {package}"


def require(module: str) -> ModuleType:
    """A library that only some files need."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise Unusable(lacking("this file", module)) from None


def resolved(path: PathLike) -> Path:
    """The file that a path leads to, through `~` and links."""
    return Path(os.path.realpath(os.path.expanduser(path)))


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[Path]:
    """Yield the path of a regular file, and name it in any failure to decode it."""
    try:
        file = Path(os.path.expanduser(path))
        if is_folder(file):
            raise Unusable(f"this is a folder; give one {kind} file")
        file.stat()
        if not (file.is_file() or file.is_dir()):
            raise Unusable("this is a pipe or a device; save it as a file first")
        yield file
    except (InputError, MemoryError):
        raise
    except Unusable as error:
        raise InputError(f"{path}: {error}") from None
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path}: no such {kind} file; check the path") from None
    except PermissionError:
        raise InputError(f"{path}: no permission to read this file") from None
    except Exception as error:  # decoders raise every type of error on damaged data
        if disk_full(error):
            raise
        detail = " ".join(str(error).split())[:160] or type(error).__name__
        raise InputError(
            f"{path}: the {kind} file is damaged or cut short ({detail}); copy or export it again"
        ) from error


def read_text(file: Path, limit: int) -> str:
    """The text of a UTF-8, UTF-16, UTF-32 or Windows-1252 file, with plain line ends."""
    if file.stat().st_size > limit:
        raise Unusable(f"the file is larger than the limit of {limit // 10**6} MB")
    data = file.read_bytes()
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    if "\0" in text:
        raise Unusable("this is not a text file; save it as plain text")
    return re.sub("\r*\n|\r", "\n", text)
