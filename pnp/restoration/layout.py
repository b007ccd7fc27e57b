"""Which pages of a stack are restored together, and with which channel's kernel."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pnp.errors import InputError
from pnp.io.images.picture import Axes, Header, Voxel
from pnp.optics import Imaging, channel_names, has_depth
from pnp.optics.shapes import SHAPES

if TYPE_CHECKING:
    from torch import Tensor

    from pnp.restoration.options import Degradation


@dataclass(frozen=True)
class Layout:
    """Each row of `groups` numbers the pages of one image: the planes of a volume, or one page.

    `channels` has each image's place on the C axis, or None if the pages hold their own channels.
    """

    groups: list[list[int]]
    channels: list[int | None]
    imaging: Imaging

    @classmethod
    def of(
        cls,
        shape: tuple[int, ...],
        options: Degradation,
        axes: Axes = (),
        voxel: Voxel | None = None,
    ) -> Layout:
        """For pages × C × H × W samples. The options overrule the file's `axes` and `voxel`."""
        pages, samples, height, width = shape
        deep = pages > 1 and is_deep(options, "Z" in dict(axes))
        axes = axes or (("Q", pages),)
        names, sizes = [name for name, _ in axes], [size for _, size in axes]
        unnamed = [index for index, name in enumerate(names) if name in "QI" and sizes[index] > 1]
        if deep and "Z" not in names and len(unnamed) == 1:
            names[unnamed[0]] = "Z"
        numbers = np.arange(pages).reshape(*sizes, 1)
        if deep and "Z" in names:
            numbers = numbers.swapaxes(names.index("Z"), -1)
        groups = numbers.reshape(-1, numbers.shape[-1])
        channels: list[int | None] = [None] * len(groups)
        if "C" in names and samples == 1:
            channels = np.unravel_index(groups[:, 0], sizes)[names.index("C")].tolist()
            samples = sizes[names.index("C")]
        if options.voxel is not None:
            across, along = options.voxel
            voxel = (along or (voxel and voxel[0]), across, across)
        if voxel is not None:  # the kernel acts on the enlarged image
            voxel = (voxel[0], voxel[1] / options.scale, voxel[2] / options.scale)
        sides = (groups.shape[1], round(height * options.scale), round(width * options.scale))
        step = options.kernel_step and (options.kernel_step[0], options.kernel_step[1] or 1.0)
        imaging = Imaging(sides, samples, voxel, options.index, step, options.kernel_as_is)
        return cls(groups.tolist(), channels, imaging)

    @classmethod
    def of_file(cls, header: Header, options: Degradation) -> Layout:
        if header.uneven and not _suits_any_page(options):
            raise InputError(
                "its positions differ in their axes or voxels, so one kernel cannot serve them; "
                "restore each with --series 1, --series 2 and so on"
            )
        shape = (header.pages, header.channels, header.height, header.width)
        return cls.of(shape, options, _renamed(header, options.axes), header.voxel)

    @property
    def depth(self) -> int:
        return self.imaging.shape[0]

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


def is_deep(options: Degradation, stacked: bool = False) -> bool:
    """Whether the kernel is a 3-D PSF."""
    flat = options.kernel is None or options.automatic or options.varying
    return not flat and has_depth(options.kernel, stacked)


def _suits_any_page(options: Degradation) -> bool:
    """Whether the kernel is the same whatever a page's voxel, plane and channel."""
    in_pixels = str(options.kernel).partition(":")[0].strip().lower() in SHAPES
    unstated = options.kernel is None or options.automatic
    return unstated or (in_pixels and not channel_names(options.kernel))


def _renamed(header: Header, stated: str | None) -> Axes:
    """The axes that the pages run through. One may be split if the others' sizes are known."""
    if stated is None:
        return header.axes
    names = stated.removesuffix("S").removesuffix("YXC").removesuffix("YX")
    if header.channels > 1:
        names = names.replace("C", "")
    if "R" in dict(header.stack[:1]) and len(names) < sum(size > 1 for _, size in header.stack):
        names = "R" + names
    sizes = [size for _, size in header.stack if size > 1] or [header.pages] * (header.pages > 1)
    if len(names) == len(header.stack):
        sizes = [size for _, size in header.stack]
    if len(names) != len(sizes) or math.prod(sizes) != header.pages:
        shape = "×".join(map(str, [*sizes, header.height, header.width]))
        raise InputError(f"--axes {stated} does not suit a file of {shape} samples")
    return tuple(zip(names, sizes, strict=True))
