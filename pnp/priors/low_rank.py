"""`--prior lowrank`: ν·TV(UVᵀ) + λ·(‖U‖₂,₁ + ‖V‖₂,₁), beside the absolute residual."""

from __future__ import annotations

import math

from pnp.blocks.planning import Plan
from pnp.model.problem import InverseProblem
from pnp.priors.base import Prior, Regulariser
from pnp.terms import Term
from pnp.terms.factors import Factors, tile_for, tile_samples
from pnp.terms.penalties import Absolute
from pnp.terms.robust_fit import AbsoluteFit
from pnp.terms.total_variation import TotalVariation


class LowRank(Prior):
    name, absolute, local, textured = "lowrank", True, False, True

    def solvers(self, impulses: bool, blurred: bool) -> tuple[str, ...]:
        return ("ipmm",)

    def regularise(self, problem: InverseProblem, plan: Plan) -> Regulariser:
        """λ grows with the matrix's side as the singular values of noise do."""
        noise, strays = problem.level, 0.0
        if problem.impulses is not None:
            noise, strays = problem.impulses.noise, problem.impulses.suspects
        shape = tuple(problem.blank().shape)
        tile = tile_for(problem.samples.missing)
        side, share = (
            math.sqrt(tile_samples(shape, tile)),
            problem.passband**0.65 if problem.samples.blurred else 1.0,
        )
        strength = self.strength(problem) or 0.05 * side**0.75 * (1 + 30 * noise) * share
        weight = min(0.06 + 4 * noise + 2 * strays, 0.6) * share
        variation = TotalVariation(weight, False, problem.periodic)
        tuning = {"ipmm": {"gamma": side / 50, "alpha": 2.0, "balance": 0.1, "tol": 3e-4}}
        return Regulariser(
            (variation,), strength, unknowns=Factors(shape, strength, tile), tuning=tuning
        )

    def data_term(self, problem: InverseProblem, plan: Plan) -> Term:
        if problem.impulses is not None:
            return AbsoluteFit(*problem.between_impulses(), Absolute())
        squares = problem.samples.least_squares()
        return AbsoluteFit(squares.operator, squares.data, Absolute())
