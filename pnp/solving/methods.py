"""Which solver takes an objective, and how it is set: one function for each value of `--solver`.

Each cuts the model as its solver needs, and so raises `Lacks` where that cannot be done.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from pnp.blocks.planning import Plan
from pnp.errors import InputError
from pnp.likelihoods.poisson import Poisson
from pnp.model.problem import InverseProblem
from pnp.solvers import (
    IPMM,
    BlockPhila,
    Continuation,
    GSPnP,
    HalfQuadratic,
    IPiano,
    IRVmila,
    QuasiNewton,
    Schedule,
    Solver,
)
from pnp.solvers.roots import RootQuasiNewton
from pnp.solvers.step_rules import SplitGradient
from pnp.solving.objective import Lacks, Objective
from pnp.solving.settings import PHILA, SolverSettings
from pnp.terms import LeastSquares, Problem
from pnp.terms.wavelet import WaveletSparsity

_SHORTEST_STEP = 0.005  # of the usual one


class Method(NamedTuple):
    """A solver with its problem, its name in the report, and its defaults for stopping."""

    name: str
    problem: Any
    solver: Solver
    tol: float
    sweeps: int


class _Request(NamedTuple):
    """`step` is the user's, and `tuning` the prior's for this solver."""

    objective: Objective
    inverse: InverseProblem
    plan: Plan
    step: float | None
    tuning: dict[str, Any]

    def usual_step(self, problem: Problem) -> float:
        """One over the curvature of the problem's smooth part."""
        explicit = (
            problem.proximable is not self.objective.fit and self.objective.prior.curvature == 0
        )
        return 1 / (self.inverse.geometry.gain**2 if explicit else self.objective.prior.curvature)

    def first_step(self, problem: Problem) -> float:
        usual = self.usual_step(problem)
        if self.objective.prior.denoise and (self.step or usual) < _SHORTEST_STEP * usual:
            raise InputError(f"--step is too short to get anywhere; try about {usual:.3g}")
        return self.step or usual


def match(
    objective: Objective,
    problem: InverseProblem,
    plan: Plan,
    settings: SolverSettings,
    candidates: tuple[str, ...],
) -> Method:
    """The solver that is named or, for `auto`, the first of the `candidates` that fits."""
    for name in candidates if settings.solver == "auto" else (settings.solver,):
        tuning = dict(objective.prior.tuning.get(name, {}))
        limits: dict[str, Any] = {
            key: tuning.pop(key) for key in ("tol", "sweeps") if key in tuning
        }
        asked = {"tol": settings.tol, "sweeps": settings.max_sweeps}
        try:
            method = _SOLVERS[name](_Request(objective, problem, plan, settings.step, tuning))
        except Lacks as error:
            lack = error
            continue
        limits |= {key: value for key, value in asked.items() if value is not None}
        return method._replace(**limits)
    raise InputError(f"--solver {settings.solver} needs {lack}; drop --solver to have one chosen")


def _quasi_newton(request: _Request) -> Method:
    """The prior's curvature lies between 0 and its bound, so the solver assumes half of that."""
    problem, plan = request.objective.smooth(), request.plan
    solver = QuasiNewton(2 * request.first_step(problem), plan.history, 0 if plan.lean else 4)
    return Method("auto", problem, solver, 5e-6, 300)


def _roots(request: _Request) -> Method:
    problem, bounds = request.objective.smooth(), request.inverse.degradation.bounds
    solver = RootQuasiNewton(memory=request.plan.history, **request.tuning)
    if bounds is not None:
        near, far = (bounds.lower, bounds.upper)[:: solver.polarity]
        if math.isinf(near) or math.isfinite(far):
            raise Lacks("a bound on the background's side, and none on the other")
    return Method("roots", problem, solver, 1e-5, 300)


def _gs_pnp(request: _Request) -> Method:
    problem = request.objective.split()
    return Method("gs-pnp", problem, GSPnP(request.first_step(problem)), 4e-6, 1000)


def _ipiano(request: _Request) -> Method:
    problem = request.objective.split()
    return Method("ipiano", problem, IPiano(1 / request.first_step(problem)), 1e-5, 1000)


