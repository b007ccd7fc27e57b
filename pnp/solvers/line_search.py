"""The Armijo search, and the rule for when an inexact proximal step is good enough."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pnp.errors import InputError
from pnp.terms.base import Estimate, Point, Proximable

_REAL_DECREASE = 1e3  # in roundings of the objective


class Step(NamedTuple):
    """The accepted point, or None, with the objective before and after the step."""

    point: Point | None
    length: float
    before: float
    after: float
    stuck: bool = False


@dataclass(frozen=True)
class Armijo:
    """Find t = shrinkᵐ with F(x + td) + t²·penalty ≤ F(x) + allowance + fraction·t·slope.

    Each trial waits for the device once.
    """

    shrink: float = 0.5
    fraction: float = 1e-4
    trials: int = 40

    def __post_init__(self) -> None:
        if not (0 < self.shrink < 1 and 0 < self.fraction < 1):
            raise InputError("the line search needs shrink and fraction between 0 and 1")

    def first_hopeful(
        self, linear: float, quadratic: float, slope: float, allowance: float
    ) -> float:
        """The first length at which a change of linear·t + quadratic·t² would pass the test."""
        lengths = (self.shrink**power for power in range(self.trials))
        excess = linear - self.fraction * slope
        return next((t for t in lengths if excess * t + quadratic * t**2 <= allowance), 1.0)

    def search(
        self,
        here: Point,
        direction: Tensor,
        slope: Tensor,
        *,
        penalty: Tensor | float = 0.0,
        allowance: Tensor | float = 0.0,
        differentiate: bool = True,
        length: float = 1.0,
    ) -> Step:
        """It gives up when the predicted decrease, −t·slope, drowns in the objective's rounding.

        It starts from `length`. If the full step fails the test but is still lower, it is taken.
        """
        line, full = here.along(direction, differentiate), math.inf
        zero = torch.zeros_like(here.value)
        known = [here.value, slope, zero + penalty, zero + allowance]
        for _ in range(self.trials):
            point = line(here.x.add(direction, alpha=length), length)
            after, before, rate, weight, credit = fetch(point.value, *known)
            merit = after + length**2 * weight
            if rate < 0 and merit <= before + credit + self.fraction * length * rate:
                if full < merit:
                    del point
                    point, length, after = line(here.x + direction, 1.0), 1.0, full - weight
                return Step(point, length, before, after)
            del point  # and with it the forward pass, before the next one is made
            full = merit if length == 1 else full
            length *= self.shrink
            if not -length * rate > rounding(direction, before):
                break
        return Step(None, 0.0, before, before, is_stuck(rate, direction, before))


def fetch(*scalars: Tensor) -> list[float]:
    """Scalars from the device, in one transfer."""
    return torch.stack([scalar.to(scalars[0].dtype) for scalar in scalars]).tolist()


def rounding(x: Tensor, objective: float) -> float:
    return torch.finfo(x.dtype).eps * abs(objective)


def is_stuck(predicted: float, x: Tensor, objective: float) -> bool:
    """Whether a step that was not found should have been, for rounding cannot explain it."""
    floor = x.numel() * (10 * torch.finfo(x.dtype).eps) ** 2  # for objectives near zero
    return not -predicted <= _REAL_DECREASE * rounding(x, objective) + floor


def proximal_move(
    here: Point, shift: Tensor, step: float | Tensor, inexactness: float, iterations: int = 100
) -> Estimate:
    """The first estimate of prox(x + shift) − x with change ≤ 2/(2 + τ) · its dual bound.

    τ is `inexactness`. An iterative prox that has not got there after `iterations` gives its last.
    """
    assert isinstance(here.term, Proximable)
    for estimate in itertools.islice(here.term.approach(here, shift, step), iterations):
        if estimate.bound is None or not estimate.change > 2 / (2 + inexactness) * estimate.bound:
            break
    return estimate
