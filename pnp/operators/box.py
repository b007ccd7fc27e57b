"""Rectangles of pixels, and their like in any number of dimensions."""

from __future__ import annotations

import math
from collections.abc import Iterable

import torch
import torch.nn.functional as F
from torch import Tensor

_NAMES = ("top", "left", "bottom", "right")


def sides(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Z, H and W of a B×C×Z×H×W volume; H and W of anything with fewer axes."""
    return tuple(shape[2:] if len(shape) > 4 else shape[-2:])


class Box(tuple[int, ...]):
    """A range on each of a tensor's last axes: all the starts, then all the excluded ends.

    So a rectangle is `Box(top, left, bottom, right)`, and a part of a volume is
    `Box(front, top, left, back, bottom, right)`. Any earlier axis is taken whole.
    """

    __slots__ = ()
    __match_args__ = _NAMES

    def __new__(cls, *edges: int, **named: int) -> Box:
        edges += tuple(named.pop(name) for name in _NAMES[len(edges) :] if name in named)
        if named or len(edges) % 2:
            raise TypeError("a box takes a start for each axis, and then an end for each")
        return super().__new__(cls, edges)

    def __getnewargs__(self) -> tuple[int, ...]:
        return tuple(self)

    def __repr__(self) -> str:
        return f"Box{tuple(self)}"

    @classmethod
    def spanning(cls, spans: Iterable[tuple[int, int]]) -> Box:
        """From a start and an end for each axis."""
        starts, stops = zip(*spans, strict=True)
        return cls(*starts, *stops)

    @classmethod
    def whole(cls, shape: Iterable[int]) -> Box:
        return cls.spanning((0, size) for size in shape)

    @property
    def ndim(self) -> int:
        return len(self) // 2

    @property
    def spans(self) -> list[tuple[int, int]]:
        return list(zip(self[: self.ndim], self[self.ndim :], strict=True))

    @property
    def top(self) -> int:
        return self[self.ndim - 2]

    @property
    def left(self) -> int:
        return self[self.ndim - 1]

    @property
    def bottom(self) -> int:
        return self[-2]

    @property
    def right(self) -> int:
        return self[-1]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(stop - start for start, stop in self.spans)

    @property
    def area(self) -> int:
        """The number of pixels, or of voxels."""
        return math.prod(self.shape)

    def of(self, x: Tensor) -> Tensor:
        """A view of x's pixels in the box; a copy if the box wraps round x's edges.

        A tensor that lacks the box's first axes, such as one mask for all planes, stays without.
        """
        spans, wrapped = self.spans[-x.ndim :] if x.ndim else [], []
        for axis, (start, stop) in enumerate(spans, -len(spans)):
            if start < 0 or stop > x.shape[axis]:
                wrapped.append((axis, torch.arange(start, stop, device=x.device) % x.shape[axis]))
            elif stop - start < x.shape[axis]:
                x = x.narrow(axis, start, max(stop - start, 0))
        for axis, indices in wrapped:
            x = x.index_select(axis, indices)
        return x

    def within(self, outer: Box) -> Box:
        """The same pixels, counted from `outer`'s corner."""
        corner = ((0,) * self.ndim + outer[: outer.ndim])[-self.ndim :]
        return Box(*(edge - origin for edge, origin in zip(self, corner * 2, strict=True)))

    def times(self, factor: int) -> Box:
        """The same area of an image that is enlarged in each plane."""
        *planes, rows, columns = self.spans
        return Box.spanning([*planes, *((factor * a, factor * b) for a, b in (rows, columns))])

    def overlap(self, other: Box) -> Box:
        """The pixels that lie in both. If there are none, its area is 0."""
        more, fewer = sorted((self.spans, other.spans), key=len, reverse=True)
        pairs = zip(more, more[: len(more) - len(fewer)] + fewer, strict=True)
        return Box.spanning((max(a, c), max(a, c, min(b, d))) for (a, b), (c, d) in pairs)

    def margins(self, shape: tuple[int, ...]) -> list[int]:
        """What lies before and after the box in this shape, last axis first as `F.pad` takes it."""
        pairs = zip(self.spans[::-1], shape[::-1], strict=False)
        return [gap for (start, stop), size in pairs for gap in (start, size - stop)]

    def spread(self, patch: Tensor, shape: tuple[int, ...]) -> Tensor:
        """The adjoint of `of`: the patch in its place, in a zero image of this shape."""
        return F.pad(patch, self.margins(shape))
