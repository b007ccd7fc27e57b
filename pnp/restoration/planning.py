"""Choose how an image is solved within its budget: whole, with tiles, or in windows."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from torch import Tensor

from pnp.blocks.grid import grid_shape, partition
from pnp.blocks.planning import (
    Budget,
    Grid,
    Plan,
    TooLittleMemory,
    Windows,
    finer_grids,
    fit_grid,
    window_pixels,
)
from pnp.errors import InputError, notes
from pnp.priors.base import Prior
from pnp.restoration.footprint import footprint
from pnp.restoration.optics import Geometry
from pnp.restoration.options import PHILA, Options
from pnp.runtime import distributed

if TYPE_CHECKING:
    from pnp.restoration.restorer import Restorer

_ECONOMIES = [*((n, False) for n in range(8, 2, -1)), *((n, True) for n in (3, 2, 1))]
_ROOMY_TILE = 384**2  # smaller tiles lose more to their halos than a longer history gains
_BRISK_TILE = 900**2
_WINDOW_HISTORY = 5
_REACH, _HOLE_REACH, _VOLUME_REACH = 24, 64, 24  # of a window's halo, beyond the kernel's
_SMALLEST_CORE = {2: 96, 3: 24}  # by the number of axes
_LONG, _LARGEST_WINDOW = 5_000_000, 1300**2  # pixels on a CPU; a GPU takes four times as many
_SAMPLE_BYTES, _MOST_SAMPLE = 60, {2: 1 << 21, 3: 1 << 23}


def choose_plan(
    restorer: Restorer,
    shape: tuple[int, ...],
    like: Tensor,
    geometry: Geometry,
    first: Plan,
    whole: Budget,
    windowed: Budget | None = None,
) -> Plan:
    """For data of this `shape`. `like` is empty, with the image's channels, dtype and device.

    Windows are taken where a whole solve would be cramped or long, unless the options ask for one
    objective; and wherever nothing else fits.
    """
    prior, options = restorer.prior, restorer.options
    if prior.piecewise and isinstance(options.halo, str):
        raise InputError("--halo: windows of this prior are never exact; give a number of pixels")
    cutting = _Cutting(restorer, shape, like, first)
    if prior.piecewise and options.blocks not in (None, 1):
        if windowed is None or not _divisible(prior, options):
            raise InputError(
                "--blocks: this prior takes one block with a fractional --scale, --boundary "
                "periodic, --kernel-grid, an operator or a callback"
            )
        return cutting.plan([grid_shape(shape, options.blocks or 1)], windowed, insist=True)
    plans, refusals = list[Plan](), list[TooLittleMemory]()
    try:
        plans.append(_whole_plan(prior, geometry, like, first, whole))
    except TooLittleMemory as refusal:
        refusals.append(refusal)
    processes = distributed.size() if restorer.shared else 1
    long = math.prod(geometry.shape) > _LONG * _might(like) / processes**2 and len(shape) == 4
    wanted = not plans or ((plans[0].lean or long) and not _one_objective(options))
    wanted = any(distributed.gather(wanted)) if restorer.shared else wanted
    if wanted and windowed and options.blocks is None and _divisible(prior, options):
        try:
            plans.insert(0, cutting.plan(cutting.grids(processes), windowed))
        except TooLittleMemory as refusal:
            refusals.append(refusal)
    if not plans:
        raise min(refusals, key=lambda refusal: refusal.least)
    return _shared_plan(prior, geometry, plans[0]) if restorer.shared else plans[0]


def smaller_plan(prior: Prior, geometry: Geometry, plan: Plan) -> Plan | None:
    """A plan to try after this one ran out of memory."""
    if plan.shared or prior.piecewise or "blocks" not in prior.flags:
        return None
    grids = (g for g in finer_grids(geometry.extent) if math.prod(g) >= 3 * math.prod(plan.grid))
    grid = next(grids, None)
    return grid and replace(plan, grid=grid, history=max(plan.history // 2, 1))  # type: ignore[return-value]


def _might(like: Tensor) -> int:
    return 1 if like.is_cpu else 4


def _divisible(prior: Prior, options: Options) -> bool:
    """Whether a part of the image is a problem of the same kind."""
    plain = options.boundary == "open" and options.scale % 1 == 0 and not options.varying
    return plain and prior.local and options.operator is None and options.callback is None


def _one_objective(options: Options) -> bool:
    exact = options.effort == "exact" or options.halo == "exact"
    return exact or options.solver != "auto" or options.tol is not None


def _whole_plan(
    prior: Prior, geometry: Geometry, like: Tensor, first: Plan, budget: Budget
) -> Plan:
    """The longest history that leaves room for large tiles, and then the fewest tiles."""

    def cost(plan: Plan, grid: Grid) -> float:
        return footprint(prior, geometry, like, replace(plan, grid=grid))

    plans = [replace(first, history=n, lean=lean) for n, lean in _ECONOMIES]
    plans = [replace(first, history=_WINDOW_HISTORY)] if prior.piecewise else plans
    blocks = prior.options.blocks or (None if first.whole else first.grid)
    roomy = grid_shape(geometry.extent, blocks or 1)
    if ("blocks" not in prior.flags or prior.piecewise) and blocks is None:
        if (needed := min(cost(plan, roomy) for plan in plans)) > budget.room:
            raise budget.refusal(needed)
    elif blocks is None and cost(plans[0], roomy) > budget.room:
        grids = finer_grids(geometry.extent)
        roomy = next(g for g in grids if window_pixels(geometry.extent, g, 0) <= _ROOMY_TILE)
    plan = next((plan for plan in plans if cost(plan, roomy) <= budget.room), plans[-1])
    grid = fit_grid(geometry.extent, lambda g: cost(plan, g), budget, blocks)
    if blocks is None and like.is_cpu and _tiled_freely(prior, geometry):
        grids = finer_grids(geometry.extent)
        brisk = next(g for g in grids if window_pixels(geometry.extent, g, 0) <= _BRISK_TILE)
        grid = max(grid, brisk, key=math.prod)
    return replace(plan, grid=grid)


def _tiled_freely(prior: Prior, geometry: Geometry) -> bool:
    """On a CPU, tiles of a large picture cost less in halos than fresh memory does in faults."""
    large = len(geometry.shape) == 2 and math.prod(geometry.shape) > 2 * _BRISK_TILE
    options = prior.options
    return large and prior.name == "gs" and not (_one_objective(options) or options.literal)


class _Cutting:
    """The ways to cut data of one shape into windows."""

    def __init__(
        self, restorer: Restorer, shape: tuple[int, ...], like: Tensor, first: Plan
    ) -> None:
        self._prior, self._shape, self._like = restorer.prior, tuple(shape), like
        self._optics, options = restorer.optics.with_mask(None), restorer.options
        self._inner = replace(first, grid=(1,) * len(shape[2:]), history=_WINDOW_HISTORY)
        reach = _REACH if options.mask is None else _HOLE_REACH
        self._halo = math.ceil((reach + max(self._optics.kernel.shape) - 1) / options.scale)
        self._halo = _VOLUME_REACH if len(shape) == 5 else self._halo
        if self._prior.piecewise and isinstance(options.halo, int):
            self._halo = options.halo

    def grids(self, processes: int) -> Iterator[Grid]:
        """Each has one more cut than the last, across its cores' longest side."""
        sizes, scale = self._shape[2:], self._prior.options.scale
        grid, largest = (
            [1] * len(sizes),
            max(_LARGEST_WINDOW * _might(self._like), 64 * self._halo**2),
        )
        while True:
            sides = [size / count for size, count in zip(sizes, grid, strict=True)]
            last = max(sides) * scale < 2 * _SMALLEST_CORE[len(sizes)]
            small = len(sizes) == 3 or math.prod(sides) * scale**2 <= largest
            if last or (small and math.prod(grid) >= 2 * processes - 1):
                yield tuple(grid)
            if last:
                return
            grid[len(sides) - 1 - sides[::-1].index(max(sides))] += 1

    def plan(
        self, grids: Iterator[Grid] | list[Grid], budget: Budget, insist: bool = False
    ) -> Plan:
        """With the first grid that fits; or, if we `insist` and no budget was asked for, any."""
        least = math.inf
        for grid in grids:
            least = min(least, cost := self._cost(grid))
            if cost <= budget.room or (insist and not budget.asked):
                values = max(budget.room / _SAMPLE_BYTES / self._shape[1], 1 << 14)
                most = min(1 << int(math.log2(values)), _MOST_SAMPLE[len(grid)])
                return replace(self._inner, windows=Windows(grid, self._halo, most))
        raise budget.refusal(least)

    def _cost(self, grid: Grid) -> float:
        windows, sides = Windows(grid, self._halo), []
        for size, count in zip(self._shape[2:], grid, strict=True):
            line = [windows.around(core, (1, size)) for core in partition((1, size), (1, count))]
            sides.append(max(box.shape[1] for box in line))
        data = self._like.new_empty(()).expand(*self._shape[:2], *sides)
        geometry = self._prior.geometry(self._optics.geometry(data))
        return footprint(self._prior, geometry, self._like, self._inner) + 8 * data.numel()


def _shared_plan(prior: Prior, geometry: Geometry, plan: Plan) -> Plan:
    """One plan for all processes, with the same number of tiles for each where we may choose.
    An image that needed no tiles keeps its exact result."""
    options, plans, count = prior.options, distributed.gather(plan), distributed.size()
    if cut := [(math.prod(p.windows.grid), -p.windows.sample, p) for p in plans if p.windows]:
        return max(cut, key=lambda entry: entry[:2])[2]
    grid, plan = max(p.grid for p in plans), min(plans, key=lambda p: (not p.lean, p.history))
    plan = replace(plan, grid=grid, shared=True)
    if options.solver in PHILA or "blocks" not in prior.flags or prior.piecewise:
        notes.info("more processes do not help this solver or prior, which works in turn")
        return plan
    halo = None if plan.whole and options.halo is None else plan.halo
    if options.blocks is None and geometry.shape[0] >= 64 * count and math.prod(grid) % count:
        grid = (-(-grid[0] // count) * count, *grid[1:])
    return replace(plan, grid=grid, halo=halo)
