"""The finished pages of a long film wait on disk, so that memory does not grow with it."""

from __future__ import annotations

import tempfile
from pathlib import Path

import torch
from torch import Tensor

from pnp.runtime.disk import forget, mapped


class Spool:
    """Room for `count` images of one shape, in a nameless file in the `folder`."""

    def __init__(self, folder: Path, count: int) -> None:
        self._folder, self._count, self._used = folder, count, 0
        self._places: Tensor | None = None

    def keep(self, image: Tensor) -> Tensor:
        """Its copy on disk."""
        if self._places is None:
            with tempfile.TemporaryFile(dir=self._folder) as file:
                self._places = torch.from_numpy(mapped(file, (self._count, *image.shape), "f4"))
        kept = self._places[self._used].copy_(image)
        self._used += 1
        forget()
        return kept
