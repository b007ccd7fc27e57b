"""A file that is given to `pnp.restore` or `pnp.degrade` in the place of an array."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pnp.execution.stack import Stack
from pnp.io.images import read_header, read_image
from pnp.io.source import PathLike


class FileStack(Stack):
    """The `header` and the `picture` keep what it says, such as its axes or a JPEG's tables."""

    def __init__(self, path: PathLike) -> None:
        self.header, self.picture = read_header(path), read_image(path)
        samples = self.picture.samples
        native = np.require(samples, samples.dtype.newbyteorder("="), ("C", "W"))
        super().__init__(torch.from_numpy(native).permute(0, 3, 1, 2))
        self.levels, self.dtype = self.picture.levels, torch.float32
        self.measured = not self.picture.encoded

    def like_input(self, pages: list[Tensor], depth: str = "same", clip: bool = False) -> Any:
        """An array of H×W(×C), after the axes that the file's pages run through."""
        stack = super().like_input(pages, depth, clip)
        array = stack.permute(0, 2, 3, 1).squeeze(3).contiguous().numpy()
        sizes = [size for _, size in self.header.stack if size > 1]
        if np.prod(sizes) != len(array):
            sizes = [len(array)] * (len(array) > 1)
        return array.reshape(*sizes, *array.shape[1:])

    def matching(self, array: Any) -> Stack:
        """An array that is laid out as `like_input` gives it."""
        channels = self.pages.shape[1]
        paged = isinstance(array, np.ndarray) and array.ndim > 2 and len(self.pages) > 1
        if not paged or channels not in (1, array.shape[-1]):
            return Stack(array)
        planes = array[..., None] if channels == 1 else array
        planes = np.ascontiguousarray(planes, planes.dtype.newbyteorder("="))
        return Stack(torch.from_numpy(planes.reshape(-1, *planes.shape[-3:])).permute(0, 3, 1, 2))
