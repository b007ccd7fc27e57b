"""The images in a folder, and what else it holds."""

from __future__ import annotations

import os
from pathlib import Path
from typing import NamedTuple

from pnp.errors import InputError, notes
from pnp.io.images.catalogue import named_format
from pnp.io.source import PathLike, is_store, resolved


class Listing(NamedTuple):
    """Each list is sorted. `folders` are those that were not entered."""

    images: list[Path]
    others: list[Path]
    folders: list[Path]


def list_folder(folder: PathLike, recursive: bool = False, without: Path | None = None) -> Listing:
    """Images are known by their suffixes. Hidden entries and the folder `without` do not count,
    and links to folders are not followed."""
    root, found = Path(os.path.expanduser(folder)), Listing([], [], [])

    def unreadable(error: OSError) -> None:
        if Path(error.filename) == root:
            raise InputError(f"{folder}: cannot list this folder ({error.strerror})")
        notes.warning(f"{error.filename}: skipped ({error.strerror})")

    for parent, folders, names in os.walk(root, onerror=unreadable):
        for path in (Path(parent, name) for name in names if not name.startswith(".")):
            (found.images if named_format(path) else found.others).append(path)
        for path in [Path(parent, name) for name in folders]:
            if path.name.startswith(".") or (without and resolved(path) == resolved(without)):
                folders.remove(path.name)
            elif is_store(path):
                folders.remove(path.name)
                found.images.append(path)
            elif not recursive or path.is_symlink():
                folders.remove(path.name)
                found.folders.append(path)
    return Listing(*map(sorted, found))


def find_images(folder: PathLike, recursive: bool = False) -> list[Path]:
    return list_folder(folder, recursive).images
