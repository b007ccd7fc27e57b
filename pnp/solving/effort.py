"""How much work a picture is worth. Under an equivariant prior it settles long before the
objective does, and the more pixels a sweep costs, the more it must change them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pnp.model.problem import InverseProblem
from pnp.priors.base import Regulariser
from pnp.solving.settings import SolverSettings

_TOLERANCES = {"quick": 0.02, "normal": 1e-4}
_QUICK, _LARGE, _USUAL = (7, 4), (8, 6, 3.4), (9, 6, 4, 2.6)  # of σ
_FILLING = (8, 6.6, 5.4, 4.4, 3.6, 3, 2.4, 2)
_FIRST_SIGMA, _LAST, _CALLS = 0.2, 1.5, 12  # for a caller's operator: of the contrast, and of σ
_FITTING = (10, 1)
_ANCHOR, _FIRM_ANCHOR = 0.12, 0.6
_SETTLED = {False: 0.6, True: 1.0}  # of σ
_COSTLY = 1_500_000  # pixels


@dataclass(frozen=True)
class Effort:
    """The warm start denoises at the multiples of σ in `annealing`, the first `coarse` of them at
    half the size. `fitting` are its steps towards the data and the iterations in each, if not the
    usual ones. The image is then held to it with `anchor` times λ.

    The solve ends at `tol`, or when a sweep moves the picture by less than the root mean square
    `settled`. If `direct`, the last denoising step is all that is needed."""

    annealing: tuple[float, ...] = ()
    coarse: int = 0
    fitting: tuple[int, int] | None = None
    anchor: float = _ANCHOR
    tol: float | None = None
    settled: float = 0.0
    direct: bool = False


def choose_effort(
    problem: InverseProblem, prior: Regulariser, settings: SolverSettings, chosen: bool
) -> Effort:
    """`chosen`: λ is the user's, so the solve counts even where the last step would do."""
    if prior.denoise is None or prior.sigma is None or problem.impulses is not None:
        return Effort()
    alone, quick, auto = (
        problem.task == "denoise",
        settings.effort == "quick",
        settings.solver == "auto",
    )
    own = problem.degradation.optics.operator is not None
    anneals = (prior.equivariant or own) and not alone and settings.max_sweeps != 0
    anneals = anneals and problem.degradation.noise.convex and (auto or not settings.literal)
    large = problem.samples.blurred and problem.data.ndim == 4 and problem.pixels >= _COSTLY
    levels = _FILLING if problem.task == "inpaint" else _LARGE if large else _USUAL
    start = Effort((_QUICK if quick else levels) if anneals else (), int(large))
    if own and anneals:  # it may leave out any part of the image, and brings no preconditioner
        first, calls = max(_FIRST_SIGMA / prior.sigma, _LAST), _CALLS // (1 + quick)
        start = Effort(tuple(np.geomspace(first, _LAST, calls).tolist()), 0, _FITTING, _FIRM_ANCHOR)
    if not auto or settings.effort == "exact" or not (prior.equivariant or quick):
        return start
    alone = alone and not chosen
    tol = _TOLERANCES["quick" if alone else settings.effort]
    if (settings.tol, settings.max_sweeps, settings.callback) != (None, None, None):
        return replace(start, tol=tol)
    if alone:
        return replace(start, tol=tol, direct=settings.final_denoise)
    cost = 1.0 if quick else min(problem.pixels / _COSTLY, 1.0)
    return replace(start, tol=tol, settled=_SETTLED[quick] * prior.sigma * cost**1.2)
