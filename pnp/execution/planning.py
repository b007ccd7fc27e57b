"""Choose how an image is solved within its budget: whole, with tiles, or in windows."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch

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
from pnp.execution.footprint import Workload, footprint
from pnp.operators import Box
from pnp.runtime import distributed
from pnp.solving.settings import PHILA

_ECONOMIES = [*((n, False) for n in range(8, 2, -1)), *((n, True) for n in (3, 2, 1))]
_ROOMY_TILE = 384**2  # smaller tiles lose more to their halos than a longer history gains
_BRISK_TILE = 900**2
_BATCH_PIXELS = 256**2  # on a CPU, whose caches hold no more
_WINDOW_HISTORY = 5
_REACH, _HOLE_REACH, _VOLUME_REACH = 24, 64, 24  # of a window's halo, beyond the kernel's
_SMALLEST_CORE = {2: 96, 3: 24}  # by the number of axes
_LONG, _LARGEST_WINDOW = 5_000_000, 1300**2  # pixels on a CPU; a GPU takes four times as many
_SAMPLE_BYTES, _MOST_SAMPLE = 60, {2: 1 << 21, 3: 1 << 23}


class Held(NamedTuple):
    """The main memory that an image takes beside its solve, in bytes."""

    whole: int
    in_windows: int


@dataclass(frozen=True)
class Room:
    """The budgets of a whole solve and, if one may be, of a solve in windows. Estimates are made
    from at most `sample` pixels, or from all. If `large`, the image is best kept on disk."""

    whole: Budget
    windowed: Budget | None = None
    sample: int | None = None
    large: bool = False


def admit(work: Workload, held: Held | None, idle: int | None = None) -> Room:
    """Refuse work that cannot fit, before any pixel is read. `idle` is as in `Budget.of`."""
    device, limit = work.prior.device, work.settings.memory
    room = Room(*(Budget.of(device, limit, host, idle) for host in held or [0]))  # type: ignore[arg-type]
    if make_plan(work, room).windows is None or room.windowed is None:
        return room
    values = max(room.windowed.room / _SAMPLE_BYTES / work.blank.shape[1], 1 << 14)
    sample = min(1 << int(math.log2(values)), _MOST_SAMPLE[work.blank.ndim - 2])
    return replace(
        room, sample=min(distributed.gather(sample)) if work.shared else sample, large=True
    )


def make_plan(work: Workload, room: Room) -> Plan:
    """Windows are taken where a whole solve would be cramped or long, unless the settings ask for
    one objective; and wherever nothing else fits."""
    prior, blocks, shape = work.prior, work.settings.blocks, work.blank.shape
    if prior.piecewise and isinstance(prior.settings.halo, str):
        raise InputError("--halo: windows of this prior are never exact; give a number of pixels")
    first = replace(
        prior.first_plan(work.geometry, work.like), blockwise=work.settings.solver in PHILA
    )
    windowed = room.windowed if _divisible(work) else None
    if prior.piecewise and blocks not in (None, 1):
        if windowed is None:
            raise InputError(
                "--blocks: this prior takes one block with a fractional --scale, --boundary "
                "periodic, --kernel-grid, --region, an operator or a callback"
            )
        return _windowed_plan(work, first, [grid_shape(shape, blocks or 1)], windowed, insist=True)
    plans, refusals = list[Plan](), list[TooLittleMemory]()
    try:
        plans.append(_whole_plan(work, first, room.whole))
    except TooLittleMemory as refusal:
        refusals.append(refusal)
    processes = distributed.size() if work.shared else 1
    long = math.prod(work.geometry.shape) > _LONG * _might(work) / processes**2 and len(shape) == 4
    wanted = not plans or ((plans[0].lean or long) and not _one_objective(work))
    wanted = any(distributed.gather(wanted)) if work.shared else wanted
    if wanted and windowed and blocks is None:
        try:
            plans.insert(0, _windowed_plan(work, first, _window_grids(work, processes), windowed))
        except TooLittleMemory as refusal:
            refusals.append(refusal)
    if not plans:
        raise min(refusals, key=lambda refusal: refusal.least)
    return _shared_plan(work, plans[0]) if work.shared else plans[0]


def batch_size(work: Workload, room: Room) -> int:
    """How many such images are denoised together. Under a blur or a mask each has a solve of its
    own, with its own steps."""
    if work.optics.blurred or work.masked or work.shared or work.settings.callback is not None:
        return 1
    pixels = _BATCH_PIXELS * _might(work) ** 3 // math.prod(work.geometry.shape)
    each = footprint(work, work.prior.first_plan(work.geometry, work.like))
    return max(min(pixels, int(room.whole.room / (2 * each))), 1)


def window_halo(work: Workload) -> int:
    if work.prior.piecewise and isinstance(halo := work.prior.settings.halo, int):
        return halo
    reach = (_HOLE_REACH if work.masked else _REACH) + max(work.optics.kernel.shape) - 1
    return _VOLUME_REACH if work.blank.ndim == 5 else math.ceil(reach / work.optics.scale)


def _might(work: Workload) -> int:
    return 1 if work.prior.device == torch.device("cpu") else 4


def _divisible(work: Workload) -> bool:
    """Whether a part of the image is a problem of the same kind."""
    optics = work.optics
    plain = optics.boundary != "periodic" and optics.scale % 1 == 0 and not optics.varying
    return plain and work.prior.local and optics.operator is None and work.settings.callback is None


def _one_objective(work: Workload) -> bool:
    settings = work.settings
    exact = settings.effort == "exact" or work.prior.settings.halo == "exact"
    return exact or settings.solver != "auto" or settings.tol is not None


def _whole_plan(work: Workload, first: Plan, budget: Budget) -> Plan:
    """The longest history that leaves room for large tiles, and then the fewest tiles."""
    prior, extent = work.prior, work.geometry.extent

    def cost(plan: Plan, grid: Grid) -> float:
        return footprint(work, replace(plan, grid=grid))

    def tiles_of(pixels: int) -> Grid:
        return next(g for g in finer_grids(extent) if window_pixels(extent, g, 0) <= pixels)

    plans = [replace(first, history=n, lean=lean) for n, lean in _ECONOMIES]
    plans = [replace(first, history=_WINDOW_HISTORY)] if prior.piecewise else plans
    blocks = work.settings.blocks or (None if first.whole else first.grid)
    roomy = grid_shape(extent, blocks or 1)
    if ("blocks" not in prior.flags or prior.piecewise) and blocks is None:
        if (needed := min(cost(plan, roomy) for plan in plans)) > budget.room:
            raise budget.refusal(needed)
    elif blocks is None and cost(plans[0], roomy) > budget.room:
        roomy = tiles_of(_ROOMY_TILE)
    plan = next((plan for plan in plans if cost(plan, roomy) <= budget.room), plans[-1])
    grid = fit_grid(extent, lambda g: cost(plan, g), budget, blocks)
    # On a CPU, tiles of a large picture cost less in halos than fresh memory does in faults.
    large = len(extent) == 4 and math.prod(extent) > 2 * _BRISK_TILE and _might(work) == 1
    free = blocks is None and not (_one_objective(work) or work.settings.literal)
    if large and free and prior.name == "gs":
        grid = max(grid, tiles_of(_BRISK_TILE), key=math.prod)
    return replace(plan, grid=grid)


def _window_grids(work: Workload, processes: int) -> Iterator[Grid]:
    """Each has one more cut than the last, across its cores' longest side."""
    sizes, scale = work.blank.shape[2:], work.optics.scale
    grid, largest = (
        [1] * len(sizes),
        max(_LARGEST_WINDOW * _might(work), 64 * window_halo(work) ** 2),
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


def _windowed_plan(
    work: Workload, first: Plan, grids: Iterable[Grid], budget: Budget, insist: bool = False
) -> Plan:
    """With the first grid that fits; or, if we `insist` and no budget was asked for, any."""
    sizes, least = work.blank.shape[2:], math.inf
    inner = replace(first, grid=(1,) * len(sizes), history=_WINDOW_HISTORY)
    for grid in grids:
        windows, sides = Windows(grid, window_halo(work)), []
        for size, count in zip(sizes, grid, strict=True):
            line = [windows.around(core, (1, size)) for core in partition((1, size), (1, count))]
            sides.append(max(box.shape[1] for box in line))
        largest = work.within(Box.whole(sides))
        least = min(least, cost := footprint(largest, inner) + 8 * largest.blank.numel())
        if cost <= budget.room or (insist and not budget.asked):
            return replace(inner, windows=windows)
    raise budget.refusal(least)


def _shared_plan(work: Workload, plan: Plan) -> Plan:
    """One plan for all processes, with the same number of tiles for each where we may choose.
    An image that needed no tiles keeps its exact result."""
    prior, plans, count = work.prior, distributed.gather(plan), distributed.size()
    if cut := [(math.prod(p.windows.grid), p) for p in plans if p.windows]:
        return max(cut, key=lambda entry: entry[0])[1]
    grid, plan = max(p.grid for p in plans), min(plans, key=lambda p: (not p.lean, p.history))
    plan = replace(plan, grid=grid, shared=True)
    if plan.blockwise or "blocks" not in prior.flags or prior.piecewise:
        notes.info("more processes do not help this solver or prior, which works in turn")
        return plan
    halo = None if plan.whole and prior.settings.halo is None else plan.halo
    if (
        work.settings.blocks is None
        and work.geometry.shape[0] >= 64 * count
        and math.prod(grid) % count
    ):
        grid = (-(-grid[0] // count) * count, *grid[1:])
    return replace(plan, grid=grid, halo=halo)
