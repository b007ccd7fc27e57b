"""`--prior foe`: a field of experts."""

from __future__ import annotations

import torch
from torch import Tensor

from pnp.blocks.planning import Plan
from pnp.io.settings import path
from pnp.model.holes import fill_holes
from pnp.model.problem import InverseProblem
from pnp.networks.experts import experts_card, load_experts
from pnp.priors.base import Prior, PriorSettings, Regulariser
from pnp.priors.rules import chosen_weights
from pnp.priors.total_variation import first_guess
from pnp.terms import L1, Term
from pnp.terms.experts import FieldOfExperts

_CURVATURE = 40.0  # a first guess at L/λ


class Experts(Prior):
    name, degree, curved, images = "foe", 2, True, 4.0
    flags = ("weights", "sigma")

    def __init__(self, settings: PriorSettings, device: torch.device) -> None:
        super().__init__(settings, device)
        tensors = load_experts(None if settings.weights is None else path(settings.weights))
        self._filters, self._weights = (tensor.to(device) for tensor in tensors)
        self._card = experts_card()

    def solvers(self, impulses: bool, blurred: bool) -> tuple[str, ...]:
        return ("ipiano",) if impulses and not blurred else ("auto",)

    def regularise(self, problem: InverseProblem, plan: Plan) -> Regulariser:
        if _takes_l1(problem):
            rule = self._card["impulse"]
            strength, sigma = (
                self.strength(problem) or rule["strength"],
                self.sigma(problem) or rule["sigma"],
            )
        else:
            strength, sigma = chosen_weights(self, self._card["defaults"], problem)
        term = FieldOfExperts(self._filters, self._weights, sigma, strength)
        tuning: dict[str, dict[str, float]] = {"ipiano": {"sweeps": 500}, "auto": {"tol": 1e-5}}
        return Regulariser((term,), strength, sigma, _CURVATURE * strength, tuning=tuning)

    def data_term(self, problem: InverseProblem, plan: Plan) -> Term:
        if not _takes_l1(problem):
            return super().data_term(problem, plan)
        return L1(1.0 if (weights := problem.samples.weights()) is None else weights, problem.data)

    def start(self, problem: InverseProblem, regulariser: Regulariser) -> Tensor:
        if not _takes_l1(problem):
            return first_guess(problem)
        spared = (problem.data > 0) & (problem.data < 1)
        return (
            fill_holes(problem.data, spared.to(problem.data)) if spared.any() else problem.guess()
        )


def _takes_l1(problem: InverseProblem) -> bool:
    """Impulses in a sharp image take the ℓ1 model of Ochs, Chen, Brox and Pock."""
    return problem.impulses is not None and not problem.samples.blurred
