"""`--prior text`: λ·TV_δ(x) + η·Σ(x − dark)(light − x), with x between the two.

The model of Bonettini, Pezzi, Prato and Rebegoldi, with the page's own level in place of white.
"""

from __future__ import annotations

from torch import Tensor

from pnp.blocks.planning import Plan
from pnp.errors import notes
from pnp.model.problem import InverseProblem
from pnp.priors.base import Prior, Regulariser
from pnp.priors.paper import page_levels
from pnp.priors.total_variation import default_strength, first_guess
from pnp.terms.bimodal import Bimodal
from pnp.terms.total_variation import SmoothedVariation

_SMOOTHING = 0.09


class Text(Prior):
    name, absolute = "text", True

    def solvers(self, impulses: bool, blurred: bool) -> tuple[str, ...]:
        return ("ir-vmila",)

    def regularise(self, problem: InverseProblem, plan: Plan) -> Regulariser:
        data, geometry = problem.filled(), problem.geometry
        levels = page_levels(data, problem.level, geometry.frame, geometry.shape)
        if levels is None:
            notes.info("text: no bare paper was found, so this is little more than --prior tv")
            strength = self.strength(problem) or default_strength(problem)
            two_tones = Bimodal(problem.level**2 / 4)
        else:
            strength = self.strength(problem) or problem.level**2
            two_tones = Bimodal(3 * strength, *levels)
        variation = SmoothedVariation(strength, _SMOOTHING, problem.periodic)
        tuning = {"ir-vmila": {"tol": 1e-5, "sweeps": 60, "inner": 25, "step_range": (1e-5, 1e5)}}
        return Regulariser((variation, two_tones), strength, tuning=tuning)

    def start(self, problem: InverseProblem, regulariser: Regulariser) -> Tensor:
        return first_guess(problem)
