"""An array or a tensor as pages on the unit scale, and the way back."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pnp.errors import InputError, notes
from pnp.io.images.levels import UNIT, Levels, find_levels
from pnp.io.images.picture import Axes, Metadata
from pnp.io.images.raster import Raster

_MOST_CHANNELS = 8  # more, beside a side of at most 4, means that the axes are mixed up
_DEPTHS = {"8": torch.uint8, "16": torch.uint16}


class Stack:
    """An array or tensor as B×C×H×W, and the way back. The caller's memory is never written.

    If its `axes` are named, each H×W plane is a page, with its colours S, and `axes` are those that
    they run through. Pages that an operator takes `together` count as one.
    """

    axes: Axes = ()
    together = False

    def __init__(self, image: Any, axes: str | None = None) -> None:
        self._image = image = image if isinstance(image, Tensor) else np.asarray(image)
        self._last = axes is not None and axes[-1] != "X"
        self._colours = axes is not None and axes[-1] == "S"
        if axes is not None:
            image = self._planes(image, axes)
        if isinstance(image, Tensor):
            fits, layout = 2 <= image.ndim <= 4 and not image.is_complex(), "(B×)C×H×W tensor"
        else:
            fits, layout = image.ndim in (2, 3) and image.dtype.kind in "buif", "H×W(×C) array"
        if not fits or 0 in image.shape:
            raise InputError(
                f"expected a real {layout}; got {image.dtype} of shape {tuple(image.shape)}"
            )
        if isinstance(image, Tensor):
            self.pages = image.detach()[(None,) * (4 - image.ndim)]
            own = isinstance(self._image, Tensor)
            self.levels = _tensor_levels(self.pages) if own else find_levels(image.numpy())
        else:
            self.levels = find_levels(image)
            native = np.require(image, image.dtype.newbyteorder("="), ("C", "W"))
            self.pages = torch.from_numpy(np.atleast_3d(native)).permute(2, 0, 1)[None]
        if self.pages.shape[1] > _MOST_CHANNELS and min(self.pages.shape[2:]) <= 4:
            raise InputError(f"expected a {layout}; got the shape {tuple(image.shape)}")
        double = isinstance(self._image, Tensor) and image.dtype == torch.float64
        self.dtype = torch.float64 if double else torch.float32
        self.measured = self.pages.dtype != torch.uint8 or bool(self.axes)  # or else for display

    def _planes(self, image: Any, axes: str) -> Tensor:
        if not isinstance(image, Tensor) and image.dtype.kind in "buif":
            image = torch.from_numpy(np.require(image, image.dtype.newbyteorder("="), ("C", "W")))
        if not isinstance(image, Tensor) or image.ndim != len(axes) or not image.numel():
            raise InputError(f"axes {axes} do not suit {image.dtype} of shape {tuple(image.shape)}")
        if self._last:
            image, axes = image.movedim(-1, -3), f"{axes[:-3]}CYX"
        page = 3 if self._colours else 2
        self.axes = tuple(zip(axes[:-page], image.shape[:-page], strict=True)) or (("Q", 1),)
        return image.reshape(-1, image.shape[-3] if self._colours else 1, *image.shape[-2:])

    def __len__(self) -> int:
        return 1 if self.together else len(self.pages)

    def blank(self) -> Tensor:
        """A tensor with a page's shape and type, which takes no memory."""
        return self.pages.new_empty((), dtype=self.dtype).expand(1, *self.pages.shape[1:])

    def unit(self, index: int, *area: slice) -> Tensor:
        """A new 1×C×H×W tensor: of a page, or its rows and columns."""
        page = self.pages if self.together else self.pages[index : index + 1, :, *area]
        black, white = self.levels.black, self.levels.white
        if self.levels != UNIT:
            page = (page.to(torch.float64 if page.is_cpu else self.dtype) - black) / (white - black)
        return page.to(self.dtype, memory_format=torch.contiguous_format, copy=True)

    def like_input(self, pages: list[Tensor], depth: str = "same", clip: bool = False) -> Any:
        """An integer `depth` maps full scale to full scale, and "float" keeps the units.

        Unless they are to `clip`, measurements keep their light, as those in a file do.
        """
        stack, dtype, levels = torch.cat(pages), self.pages.dtype, self.levels
        if depth in _DEPTHS and dtype != _DEPTHS[depth]:
            dtype, levels = _DEPTHS[depth], Levels(0, torch.iinfo(_DEPTHS[depth]).max)
        elif dtype == torch.bool or (depth == "float" and not dtype.is_floating_point):
            dtype = self.dtype
        if not dtype.is_floating_point:
            whole = _whole(stack, dtype, levels, self.measured, clip, depth == "same")
            stack, dtype = (stack, self.dtype) if whole is None else (whole, dtype)
        if dtype.is_floating_point and levels != UNIT:
            stack = stack.double() if stack.is_cpu else stack
            stack = stack.mul_(levels.white - levels.black).add_(levels.black)
        stack = stack.to(dtype)
        if self.axes:
            sizes = [size for name, size in self.axes if name != "Q"]
            sizes += [stack.shape[1]] * self._colours
            if len(stack) < len(self):  # one image of several, as a callback sees it
                stack = (stack.movedim(1, -1) if self._colours else stack[:, 0]).squeeze(0)
            else:
                stack = stack.reshape(*sizes, *stack.shape[-2:])
                stack = stack.movedim(-3, -1) if self._last else stack
            return stack if isinstance(self._image, Tensor) else stack.numpy()
        if isinstance(self._image, Tensor):
            return stack[(0,) * (4 - self._image.ndim)]
        array = stack[0].permute(1, 2, 0).contiguous().numpy()
        return array if self._image.ndim == 3 else array[..., 0]


def _whole(
    stack: Tensor, dtype: torch.dtype, levels: Levels, measured: bool, clip: bool, free: bool
) -> Tensor | None:
    """Unit-scale pages as integers, or None if they are `free` to be floats and need to be."""
    pages, stored = stack.cpu().numpy(), torch.empty(0, dtype=dtype).numpy().dtype
    raster = Raster(list(pages), pages.shape[1:], stored, levels, None, Metadata())
    raster = raster if clip else raster.keeping_light(measured)
    whole = np.stack([np.concatenate(list(raster.strips(index))) for index in range(len(pages))])
    cut, dim = raster.clipping.matters(True), raster.clipping.too_dim and pages.shape[1] != 3
    if measured and (cut or dim) and free and not clip:
        notes.info("the result no longer fits %s, and is given as floats", dtype)
        return None
    if measured and cut:
        notes.warning('%d values are clipped; depth="float" keeps them', raster.clipping.count)
    return torch.from_numpy(whole).permute(0, 3, 1, 2).contiguous().to(stack.device)


def _tensor_levels(stack: Tensor) -> Levels:
    """Float tensors are on the unit scale, unless their values plainly are not."""
    if stack.is_floating_point():
        low, high = stack.nan_to_num(0, 0, 0).aminmax()
        if low >= -1 and high <= 2:
            return UNIT
        stack = stack.float()
    return find_levels(stack.cpu().numpy())
