"""What objectives are made of: data terms and priors."""

from pnp.terms.base import Estimate, Point, Problem, Proximable, Smooth, Term
from pnp.terms.gradient_step import GradientStepPrior
from pnp.terms.least_squares import LeastSquares
from pnp.terms.simple import Differentiable, Sum, Zero

__all__ = [
    "Differentiable",
    "Estimate",
    "GradientStepPrior",
    "LeastSquares",
    "Point",
    "Problem",
    "Proximable",
    "Smooth",
    "Sum",
    "Term",
    "Zero",
]
