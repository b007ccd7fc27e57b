"""The IR-VMILA paper's two tables: a page out of focus, and dense molecules."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from pnp.errors import notes
from pnp.experiments import samples
from pnp.experiments.common import Request, hardware
from pnp.experiments.trials import convergence, gallery, timed
from pnp.io.images.stacks import Stack
from pnp.io.positions import read_positions
from pnp.io.tables import Table
from pnp.localisation.localiser import Localiser
from pnp.localisation.options import LocalizeOptions
from pnp.localisation.scoring import scores
from pnp.operators import Blur
from pnp.optics import load_kernel
from pnp.restoration.arrays import degrade, restore
from pnp.solvers import GSPnP, Solver
from pnp.solvers.ir_vmila import IRVmila
from pnp.solvers.step_rules import split_gradient
from pnp.solving.quality import psnr
from pnp.terms import Differentiable, LeastSquares, Problem, Sum
from pnp.terms.bimodal import Bimodal
from pnp.terms.bounds import Bounds
from pnp.terms.reweighted import WeightedL1
from pnp.terms.total_variation import SmoothedVariation

_CONSTANT = "IR-VMILA step 1"


def run(request: Request) -> Iterator[Table]:
    preset = request.preset()
    yield from _text(request, preset["text"])
    yield _molecules(request, preset["molecules"])


def _text(request: Request, preset: dict[str, Any]) -> Iterator[Table]:
    clean = samples.page(preset["words"], preset["shape"], preset["size"]).to(request.device)
    model = {"kernel": preset["kernel"], "noise": preset["noise"], "boundary": "periodic"}
    data = degrade(clean, **model)
    start, results = data.clamp(0, 1), {}
    for name, (problem, solver) in _text_solvers(preset, data).items():
        results[name] = timed(problem, solver, start, preset["sweeps"], preset["tol"])
    goal, rows = results[_CONSTANT].history[-1]["objective"], []
    for name, result in results.items():
        reached = next((r["seconds"] for r in result.history if r["objective"] <= goal), None)
        ours = [result.seconds, psnr(result.x[0], clean[0]), len(result.history)]
        both = itertools.chain(*zip(ours, preset["paper"][name], strict=True))
        rows.append([name, f"{result.history[-1]['objective']:.4f}", reached, *both])
    columns = ["solver", "objective", "seconds to step 1's objective"]
    for name in ("seconds", "PSNR", "iterations"):
        columns += [name, f"paper's {name}"]
    title = f"Text, on a page of our own and not the paper's image ({hardware(request.device)})"
    yield Table("text", title, columns, rows)
    curves = {name: result.history for name, result in results.items()}
    convergence(request.output / "text-objective.png", {"text": curves})

    model["device"] = str(request.device)
    thorough = {"prior": "tv", "tol": 0, "max_sweeps": preset["tv_sweeps"]}
    candidates = [
        restore(data, strength=strength, isotropic=isotropic, **thorough, **model).image
        for strength, isotropic in itertools.product(preset["tv_strengths"], (True, False))
    ]
    images = {
        "observed": data,
        "best TV": max(candidates, key=lambda x: psnr(x[0], clean[0])),
        "the paper's weights": results["IR-VMILA BB"].x,
        "--prior text": restore(data, prior="text", **model).image,
    }
    gallery(request.output / "text.png", clean, images)
    rows = [[name, psnr(image[0], clean[0])] for name, image in images.items()]
    yield Table("text-priors", "Priors on that page", ["result", "PSNR"], rows)


def _text_solvers(preset: dict[str, Any], data: Tensor) -> dict[str, tuple[Problem, Solver]]:
    """The baselines put the bimodal penalty into the smooth term, and so need no reweighting."""
    fit, eta = (
        LeastSquares(Blur(load_kernel(preset["kernel"]), data.shape), data),
        preset["bimodal"],
    )
    variation = SmoothedVariation(preset["variation"], preset["smoothing"], periodic=True)
    reweighted = Problem(Sum(fit, variation), Bimodal(eta))
    two_tones = Differentiable(lambda x: eta * (x * (1 - x)).sum())
    projected = Problem(Sum(fit, variation, two_tones), WeightedL1(0.0, Bounds(0.0, 1.0)))
    safe = 1 / (fit.operator.norm_bound(data) ** 2 + variation.lipschitz)
    return {
        "IR-VMILA BB": (reweighted, IRVmila()),
        "IR-VMILA BBS": (reweighted, IRVmila(metric=split_gradient(fit))),
        _CONSTANT: (reweighted, IRVmila(barzilai_borwein=False)),
        "IR-VMILA step 1/L": (reweighted, IRVmila(safe, barzilai_borwein=False)),
        "ISTA": (projected, IRVmila(safe, inner=1, barzilai_borwein=False)),
        "ISTA backtracking": (projected, GSPnP(100 * safe)),
        "VMILAn": (projected, IRVmila(inner=1)),
    }


def _molecules(request: Request, preset: dict[str, Any]) -> Table:
    options = LocalizeOptions(**preset["options"], device=str(request.device))
    frames, true, source = _frames(request, preset, options)
    localiser, steps = Localiser(options, frames.shape), preset["steps"]
    problem, start, noise = localiser.problem(frames)
    scaled, operator = localiser.solver(problem), localiser.operator
    majorising = operator.adjoint(operator.apply(start + 1)) * localiser.step
    solvers: dict[str, tuple[Solver, int]] = {
        "IR-VMILA BBS (pnp localize)": (scaled, scaled.inner),
        "IR-VMILA BB": (dataclasses.replace(scaled, inner=3, metric=None), 3),
        "ISTA backtracking": (GSPnP(10 * localiser.step), 1),
        "C2FB": (IRVmila(localiser.step, 50, 1e-7, False, metric=lambda x, g: majorising), 50),
    }
    rows = []
    for name, (solver, inner) in solvers.items():
        result = timed(problem, solver, start, steps // inner)
        ours = scores(localiser.molecules(result.x, noise), true, options.fine_size)
        both = itertools.chain(*zip(ours, preset["paper"].get(name, [None] * 3), strict=True))
        rows.append([name, result.history[-1]["objective"], result.seconds, *both])
    columns = ["solver", "objective", "seconds"]
    for name in ("J0", "J2", "J4"):
        columns += [name, f"paper's {name}"]
    title = f"Molecules after {steps} steps, in {source}; the paper has ISBI 2013's 361 frames"
    return Table("molecules", title, columns, rows)


def _frames(
    request: Request, preset: dict[str, Any], options: LocalizeOptions
) -> tuple[np.ndarray, np.ndarray, str]:
    """The frames, their true positions with frames counted from 1, and where they are from."""
    first, last = preset["frames"]
    for path in sorted(request.data.rglob("frames.tif")) if request.data else ():
        true = read_positions(path.with_name("positions.csv"))
        frames = next(Stack(path).batches(last))[-(last - first + 1) :]
        last = min(last, Stack(path).shape[0])
        first = last - len(frames) + 1
        true = true[(true[:, 0] >= first) & (true[:, 0] <= last)] - (first - 1, 0, 0)
        return frames, true, f"frames {first} to {last} of {path.name}"
    notes.warning("--data holds no frames.tif with its positions.csv, so frames are simulated")
    count = last - first + 1
    simulated = samples.blinking(count, preset["side"], options.psf_sigma, options.pixel_size)
    return *simulated, f"{count} simulated frames"
