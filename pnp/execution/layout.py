"""Which pages of a stack are restored together, and with which channel's kernel."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from pnp.io.images.picture import Axes, Voxel
from pnp.optics import Imaging


@dataclass(frozen=True)
class Layout:
    """Each row of `groups` numbers the pages of one image: the planes of a volume, or one page.

    `channels` has each image's place on the C axis, or None if the pages hold their own channels.
    The images run through `axes`, and up to `frames` of them are merged to denoise one. The
    pages run through `stack`, and have this `voxel` before any enlarging.
    """

    groups: list[list[int]]
    channels: list[int | None]
    imaging: Imaging
    axes: Axes = ()
    frames: int = 1
    stack: Axes = ()
    voxel: Voxel | None = None

    @property
    def depth(self) -> int:
        return self.imaging.shape[0]

    def along(self, axis: str, index: int) -> range:
        """The images that differ from this one only in their place on an axis."""
        stride = 1
        for name, size in reversed(self.axes):
            if name == axis:
                first = index - index // stride % size * stride
                return range(first, first + size * stride, stride)
            stride *= size
        return range(index, index + 1)

    def neighbours(self, index: int) -> list[int]:
        """The nearest images in time and z. A step in z counts as two, since it changes more."""
        near = []
        for axis, step in (("T", 1), ("Z", 2)):
            place = (line := self.along(axis, index)).index(index)
            for other in line[max(place - self.frames, 0) : place + self.frames]:
                near += [(step * abs(line.index(other) - place), other)] * (other != index)
        return [other for _, other in sorted(near)[: self.frames - 1]]

    def blank(self, like: Tensor, page: tuple[int, ...]) -> Tensor:
        """A tensor of an image's shape that takes no memory, for pages of C×H×W."""
        depth = (self.depth,) if self.depth > 1 else ()
        return like.new_empty(()).expand(1, page[0], *depth, *page[1:])

    def joined(
        self, page: Callable[[int], Tensor], index: int, planes: slice = slice(None)
    ) -> Tensor:
        """An image, or some planes of it, from its 1×C×H×W pages."""
        first, *others = self.groups[index][planes]
        image = page(first)
        if self.depth > 1:
            image = image[:, :, None].repeat(1, 1, 1 + len(others), 1, 1)
            for plane, number in enumerate(others, 1):
                image[:, :, plane] = page(number)
        return image

    def pages(self, images: list[Tensor]) -> list[Tensor]:
        """The images' pages, in the stack's order."""
        if self.depth == 1 or not images:
            return images
        planes = [plane for image in images for plane in image.unbind(2)]
        return [planes[place] for place in np.argsort(np.ravel(self.groups))]
