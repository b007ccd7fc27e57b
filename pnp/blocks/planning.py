"""Choose the fewest blocks that fit a memory budget."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch

from pnp.blocks.grid import Blocks, grid_shape, window
from pnp.errors import InputError
from pnp.networks.architecture import Architecture
from pnp.operators.box import Box, sides
from pnp.runtime.memory import spare_bytes, used_bytes

Grid = tuple[int, ...]

_SMALLEST_BLOCK = 64
_LIBRARIES = 120_000_000  # code and workspaces that PyTorch first touches during a solve
_DRIFT = 15_000_000  # how much the memory in use differs between two starts of the program
_UNKNOWN_NETWORK = 8000  # bytes a pixel; autograd takes about 7000 for GS-DRUNet


class TooLittleMemory(InputError):
    """`least` is the budget that would do, in bytes."""

    least = 0.0


@dataclass(frozen=True)
class Windows:
    """An image is restored as a `grid` of cores, each with a `halo` round it."""

    grid: Grid
    halo: int

    def around(self, core: Box, shape: tuple[int, ...]) -> Box:
        """Aligned to the networks' strides and to the noise reader's cells, so that neighbours
        see their overlap alike."""
        return window(core, (self.halo,) * core.ndim, 16 if len(self.grid) == 2 else 1, shape)


@dataclass(frozen=True)
class Plan:
    """How a solve fits its memory. `history` counts the moves that a solver may remember.

    If `lean`, it spends FFTs and some progress a sweep to hold fewer images. A `halo` of None is
    the exact one. If `shared`, all processes work on the one image. With `windows`, the rest
    holds for each window. If `blockwise`, the grid is of a solver's blocks, and not of tiles.
    """

    grid: Grid = (1, 1)
    halo: int | None = None
    history: int = 1
    lean: bool = False
    shared: bool = False
    windows: Windows | None = None
    blockwise: bool = False

    @property
    def whole(self) -> bool:
        return math.prod(self.grid) == 1


@dataclass(frozen=True)
class Budget:
    """`limit` bytes in all, of which `taken` are spoken for. `asked`: the user set the limit."""

    limit: int
    taken: int
    asked: bool

    @classmethod
    def of(
        cls, device: torch.device, limit: int | None, host_bytes: int = 0, idle: int | None = None
    ) -> Budget:
        """The budget now, given that the files will take `host_bytes` of main memory.

        `idle` is the memory that was in use before the first solve, if there has been one.
        """
        used = used_bytes(device)
        taken = max((used if idle is None else idle) + _LIBRARIES, used)
        taken += host_bytes if device.type == "cpu" else 0
        return cls(used + spare_bytes(device) if limit is None else limit, taken, limit is not None)

    @property
    def room(self) -> int:
        return self.limit - self.taken

    def refusal(self, needed: float, what: str = "this image") -> TooLittleMemory:
        least = f"{math.ceil((self.taken + needed + _DRIFT) / 1e7) * 10}MB"
        refusal = TooLittleMemory(
            f"--memory is too small for {what}: the least that works is {least}"
            if self.asked
            else f"{what} needs {least} of memory, but only {self.limit // 10**6}MB are free; "
            f"crop it, or insist with --memory {least}"
        )
        refusal.least = self.taken + needed
        return refusal


def network_bytes(shape: Architecture | None, channels: int, fused: bool) -> float:
    """The peak of ∇g for each pixel of a window: what the forward pass keeps, the finest scale's
    working tensors, a few images, and a measured allowance for the allocator's fragments."""
    if shape is None:
        return _UNKNOWN_NETWORK
    working = (4 if fused else 7) * shape.widths[0] / shape.fold**2
    planes = 1 if shape.channels == channels else channels
    return 4 * 1.35 * planes * (shape.floats_kept + working + 8 * shape.channels)


def window_pixels(shape: tuple[int, ...], grid: Grid, margin: int) -> int:
    """At least the pixels of the largest block with this margin all round it in each plane."""
    *depth, rows, columns = zip(sides(shape), grid, strict=True)
    planes = math.prod(min(size, -(-size // n) + 8 * (size >= 32 * n)) for size, n in depth)
    spans = (min(size, -(-size // n) + 8 + margin * min(n - 1, 2)) for size, n in (rows, columns))
    return planes * math.prod(spans)


def finer_grids(shape: tuple[int, ...]) -> Iterator[Grid]:
    """Grids of nearly square blocks, from one block down to the smallest that are worth having.

    A volume is first cut into single planes, which need no halo.
    """
    *depth, height, width = sides(shape)
    for planes in depth:
        yield from ((layers, 1, 1) for layers in range(1, planes))
    rows = columns = 1
    yield *depth, rows, columns
    while max(height / rows, width / columns) > _SMALLEST_BLOCK:
        if height / rows > width / columns:
            rows += 1
        else:
            columns += 1
        yield *depth, rows, columns


def fit_grid(
    shape: tuple[int, ...], cost: Callable[[Grid], float], budget: Budget, blocks: Blocks | None
) -> Grid:
    """The coarsest grid whose cost in bytes fits; or `blocks`, if the user's budget allows them."""
    if blocks is not None:
        grid = grid_shape(shape, blocks)
        if budget.asked and cost(grid) > budget.room:
            raise budget.refusal(cost(grid), f"{'x'.join(map(str, grid))} --blocks of this image")
        return grid
    for grid in finer_grids(shape):
        if cost(grid) <= budget.room:
            return grid
    raise budget.refusal(min(map(cost, finer_grids(shape))))
