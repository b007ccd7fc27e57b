"""Arrays that live in a file, so that only the part in use takes memory."""

from __future__ import annotations

import contextlib
import math
import mmap
import os
import shutil
import weakref
from pathlib import Path
from typing import IO, Any

import numpy as np

from pnp.errors import RunError, disk_full

_maps: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()


def mapped(file: IO[bytes], shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """The file as an array, which outlives the open file. Its room is claimed now, because a disk
    that fills under a mapping kills the process."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    file.truncate(size)
    if hasattr(os, "posix_fallocate"):
        try:
            os.posix_fallocate(file.fileno(), 0, size)
        except OSError as error:
            if disk_full(error):
                raise
    _maps.add(memory := mmap.mmap(file.fileno(), size))
    return np.frombuffer(memory, dtype).reshape(shape)


def forget(flush: bool = False) -> None:
    """Take what was touched of all such arrays out of this process's resident memory. With
    `flush`, it is first made safe on the disk."""
    for memory in list(_maps):
        if flush:
            memory.flush()
        with contextlib.suppress(AttributeError):  # Windows trims a process by itself
            memory.madvise(mmap.MADV_DONTNEED)


def check_room(folder: Path, needed: float) -> None:
    """Refuse work that needs more bytes than the folder's disk has free."""
    present = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    if (free := shutil.disk_usage(present).free) < needed:
        raise RunError(
            f"{folder}: the work needs {needed / 1e6:,.0f} MB of disk, and {free / 1e6:,.0f} MB "
            "are free; make room, or write the output elsewhere"
        )