def _phila(number: int, request: _Request) -> Method:
    """Slow variants take small steps, and so need a tighter tolerance to get as far."""
    problem = request.objective.split() if number <= 4 else request.objective.smooth()
    metric = _photon_metric(
        request.inverse, not isinstance(request.objective.prior.terms[0], WaveletSparsity)
    )
    step = request.first_step(problem) if metric is None else request.step or 1.0
    power = request.inverse.geometry.gain**2  # the paper's constants are for ‖A‖ = 1
    limits = tuple(limit / power for limit in BlockPhila.step_range)
    scaled = {"step_range": limits, "gamma": BlockPhila.gamma * power}
    solver = BlockPhila.variant(number, step, blocks=request.plan.grid, metric=metric, **scaled)
    if not request.plan.whole and problem.proximable in request.objective.prior.terms:
        raise Lacks("a prior that it can take block by block, and this one allows one block only")
    if not solver.split:
        return Method(PHILA[number - 1], problem, solver, 8e-7, 3000)
    return Method(PHILA[number - 1], problem, solver, 1e-5 if solver.inertia else 4e-6, 1000)


def _photon_metric(problem: InverseProblem, pixelwise: bool) -> SplitGradient | None:
    """Richardson and Lucy's scaling, where the unknown is the light itself."""
    noise, samples = problem.degradation.noise, problem.samples
    if not isinstance(noise, Poisson) or samples.stabiliser is not None or not pixelwise:
        return None
    if problem.degradation.optics.operator is not None:  # which may have negative entries
        return None
    coverage = samples.masked_operator.adjoint(torch.ones_like(samples.data)).clamp_min_(0.01)
    return SplitGradient(coverage.mul_(noise.level**2 / noise.gain), noise.gain - noise.zero)


def _ir_vmila(request: _Request) -> Method:
    problem = request.objective.split(reweighting=True)
    usual, implicit = request.usual_step(problem), problem.proximable is request.objective.fit
    reach, inner, tol, sweeps = (100, 3, 1e-4, 30) if implicit else (1000, 5, 2e-4, 200)
    settings = {"inner": inner, "step_range": (usual / reach, usual * reach)} | request.tuning
    solver = IRVmila(request.first_step(problem), **settings)  # type: ignore[arg-type]
    return Method("ir-vmila", problem, solver, tol, sweeps)


def _ipmm(request: _Request) -> Method:
    settings: dict[str, Any] = request.tuning | (
        {"gamma": 1 / request.step} if request.step else {}
    )
    return Method("ipmm", request.objective.composite(), IPMM(**settings), 2e-3, 25)


def _continuation(request: _Request) -> Method:
    """It is FISTA, unless holes call for a falling weight."""
    objective, settings = request.objective, request.tuning
    if (
        not isinstance(objective.fit, LeastSquares)
        or objective.split().proximable not in objective.prior.terms
    ):
        raise Lacks("least squares without bounds")
    longest = 1 / objective.fit.operator.norm_bound(request.inverse.blank()) ** 2
    if not math.isclose(step := request.step or longest, longest, rel_tol=1e-6) and step > longest:
        raise InputError(f"--step: at most {longest:.4g} converges; or use --solver ipiano")
    schedule = Schedule("clipped", settings["first"], 0.9)
    solver = Continuation(step, objective.prior.strength, schedule, accelerated=True)
    name = "continuation" if settings["first"] > 1 else "fista"
    return Method(name, Problem(objective.fit, settings["unit"]), solver, 2e-5, 500)


def _half_quadratic(request: _Request) -> Method:
    solver = HalfQuadratic(**request.tuning)
    return Method("half-quadratic", request.objective.plugged(), solver, 0.0, solver.steps)


_SOLVERS: dict[str, Callable[[_Request], Method]] = {
    "auto": _quasi_newton,
    "roots": _roots,
    "gs-pnp": _gs_pnp,
    "ipiano": _ipiano,
    "ir-vmila": _ir_vmila,
    "ipmm": _ipmm,
    "continuation": _continuation,
    "half-quadratic": _half_quadratic,
    **{name: functools.partial(_phila, number) for number, name in enumerate(PHILA, 1)},
}
