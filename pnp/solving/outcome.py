"""What a finished solve gives: the image, and its report."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from pnp.errors import notes
from pnp.estimation.samples import some_values
from pnp.model.problem import InverseProblem
from pnp.model.quantised import within_steps
from pnp.model.stated import Stated
from pnp.runtime.memory import peak_bytes
from pnp.solving.faint import without_doubtful_detail
from pnp.solving.flux import lost_light
from pnp.solving.quality import scores
from pnp.solving.settings import PHILA
from pnp.solving.solve import Solve

UNFINISHED = ("interrupted", "failed")
_WORST_LAST = ("converged", "completed", "max_sweeps", "stopped", "stalled", *UNFINISHED)
_CLEAN = 0.006  # of the contrast: less noise than this is not worth changing a known pixel for
_WORTHWHILE = 0.1  # of the noise's power; half of it is 0.2 dB
_POOR, _LOOSE = 1.6, 0.35  # of the fit
_VISIBLE = 0.01  # of the contrast: a smaller residual harms no picture
_STRAYS = 0.005  # the share of the residual that does not count

Report = dict[str, Any]


@dataclass(frozen=True)
class Result:
    """A restored B×C×(Z×)H×W image on the unit scale, and its report."""

    image: Tensor
    report: Report


def conclude(solve: Solve, stated: Stated, reference: Tensor | None) -> Result:
    """λ and σ are reported on the unit scale, as the flags take them."""
    problem, prior, result = solve.problem, solve.objective.prior, solve.result
    assert result is not None
    fit = None if result.stop_reason in UNFINISHED else _checked_fit(solve, stated)
    image, span, asked = _image(solve, stated), problem.degradation.units.span, solve.prior.settings
    report = {
        "stop_reason": result.stop_reason,
        "task": problem.task,
        **problem.degradation.facts,
        "fit": fit,
        "prior": solve.prior.name,
        "solver": solve.method.name,
        "effort": solve.settings.effort,
        "tol": solve.method.tol,
        "stop_rule": "one step"
        if solve.effort.direct
        else "picture"
        if result.settled
        else "objective",
        "guarantee": _guarantee(solve),
        "strength": asked.strength or prior.strength * span ** (2 - solve.prior.degree),
        "sigma": asked.sigma or (prior.sigma and prior.sigma * span),
        "halo": 0,
        **prior.facts,
        "blocks": math.prod(solve.plan.grid),
        "grid": list(solve.plan.grid),
        "device": str(image.device),
        "peak_memory_bytes": peak_bytes(image.device),
        "seconds": solve.seconds,
        "stationarity": result.stationarity,
        "initial_objective": result.initial_objective,
    }
    return Result(image, report | scores(image, reference) | {"history": result.history})


def badness(report: Report) -> int:
    """Orders reports by how they ended."""
    return _WORST_LAST.index(report["stop_reason"])


def joined(parts: list[Report], key: str) -> Report:
    """The first part's report, with the worst ending, the whole time and the mean scores, and all
    under `key`."""
    scored = [name for name in ("psnr", "ssim") if all(p.get(name) is not None for p in parts)]
    return parts[0] | {
        **{name: sum(part[name] for part in parts) / len(parts) for name in scored},
        "stop_reason": max(parts, key=badness)["stop_reason"],
        "seconds": sum(part["seconds"] for part in parts),
        "peak_memory_bytes": parts[-1]["peak_memory_bytes"],
        key: parts,
    }


def _image(solve: Solve, stated: Stated) -> Tensor:
    problem, amount, x = solve.problem, solve.settings.amount, solve.take()
    own, frame, missing = problem.degradation, problem.geometry.frame, problem.samples.missing
    if amount > 1 and problem.samples.blurred:
        x = x.lerp(problem.interpolated(problem.geometry.operator.apply(x)), 1 - amount)
    ours = solve.effort.direct and amount <= 1 and stated.noise is None
    share = _worthwhile(x, problem) if ours and not solve.prior.settings.sigma else 1.0
    if ours and problem.steps is not None:
        x = within_steps(x, problem.data, problem.steps)
    keeps_flux = own.keeps_flux and solve.settings.final_denoise
    if keeps_flux and not problem.samples.blurred and stated.noise is None:
        x = without_doubtful_detail(problem, x)
    lost, x = lost_light(problem, x) if keeps_flux else None, frame.of(x)
    x = x if lost is None else solve.objective.bounds.project_(lost.add_(x))
    if problem.task == "inpaint" and stated.noise is None and problem.level < _CLEAN:
        share = 0.0
    if share < 1:
        x = (problem.data if missing is None else x.where(missing, problem.data)).lerp(x, share)
    image = own.units.outwards(x)
    if (overlaid := own.validity.overlaid) is not None and problem.overlay is not None:
        image[overlaid.expand_as(image)] = problem.overlay
    if stated.bounds is not None:
        image.clamp_(*map(own.units.levels.to_unit, stated.bounds))
    return image


def _worthwhile(x: Tensor, problem: InverseProblem) -> float:
    """The share of the step to x that is taken. A good denoiser lowers the squared error by the
    square of its step. Where that promises next to nothing, a misreading would cost more."""
    step, noise = x - problem.data, problem.spread(x).expand_as(x)
    if (missing := problem.samples.missing) is not None:
        step, noise = step.masked_fill_(missing, 0), noise.masked_fill(missing, 0)
    promised = float(step.norm() / noise.norm()) ** 2
    return min(max(2 * promised / _WORTHWHILE - 1, 0.0), 1.0)


def _checked_fit(solve: Solve, stated: Stated) -> float:
    """The root mean square of the residual over the noise's, with a warning if it is far from 1."""
    problem, result, asked = solve.problem, solve.result, solve.prior.settings
    assert solve.x is not None and result is not None
    residual = problem.residual(solve.x, solve.prior.beyond(problem))
    sizes = some_values(residual, problem.samples.missing).ravel() ** 2
    sizes.sort()
    fit = math.sqrt(sizes[: math.ceil((1 - _STRAYS) * len(sizes))].mean())
    if result.stop_reason == "stalled":
        notes.warning(
            "the solver stalled before it converged; drop --step, or try another --solver"
        )
    ended = result.stop_reason in ("converged", "completed") and problem.impulses is None
    if not ended or fit * problem.level <= _VISIBLE:
        return fit
    if fit > _POOR:
        given = {
            "strength": asked.strength,
            "sigma": asked.sigma,
            "bounds": stated.bounds,
            "noise": stated.noise,
        }
        names = [f"--{name}" for name, value in given.items() if value is not None]
        flags = " and ".join(["`start`"] * (not problem.geometry.operator.linear) + names)
        notes.warning(
            "the result differs from the data by %.1f times the noise, so %s does not suit this "
            "image; check %s",
            fit,
            "the noise or the prior"
            if problem.degradation.optics.psf is None
            else "the kernel or the noise",
            flags or "--kernel, or try another --noise-model",
        )
    elif fit < _LOOSE and stated.noise is not None:
        notes.warning(
            "the image has much less noise than --noise says, so detail is lost; lower or drop it"
        )
    return fit


def _guarantee(solve: Solve) -> str:
    name = solve.method.name
    if solve.effort.direct:
        return "none is needed: the result is one denoising step"
    if name == "half-quadratic":
        return "none: no guarantee applies to a denoiser without a potential"
    if name in ("fista", "continuation"):
        return "the objective is convex, and restarts guard the accelerated steps"
    falling = "the objective"
    if name == "ipiano" or getattr(solve.method.solver, "inertia", False):
        falling += " plus a multiple of the last move's square"
    rough = name in PHILA and not solve.plan.whole and solve.plan.halo is not None
    return "with --halo exact, " * rough + f"{falling} never rises, and limit points are stationary"
