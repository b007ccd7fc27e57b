"""Memory that one pass of a network leaves to the next.

The system allocator hands large blocks back at once, and faulting their pages in again takes a
quarter of a pass. So features live in huge pages, which a `Workspace` keeps for the next pass.
It also keeps what follows from the weights alone, such as their copies in another type.
"""

from __future__ import annotations

import contextlib
import math
import mmap
import weakref
from collections.abc import Callable, Iterator
from contextvars import ContextVar

import numpy as np
import torch
from torch import Tensor

_SMALL, _HUGE_PAGE = 1 << 17, 1 << 21
_SLACK = 1.15
_current: ContextVar[Workspace | None] = ContextVar("workspace", default=None)


class Workspace:
    """Keeps freed buffers, up to a little more than the most that were ever in use at once."""

    def __init__(self) -> None:
        self._free: list[mmap.mmap] = []
        self._used = self._most = 0
        self.derived: dict[tuple[object, ...], tuple[Tensor, int, Tensor]] = {}

    def __reduce__(self) -> tuple[type[Workspace], tuple[()]]:
        return Workspace, ()

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    def take(self, size: int) -> np.ndarray:
        """`size` bytes as floats. They return to the workspace when the array is collected."""
        fitting = [buffer for buffer in reversed(self._free) if size <= len(buffer) < 1.5 * size]
        if fitting:
            self._free.remove(buffer := min(fitting, key=len))
        else:
            self._most = max(self._most, self._used + size)
            while (
                self._free and self._used + size + sum(map(len, self._free)) > _SLACK * self._most
            ):
                self._free.pop(0)
            buffer = _map(size)
        self._used += len(buffer)
        array = np.frombuffer(buffer, np.float32, size // 4)
        weakref.finalize(array, self._give_back, buffer).atexit = False
        return array

    def _give_back(self, buffer: mmap.mmap) -> None:
        self._used -= len(buffer)
        self._free.append(buffer)


def _map(size: int) -> mmap.mmap:
    if size >= 2 * _HUGE_PAGE:  # whole huge pages, so that the kernel aligns them
        size += -size % _HUGE_PAGE
    try:
        buffer = mmap.mmap(-1, size, access=mmap.ACCESS_COPY)  # private, on every system
    except OSError as error:
        raise MemoryError("no memory left for the network's features") from error
    with contextlib.suppress(AttributeError, OSError):  # only Linux has them, and not every Linux
        buffer.madvise(mmap.MADV_HUGEPAGE)
    return buffer


def derived(weight: Tensor, name: object, make: Callable[[], Tensor]) -> Tensor:
    """`make()`, kept under this name in the active workspace until the weight changes."""
    if (workspace := _current.get()) is None or torch.is_grad_enabled():
        return make()
    key = (id(weight), weight.device, weight.dtype, name)
    version = 0 if weight.is_inference() else weight._version
    if key not in workspace.derived or workspace.derived[key][1] != version:
        workspace.derived[key] = weight, version, make()  # holding the weight keeps its id unique
    return workspace.derived[key][2]


def cast(weight: Tensor, like: Tensor) -> Tensor:
    if weight.dtype == like.dtype:
        return weight
    return derived(weight, like.dtype, lambda: weight.to(like.dtype))


def features(images: int, channels: int, height: int, width: int) -> Tensor:
    """An uninitialised channels-last float32 tensor, from the active workspace if there is one."""
    shape, workspace = (images, height, width, channels), _current.get()
    if workspace is None or 4 * math.prod(shape) < _SMALL:
        return torch.empty(shape, dtype=torch.float32, device="cpu").permute(0, 3, 1, 2)
    return torch.from_numpy(workspace.take(4 * math.prod(shape))).view(shape).permute(0, 3, 1, 2)
