"""Half-quadratic splitting with a denoiser whose noise level falls.

As in Zhang, Li, Zuo, Zhang, Van Gool and Timofte, "Plug-and-Play Image Restoration with Deep
Denoiser Prior". The denoiser is a black box, so nothing is minimised and nothing is guaranteed.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

from torch import Tensor

from pnp.errors import InputError
from pnp.operators import Identity
from pnp.operators.conjugate import solve_in_place
from pnp.operators.weighted import Weighted
from pnp.solvers.quasi_newton import QuasiNewton
from pnp.solvers.state import State
from pnp.terms import Bounds, LeastSquares, PlugAndPlay, Problem, Smooth, Sum


@dataclass(frozen=True)
class HalfQuadratic:
    """On Problem(f, PlugAndPlay(d, σ, λ)), with σₖ falling geometrically from `first` to σ:

        x ← argmin f(x) + λ/2·(σ/σₖ)²·‖x − z‖²
        z ← d(x, σₖ)

    A sweep is one call of d, and the run is `completed` after `steps` of them. Where the first line
    has no closed form, it takes `inner` quasi-Newton steps, within the prior's bounds. A state
    holds z, its objective is f alone, and its residual is the length of z's last move.
    """

    first: float = 49 / 255
    steps: int = 8
    inner: int = 5

    def __post_init__(self) -> None:
        if not (0 < self.first < math.inf and self.steps >= 1 and self.inner >= 1):
            raise InputError("half-quadratic splitting needs a positive first, steps and inner")

    def levels(self, last: float) -> list[float]:
        """σₖ for each sweep."""
        ratio = max(self.first / last, 1.0)
        return [last * ratio ** (k / max(self.steps - 1, 1)) for k in reversed(range(self.steps))]

    def iterate(self, problem: Problem, start: Tensor) -> Iterator[State]:
        fit, prior = problem.smooth, problem.proximable
        if not isinstance(prior, PlugAndPlay):
            raise InputError("half-quadratic splitting needs Problem(data term, PlugAndPlay(...))")
        x = z = prior.feasible(start)
        del start
        yield State(z, fit.value(z).item())
        for count, sigma in enumerate(self.levels(prior.sigma), 1):
            step = (sigma / prior.sigma) ** 2 / prior.strength
            x = nearest_fit(fit, prior.bounds, x, z, step, self.inner)
            later = prior.prox(x, step)
            residual, z = (later - z).norm().item(), later
            objective = fit.value(z).item()
            if not math.isfinite(objective) and math.isfinite(residual):
                objective = fit.value(x).item()  # the denoiser has left the likelihood's domain
            final = count == self.steps
            yield State(
                z, objective, {"sigma": sigma}, settled=False, residual=residual, final=final
            )


def nearest_fit(
    fit: Smooth, bounds: Bounds, x: Tensor, z: Tensor, step: float, inner: int, iterations: int = 4
) -> Tensor:
    """The prox of the data term at z, or `inner` steps towards it from the last estimate x, whose
    directions take so many `iterations`."""
    if isinstance(fit, LeastSquares) and (fit.clipped is None or not fit.operator.exact):
        nearest = z - solve_in_place(fit.operator, fit.gradient(z), step, inner)
        if bounds == Bounds() or bounds.indicator(nearest) == 0:
            return nearest
    weight = z.new_full((), step**-0.5)
    coupling = LeastSquares(Weighted(weight, Identity()), weight * z)
    solver = QuasiNewton(step, min(inner, 4), iterations)
    states = solver.iterate(Problem(Sum(fit, coupling), bounds), x)
    return next(itertools.islice(states, inner, None)).x
