"""The objective as data: a data term, a prior and bounds, each chosen apart from the others.

Its methods cut it into the two parts that solvers take, or say what is lacking.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

from pnp.blocks.planning import Plan
from pnp.model.problem import InverseProblem
from pnp.priors.base import Prior, Regulariser
from pnp.terms import Bounds, LeastSquares, PlugAndPlay, Problem, Proximable, Smooth, Sum, Term
from pnp.terms.bimodal import Bimodal
from pnp.terms.bounds import UNBOUNDED
from pnp.terms.boxed import Boxed
from pnp.terms.composite import Composite, Pixels
from pnp.terms.reweighted import Reweighted
from pnp.terms.robust_fit import AbsoluteFit
from pnp.terms.total_variation import TotalVariation


class Lacks(Exception):
    """What a solver needs and this objective does not offer."""


@dataclass(frozen=True)
class Objective:
    """min fit(x) + Σ prior.terms(x), for x within `bounds`."""

    fit: Term
    prior: Regulariser
    bounds: Bounds

    @classmethod
    def of(cls, problem: InverseProblem, prior: Prior, plan: Plan) -> Objective:
        """The bounds are as asked, or else what the data imply: no fewer than no photons."""
        regulariser, own = prior.regularise(problem, plan), problem.degradation
        bounds = own.bounds or regulariser.bounds
        if own.bounds is None and own.noise.black is not None and problem.samples.blurred:
            bounds = Bounds(own.units.level_of(own.units.low + own.units.span * own.noise.black))
        return cls(prior.data_term(problem, plan), regulariser, bounds)

    def plus(self, term: Term) -> Objective:
        prior = dataclasses.replace(self.prior, terms=(*self.prior.terms, term))
        return dataclasses.replace(self, prior=prior)

    def smooth(self) -> Problem:
        """With nothing but the bounds, or a least-squares term, outside the smooth part."""
        for term, part in ((self.fit, "data term"), *((t, "prior") for t in self.prior.terms)):
            if not isinstance(term, Smooth):
                raise Lacks(f"a gradient of every term, and this {part} has none")
        return self.split()

    def split(self, reweighting: bool = False) -> Problem:
        """A smooth part, and one with a prox. The data term is the second if nothing else is."""
        if self.prior.unknowns is not None:
            raise Lacks("a prior on the pixels, and this one is on low-rank factors")
        if any(isinstance(term, PlugAndPlay) for term in self.prior.terms):
            raise Lacks("a prior with a value, and a plain denoiser has none")
        terms = [*self.prior.terms, self.fit]
        rough = [term for term in terms if not isinstance(term, Smooth)]
        implicit = LeastSquares | Reweighted if reweighting else LeastSquares
        if not rough and self.bounds == UNBOUNDED and isinstance(self.fit, implicit):
            rough = [self.fit]
        if len(rough) > 1 or not all(isinstance(term, Proximable) for term in rough):
            raise Lacks("a gradient or a prox of the data term, and this one has neither")
        if rough and isinstance(rough[0], Reweighted) and not reweighting:
            raise Lacks("a prox of the prior, and this one is not convex and has none")
        smooth = [term for term in terms if not any(term is other for other in rough)]
        proximable = self._bounded(rough[0]) if rough else self.bounds
        return Problem(smooth[0] if len(smooth) == 1 else Sum(*smooth), proximable)  # type: ignore[arg-type]

    def composite(self) -> Composite:
        fit, (variation, *others) = self.fit, self.prior.terms
        if not isinstance(fit, AbsoluteFit):
            raise Lacks("a penalty on the absolute residual, as --prior tv has for impulses")
        if others or not isinstance(variation, TotalVariation):
            raise Lacks("total variation as the prior")
        unknowns = self.prior.unknowns or Pixels(self.bounds)
        return Composite(fit.operator, fit.data, fit.penalty, variation, unknowns)

    def plugged(self) -> Problem:
        """With a denoiser in the place of the prior's prox."""
        if not (isinstance(self.fit, Smooth) and isinstance(self.prior.terms[0], PlugAndPlay)):
            raise Lacks("a plain denoiser as the prior; give one as `denoiser`")
        return Problem(self.fit, dataclasses.replace(self.prior.terms[0], bounds=self.bounds))

    def _bounded(self, term: Term) -> Term:
        if self.bounds == UNBOUNDED:
            return term
        if isinstance(term, TotalVariation):
            return dataclasses.replace(term, bounds=self.bounds)
        return term.within(self.bounds) if isinstance(term, Bimodal) else Boxed(term, self.bounds)  # type: ignore[arg-type]
