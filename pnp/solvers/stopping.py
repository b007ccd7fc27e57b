"""The one rule for when a run has ended, and whether it has converged."""

from __future__ import annotations

import math
from typing import Literal

import torch
from torch import Tensor

from pnp.runtime.devices import rough_dot
from pnp.solvers.proximal import proximal_move
from pnp.solvers.state import State
from pnp.terms import Problem
from pnp.terms.reweighted import Reweighted

_CALM_SWEEPS = 2  # one would not do, because inertia makes F pause as it turns
_MOST_DROPS = 30  # |F| counts for at most so many times what the run has gained
_RESIDUAL_SCALE = 30  # F's change goes with the residual's square, hence the root of tol below
_PATIENCE, _PROGRESS = 20, 0.01  # so many quiet sweeps must change the residual by this share

Verdict = Literal["converged", "settled", "stalled", "idle"]
"""An idle run gets no further: it has converged if x is at rest, and otherwise has stalled."""


class Stopping:
    """Follows the states of one run. `stationarity` is the last residual over the first."""

    def __init__(self, tol: float, start: State, settled: float = 0.0) -> None:
        self._settled = settled
        self.stationarity: float | None = None
        self._tol, self._initial, self._first = tol, start.objective, start.residual
        self._objective = self._lowest = start.objective
        self._least = self._marked = math.inf
        self._calm = self._still = self._stagnant = 0

    def judge(self, state: State, before: Tensor) -> Verdict | None:
        """How the run ends at this state, if it does. `before` is the iterate before it."""
        tol, size = self._tol, abs(state.objective)
        change, self._objective = abs(state.objective - self._objective), state.objective
        drop = abs(self._initial - state.objective)
        quiet = state.settled and change <= tol * size
        calm = quiet and drop > 0 and change <= tol * _MOST_DROPS * drop
        still = quiet and change == 0 and (state.x is before or torch.equal(state.x, before))
        progress, self._lowest = state.objective < self._lowest, min(state.objective, self._lowest)
        if state.residual is not None:
            progress = self._measure(state.residual, progress)
        self._calm = self._calm + 1 if calm else 0
        self._still = self._still + 1 if still or (quiet and state.stuck) else 0
        self._stagnant = self._stagnant + 1 if quiet and not progress else 0
        if tol <= 0:
            return None
        small = self.stationarity is None or self.stationarity <= residual_limit(tol)
        vanished = (
            drop > 0
            and state.settled
            and self.stationarity is not None
            and self.stationarity <= tol
        )
        if vanished or (self._calm >= _CALM_SWEEPS and small):
            return "stalled" if state.stuck else "converged"
        whole = self._settled and drop > 0 and state.facts.get("step_length") == 1
        least = self._settled * before.numel() ** 0.5
        if whole and (state.moved or (state.x - before).norm()) < least:
            return "settled"
        if self._still >= _CALM_SWEEPS or self._stagnant >= _PATIENCE:
            return "stalled" if state.stuck else "idle"
        return None

    def _measure(self, residual: float, lower: bool) -> bool:
        """Whether the residual is clearly the least so far, or has changed while F got `lower`."""
        self._first = self._first or residual
        self.stationarity = residual / self._first if self._first else 0.0
        changed = lower and abs(residual - self._marked) > _PROGRESS * residual
        if progress := changed or residual < (1 - _PROGRESS) * self._least:
            self._least, self._marked = min(residual, self._least), residual
        return progress


def residual_limit(tol: float) -> float:
    """The most that `stationarity` may be in a run that has converged."""
    return min(_RESIDUAL_SCALE * math.sqrt(tol), 0.5)


def at_rest(problem: Problem, x: Tensor, tol: float, weight: float = 1.0) -> bool:
    """Whether a forward–backward step on f + weight·φ moves x by next to nothing.

    The step's length comes from f's own curvature, which takes two gradients. So the answer depends
    neither on a solver's settings nor on a constant in F.
    """
    nonsmooth, eps = problem.proximable, torch.finfo(x.dtype).eps
    nonsmooth = nonsmooth.majorant(x) if isinstance(nonsmooth, Reweighted) else nonsmooth
    here, gradient = nonsmooth.evaluate(x), problem.smooth.gradient(x)
    reach = math.sqrt(max(tol / 10, 10 * eps)) * (x - x.mean()).norm().item()
    reach += eps ** (2 / 3) * x.norm().item() + eps**2

    def move(step: float) -> Tensor:
        return proximal_move(here, gradient * -step, weight * step, 0.1).move

    step = reach / (gradient.norm().item() or eps * reach)
    short = move(step)
    if not rough_dot(short, short) > 0:
        return math.isfinite(step) and bool(short.isfinite().all())
    curvature = (problem.smooth.gradient(x + short).sub_(gradient).norm() / short.norm()).item()
    del short
    return math.isfinite(curvature) and move(1 / max(curvature, eps / step)).norm().item() <= reach
