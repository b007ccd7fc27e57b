"""Rectangles of pixels."""

from __future__ import annotations

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor


class Box(NamedTuple):
    """Rows `top` to `bottom` and columns `left` to `right`, the ends excluded."""

    top: int
    left: int
    bottom: int
    right: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    @property
    def area(self) -> int:
        return self.shape[0] * self.shape[1]

    def of(self, x: Tensor) -> Tensor:
        """A view of x's pixels in the box; a copy if the box wraps round x's edges."""
        height, width = x.shape[-2:]
        if min(self.top, self.left) >= 0 and self.bottom <= height and self.right <= width:
            return x[..., self.top : self.bottom, self.left : self.right]
        rows = torch.arange(self.top, self.bottom, device=x.device) % height
        columns = torch.arange(self.left, self.right, device=x.device) % width
        return x[..., rows[:, None], columns]

    def within(self, outer: Box) -> Box:
        """The same pixels, counted from `outer`'s corner."""
        top, left = outer.top, outer.left
        return Box(self.top - top, self.left - left, self.bottom - top, self.right - left)

    def spread(self, patch: Tensor, shape: tuple[int, ...]) -> Tensor:
        """The adjoint of `of`: the patch in its place, in a zero image of this shape."""
        return F.pad(patch, (self.left, shape[-1] - self.right, self.top, shape[-2] - self.bottom))
