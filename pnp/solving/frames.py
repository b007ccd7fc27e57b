"""Merge a page with its neighbours in time or z, wherever they show the same.

As in Hasinoff and others, "Burst photography for high dynamic range and low-light imaging on mobile
cameras", a neighbour gives way where it differs by more than the noise explains.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from pnp.errors import NothingKnown, muted
from pnp.estimation.drift import find_drift, moved
from pnp.estimation.validity import find_defects, find_validity
from pnp.model.holes import filled
from pnp.model.observation import Observation
from pnp.model.problem import InverseProblem
from pnp.model.stated import Stated
from pnp.operators.smoothing import independent_pixels, local_mean, local_sum, soft_step
from pnp.solving.flux import lost_light

_SCALES = (1.0, 2.0, 4.0)  # pixels: the sizes of the changes that are looked for
_CHANCE = 6.0  # the squared change, in variances of the noise, at which a neighbour counts half
_WIDE, _USUAL = 6, 1.8  # and the same for its mean over a place so many times as wide
_ROUGH = 2.0  # likewise for changes from pixel to pixel
_GENTLE = 4  # pixels: the learned prior leaves noise where its map of the level is steep
_SHADING = 16.0  # pixels: brightness at this scale stays the page's own
_FRESH = 0.75  # of the expected variance: frames that differ by less share their noise


def with_neighbours(problem: InverseProblem, neighbours: Iterable[Observation]) -> InverseProblem:
    """The problem of the merged data, whose noise is lower, and differs from place to place."""
    samples, page = problem.samples, problem.filled()
    spread = problem.spread(local_mean(page, _SCALES[0]))
    grain = max(problem.level / float(spread.square().mean().sqrt()), 1)
    total, weights, squares, fresh = torch.zeros_like(page), *page.new_zeros(3, *page.shape[-2:])
    for neighbour in neighbours:
        try:
            other, known = _aligned(neighbour, page, problem)
        except NothingKnown:
            continue
        change, weight = _compared((other - page) / (2**0.5 * spread), known, grain)
        total.addcmul_(change, weight)
        weights += weight
        squares.addcmul_(weight, weight)
        fresh.addcmul_(change.square_().mean((0, 1)), weight)
    if not weights.any():
        return problem
    data = total.mul_(2**0.5 * spread).div_(1 + weights).add_(page)
    data += _changing_points(problem, data, (page - data) / spread)
    expected = min(float(((page - page.roll(1, -1)) / spread).square().mean()) / 2, 1.0)
    independent = min(float(fresh.sum() / weights.sum()) / (_FRESH * expected + 1e-20), 1.0)
    variance = 1 - independent * (1 - (1 + squares) / (1 + weights) ** 2)
    usual = float(variance.mean())
    trust = usual / variance * (1.0 if samples.trust is None else samples.trust)
    data = data if samples.missing is None else data.masked_fill_(samples.missing, 0)
    highest = torch.max_pool2d(variance[None], 2 * _GENTLE + 1, 1, _GENTLE)[0]
    return replace(
        problem,
        samples=replace(samples, data=data, trust=trust),
        level=problem.level * usual**0.5,
        steps=None,
        noise_left=local_mean(highest, _GENTLE).sqrt_(),
    )


def _changing_points(problem: InverseProblem, merged: Tensor, change: Tensor) -> Tensor:
    """The light of the page's own points, where they blink or move too faintly for one of them to
    make a neighbour give way. Together they differ from the merged ones by more than chance."""
    lost, std = lost_light(problem, merged), _SCALES[0]
    energy, weight = local_sum(change, std).square() * independent_pixels(std), lost.square()
    usual = local_sum(energy * weight, _SHADING) / (local_sum(weight, _SHADING) + 1e-20)
    return lost * soft_step(usual / _ROUGH, 4)


def _aligned(
    neighbour: Observation, page: Tensor, problem: InverseProblem
) -> tuple[Tensor, Tensor]:
    """In the page's units, with a weight of 1 for each pixel that it has."""
    with muted():
        defects = find_defects(neighbour, problem.degradation.optics, Stated())
        missing = find_validity(neighbour, defects).missing
    other = filled(problem.degradation.units.inwards(neighbour.data), missing)
    known = page.new_ones(page.shape[-2:])
    if missing is not None:
        known.masked_fill_(missing.expand_as(page).flatten(0, 1).any(0), 0)
    return moved(other, known, find_drift(page, other))


def _compared(difference: Tensor, known: Tensor, grain: float) -> tuple[Tensor, Tensor]:
    """The difference without any flicker or bleaching, and each pixel's weight. Its noise has a
    variance of 1, and is `grain` times as strong at low frequencies as white noise would be."""
    change, weight = difference - difference.flatten(-2).median(-1).values[..., None, None], known
    for _ in range(2):
        seen = change * known
        doubt = (local_sum(seen.square().mean((0, 1)), _SCALES[1]) / _ROUGH) ** 2
        for std in _SCALES:
            energy = local_sum(seen, std).square().mean((0, 1)) * independent_pixels(std) / grain**2
            doubt = torch.maximum(doubt, local_sum(energy, std) / _CHANCE)
            widely = local_sum(energy.clamp_max_(2 * _CHANCE), _WIDE * std)
            doubt = torch.maximum(doubt, widely / _USUAL)
        weight = known * (1 - soft_step(doubt, 4))
        change = change - local_mean(change, _SHADING, weight)
    return change, weight
