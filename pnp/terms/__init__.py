"""What objectives are made of: data terms and priors."""

from pnp.terms.base import Estimate, Point, Problem, Proximable, Smooth, Sum, Term, Zero
from pnp.terms.bounds import Bounds
from pnp.terms.differentiable import Differentiable
from pnp.terms.gradient_step import GradientStepPrior
from pnp.terms.l1 import L1
from pnp.terms.least_squares import LeastSquares
from pnp.terms.plug_and_play import PlugAndPlay
from pnp.terms.wavelet import WaveletSparsity

__all__ = [
    "L1",
    "Bounds",
    "Differentiable",
    "Estimate",
    "GradientStepPrior",
    "LeastSquares",
    "PlugAndPlay",
    "Point",
    "Problem",
    "Proximable",
    "Smooth",
    "Sum",
    "Term",
    "WaveletSparsity",
    "Zero",
]
