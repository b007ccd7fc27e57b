"""`--strength auto`: lower λ along one continuation run until the residual is as small as noise.

The discrepancy is ‖Aᵀ(Ax − b)‖ over ‖Aᵀn‖, for noise n of the problem's level ν. Aᵀ leaves out the
frequencies that no λ can fit, so an error in ν moves λ little. The best image fits some of the
noise, so the target is below 1: t/√(1 + t²), with t = c·(ν/0.03)^0.65·√κ and one c for each prior.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import torch

from pnp.blocks.planning import Plan
from pnp.errors import InputError, notes
from pnp.model.problem import InverseProblem
from pnp.priors.base import Prior
from pnp.runtime.devices import dot
from pnp.solvers import solve
from pnp.solving.settings import SolverSettings
from pnp.solving.solve import Solve

_OCTAVES = [half / 2 for half in range(4, -5, -1)]  # the stages, about the default λ
_LEAST_PASSBAND = 0.01


class _Calibration(NamedTuple):
    """c, each stage's share of the method's sweeps, and the tasks whose residual tells λ."""

    factor: float
    share: float
    kinds: tuple[str, ...]


_CALIBRATIONS = {
    "gs": _Calibration(0.68, 0.01, ("deblur", "enlarge")),
    "wavelet": _Calibration(1.5, 0.04, ("deblur", "denoise")),
    "foe": _Calibration(1.35, 0.04, ("deblur", "denoise")),
    "tv": _Calibration(1.2, 0.04, ("deblur", "denoise")),
}


def search_strength(
    problem: InverseProblem, prior: Prior, plan: Plan, settings: SolverSettings
) -> float:
    """λ, within a factor of 4 of the prior's default."""
    if prior.name not in _CALIBRATIONS or problem.impulses is not None:
        raise InputError(
            f"--strength auto needs noise without impulses and one of the priors "
            f"{', '.join(_CALIBRATIONS)}; give a number, or drop --strength"
        )
    factor, share, kinds = _CALIBRATIONS[prior.name]
    default = prior.regularise(problem, plan).strength
    shown = problem.degradation.units.span ** (2 - prior.degree)
    if problem.task not in kinds:
        notes.info(
            "strength: keeping the default of %.4g; no search works to %s with --prior %s",
            *(default * shown, problem.task, prior.name),
        )
        return default
    t = factor * (problem.level / 0.03) ** 0.65 * math.sqrt(max(problem.passband, _LEAST_PASSBAND))
    target = t / math.hypot(1, t) * _noise_size(problem)
    x, before, unlimited = None, None, dataclasses.replace(settings, tol=None, max_sweeps=None)
    for octave in _OCTAVES:
        work = Solve(problem, prior.with_strength(default * 2**octave), plan, unlimited)
        method = work.method
        sweeps = math.ceil(share * method.sweeps) * (2 if x is None else 1)
        x = prior.start(problem, work.objective.prior) if x is None else x
        result = solve(method.problem, method.solver, x, max_sweeps=sweeps, tol=10 * method.tol)
        if result.stop_reason == "interrupted":
            raise KeyboardInterrupt
        if result.stop_reason == "failed":
            notes.warning(
                "strength: the search failed; keeping the default of %.4g", default * shown
            )
            return default
        x = result.x
        discrepancy = _size(problem.data_term().evaluate(x).gradient())
        if discrepancy <= target:
            if before is not None:
                octave += (before[0] - octave) * (target - discrepancy) / (before[1] - discrepancy)
            break
        before = octave, discrepancy
    end = ", the end of the search" if octave in (_OCTAVES[0], _OCTAVES[-1]) else ""
    notes.info(
        "strength: chose %.4g, %.2f times the default%s",
        default * 2**octave * shown,
        2**octave,
        end,
    )
    return default * 2**octave


def _noise_size(problem: InverseProblem) -> float:
    """‖Aᵀn‖, from one draw."""
    noise = torch.randn(problem.data.shape, generator=torch.Generator().manual_seed(0))
    return (
        problem.level
        * problem.geometry.gain
        * _size(problem.samples.masked_operator.adjoint(noise.to(problem.data)))
    )


def _size(x: torch.Tensor) -> float:
    return dot(x, x).sqrt().item()
