"""From the axes that a file or the options name to the layout of its pages."""

from __future__ import annotations

import math

import numpy as np

from pnp.errors import InputError
from pnp.execution.layout import Layout
from pnp.io.images.picture import Axes, Header, Voxel
from pnp.optics import Imaging, channel_names, has_depth
from pnp.optics.shapes import SHAPES
from pnp.restoration.options import ModelOptions, Options

_FRAMES = 9


def lay_out(
    shape: tuple[int, ...],
    options: ModelOptions,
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
    frames = _frames(options)
    if isinstance(options, Options) and options.frames and unnamed and not {*"TZ"} & {*names}:
        names[unnamed[0]] = "T"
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
    # The kernel acts on the enlarged image.
    fine = voxel and (voxel[0], voxel[1] / options.scale, voxel[2] / options.scale)
    sides = (groups.shape[1], round(height * options.scale), round(width * options.scale))
    step = options.kernel_step and (options.kernel_step[0], options.kernel_step[1] or 1.0)
    imaging = Imaging(sides, samples, fine, options.index, step, options.kernel_as_is)
    axes = tuple(zip(names, sizes, strict=True))
    outer = tuple(axis for axis in axes if not deep or axis[0] != "Z")
    return Layout(groups.tolist(), channels, imaging, outer, frames, axes, voxel)


def lay_out_file(header: Header, options: ModelOptions) -> Layout:
    if header.uneven and not _suits_any_page(options):
        raise InputError(
            "its positions differ in their axes or voxels, so one kernel cannot serve them; "
            "restore each with --series 1, --series 2 and so on"
        )
    shape = (header.pages, header.channels, header.height, header.width)
    return lay_out(shape, options, _renamed(header, options.axes), header.voxel)


def is_deep(options: ModelOptions, stacked: bool = False) -> bool:
    """Whether the kernel is a 3-D PSF."""
    flat = options.kernel is None or options.automatic or options.varying
    return not flat and has_depth(options.kernel, stacked)


def _frames(options: ModelOptions) -> int:
    if not isinstance(options, Options) or not options.merges:
        return 1
    return options.frames or (1 if options.literal else _FRAMES)


def _suits_any_page(options: ModelOptions) -> bool:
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
