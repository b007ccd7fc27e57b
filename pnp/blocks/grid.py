"""Cut an image into blocks, and give each block its window of context."""

from __future__ import annotations

import itertools
import math

from pnp.errors import InputError
from pnp.operators import Box

Blocks = int | tuple[int, int]
"""A number of blocks, or rows and columns of them."""

_ALIGNMENT = 8


def grid_shape(shape: tuple[int, ...], blocks: Blocks) -> tuple[int, int]:
    """Rows and columns of blocks. A count is split so that the cuts are shortest."""
    height, width = shape[-2:]
    if isinstance(blocks, int):
        limit = math.isqrt(blocks) if 0 < blocks <= height * width else 0
        small = [n for n in range(1, limit + 1) if blocks % n == 0]
        grids = [grid for n in small for grid in ((n, blocks // n), (blocks // n, n))]
    else:
        grids = [(blocks[0], blocks[1])]
    if not (fitting := [(r, c) for r, c in grids if 1 <= r <= height and 1 <= c <= width]):
        raise InputError(f"--blocks: {blocks} does not fit {height} rows and {width} columns")
    return min(fitting, key=lambda grid: grid[0] * width + grid[1] * height)


def partition(shape: tuple[int, ...], blocks: Blocks) -> list[Box]:
    """Nearly equal blocks, row by row."""
    rows, columns = map(_spans, shape[-2:], grid_shape(shape, blocks))
    return [Box(top, left, bottom, right) for top, bottom in rows for left, right in columns]


def _spans(size: int, count: int) -> list[tuple[int, int]]:
    """Large blocks are cut at multiples of the usual strides, so that no window needs widening."""
    unit = _ALIGNMENT if size >= 4 * _ALIGNMENT * count else 1
    cuts = [round(index * size / count / unit) * unit for index in range(count)]
    return list(itertools.pairwise([*cuts, size]))


def window(block: Box, halo: int, stride: int, shape: tuple[int, ...]) -> Box:
    """The block with at least `halo` pixels round it, aligned to the stride, inside the image."""
    top, left = (max((edge - halo) // stride * stride, 0) for edge in block[:2])
    bottom, right = (-(-(edge + halo) // stride) * stride for edge in block[2:])
    return Box(top, left, min(bottom, shape[-2]), min(right, shape[-1]))
