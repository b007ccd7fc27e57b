"""`denoiser=d`: any d(x, σ) as the prior. It has no potential, so nothing is guaranteed."""

from __future__ import annotations

from pnp.blocks.planning import Plan
from pnp.model.problem import InverseProblem
from pnp.priors.base import Prior, Regulariser
from pnp.terms import PlugAndPlay

_WEIGHT, _LEAST_SIGMA = 0.23, 0.01  # λσ²/ν², as Zhang and others have it


class BlackBox(Prior):
    name, degree, curved, flags = "denoiser", 2, True, ("sigma",)
    absolute = True

    def solvers(self, impulses: bool, blurred: bool) -> tuple[str, ...]:
        return ("half-quadratic",)

    def regularise(self, problem: InverseProblem, plan: Plan) -> Regulariser:
        alone = problem.task == "denoise"  # which takes one call
        sigma = self.sigma(problem) or (
            problem.level if alone else max(problem.level, _LEAST_SIGMA)
        )
        strength = (
            self.strength(problem) or _WEIGHT * (problem.level * problem.geometry.gain / sigma) ** 2
        )
        schedule = {"first": sigma, "steps": 1} if alone else {"steps": 12}
        assert self.settings.denoiser is not None
        term = PlugAndPlay(self.settings.denoiser, sigma, strength)
        return Regulariser((term,), strength, sigma, tuning={"half-quadratic": schedule})
