"""Backtracking, and the Armijo search that is built on it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from pnp.errors import InputError
from pnp.terms.base import Point

Outcome = TypeVar("Outcome")

_REAL_DECREASE = 1e3  # in roundings of the objective


class Step(NamedTuple):
    """The accepted point, or None, with the objective before and after the step. `also` holds
    the numbers that the caller had fetched along with these."""

    point: Point | None
    length: float
    before: float
    after: float
    stuck: bool = False
    also: Sequence[float] = ()


def backtrack(
    attempt: Callable[[float], tuple[Outcome, float | None]], first: float, trials: int
) -> Outcome:
    """The outcome of the last attempt. Each one names the next value to try, or None to end.

    No outcome outlives its turn, so two forward passes of a network are never held at once.
    """
    for _ in range(trials - 1):
        outcome, following = attempt(first)
        if following is None:
            return outcome
        first = following
        del outcome
    return attempt(first)[0]


def refusal(
    x: Tensor, objective: float, promised: float, expected: float, shorter: float
) -> tuple[Step, float | None]:
    """A failed attempt. The search goes on at the `shorter` length, unless the change `expected`
    there drowns in the objective's rounding. The full step `promised` its own change."""
    stay = Step(None, 0.0, objective, objective, is_stuck(promised, x, objective))
    return stay, shorter if -expected > rounding(x, objective) else None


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
        also: Sequence[Tensor] = (),
    ) -> Step:
        """It gives up when the predicted decrease, −t·slope, drowns in the objective's rounding.

        A value of ∞ or NaN fails the test like any other that is too high.
        It starts from `length`. If the full step fails the test but is still lower, it is taken.
        """
        line, full = here.along(direction, differentiate), math.inf
        extras: list[float] = []

        def attempt(t: float) -> tuple[Step, float | None]:
            nonlocal full
            point = line(here.x.add(direction, alpha=t), t)
            after, before, rate, weight, credit, *extras[:] = fetch(
                point.value, here.value, slope, penalty, allowance, *also
            )
            merit = after + t**2 * weight
            if not (rate < 0 and merit <= before + credit + self.fraction * t * rate):
                full = merit if t == 1 else full
                return refusal(direction, before, rate, self.shrink * t * rate, self.shrink * t)
            if full < merit:
                del point
                return Step(line(here.x + direction, 1.0), 1.0, before, full - weight), None
            return Step(point, t, before, after), None

        return backtrack(attempt, length, self.trials)._replace(also=extras)


def fetch(*scalars: Tensor | float) -> list[float]:
    """Scalars from the device, in one transfer."""
    fetched = iter(torch.stack([s for s in scalars if isinstance(s, Tensor)]).tolist())
    return [next(fetched) if isinstance(s, Tensor) else s for s in scalars]


def rounding(x: Tensor, objective: float) -> float:
    return torch.finfo(x.dtype).eps * abs(objective)


def is_stuck(predicted: float, x: Tensor, objective: float) -> bool:
    """Whether a step that was not found should have been, for rounding cannot explain it."""
    floor = x.numel() * (10 * torch.finfo(x.dtype).eps) ** 2  # for objectives near zero
    return not -predicted <= _REAL_DECREASE * rounding(x, objective) + floor
