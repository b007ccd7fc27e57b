"""Section 5 of the iPiano paper: a two-variable example, denoising and compression."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.optimize
import torch
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor

from pnp.compression.codec import decode, encode
from pnp.compression.options import CompressOptions
from pnp.experiments.cases import Case
from pnp.experiments.common import Request, find, grey_image
from pnp.io.figures import figure
from pnp.io.tables import Table
from pnp.solvers import Result, solve
from pnp.solvers.ipiano import IPiano
from pnp.solving.quality import psnr
from pnp.terms import Differentiable, Problem
from pnp.terms.l1 import L1

_MU = 100.0
_TOL = 1e-13
_SHOWN = 0.8  # the inertia of the pictures and the rates
_TV_WEIGHTS = np.geomspace(0.03, 0.6, 21)


def run(request: Request) -> Iterator[Table]:
    preset = request.preset()
    yield _escapes(request, preset["example"])
    yield from _denoising(request, preset["denoising"])
    yield _compression(request, preset["compression"])


def example() -> Problem:
    """The paper's (27). Each variable has a local minimum at 0 and the global one near 0.99."""
    return Problem(Differentiable(lambda x: torch.log1p(_MU * (x - 1) ** 2).sum() / 2), L1(1.0))


def example_path(start: list[float], inertia: float, sweeps: int) -> Tensor:
    states = IPiano(_MU, inertia, "constant").iterate(example(), torch.tensor(start).double())
    return torch.stack([state.x for state in itertools.islice(states, sweeps + 1)])


def _escapes(request: Request, preset: dict[str, Any]) -> Table:
    problem, rows = example(), []
    grid = np.linspace(-2.2, 3.2, 200)
    line = np.array([problem.value(torch.tensor([t])).item() for t in grid])
    with figure(request.output / "example.png", 9, 4.4) as drawing:
        for axes, inertia in zip(drawing.subplots(1, 2), (0.0, 0.75), strict=True):
            axes.contour(grid, grid, line[:, None] + line, 30, linewidths=0.5)
            axes.set(title=f"β = {inertia:g}", aspect="equal")
            for start in preset["starts"]:
                path = example_path(start, inertia, preset["sweeps"])
                axes.plot(*path.numpy().T, ".-", markersize=3)
                axes.plot(*path[-1].tolist(), "kD")
                end = "({:.2f}, {:.2f})".format(*(path[-1] + 0))
                rows.append([inertia, str(tuple(start)), end, problem.value(path[-1]).item()])
    title = "Figure 2. The paper: the global minimum from 1 of 4 starts at β = 0, from all at 0.75"
    return Table("example", title, ["β", "start", "end", "h"], rows)


def _compression(request: Request, preset: dict[str, Any]) -> Table:
    rows, pictures = [], []
    found = [name for name in preset["images"] if find(request, name) is not None]
    for wanted in found or list(preset["images"])[:1]:
        strength, *published = preset["images"][wanted]
        name, clean = grey_image(request, wanted, preset["size"])
        image = clean[0].cpu().numpy()
        compressed, report = encode(
            image, CompressOptions(strength=strength, max_sweeps=preset["sweeps"])
        )
        figures = (report[key] for key in ("mse_relaxed", "mse_unquantised", "bytes"))
        rows.append([name, "ours", strength, report["energy"], 100 * report["density"], *figures])
        rows.append([wanted, "paper", strength, *published, None])
        white = np.ones(compressed.shape)
        white.flat[compressed.positions] = 0
        pictures.append((image[0], white, decode(compressed)[0]))
    with figure(request.output / "compression.png", 9, 3 * len(pictures)) as drawing:
        panels = drawing.subplots(len(pictures), 3, squeeze=False)
        for axes, picture in zip(panels.flat, itertools.chain(*pictures), strict=True):
            axes.imshow(picture, cmap="gray", vmin=0, vmax=1)
            axes.set_axis_off()
    columns = ["image", "source", "λ", "energy", "density (%)", "MSE", "with GVO", "bytes"]
    title = "Table 3: diffusion compression at {size}×{size}, {sweeps} iterations".format(**preset)
    return Table("compression", title, columns, rows)


def _denoising(request: Request, preset: dict[str, Any]) -> Iterator[Table]:
    """Tables 1 and 2: iterations against inertia, with a field of experts."""
    name, clean = grey_image(request, preset["image"], preset["size"])
    clean, scores, panels = clean[0].cpu().double(), [], []
    for model, entry in preset["models"].items():
        case = Case.of(clean[None], noise=entry["noise"], noise_model=model, prior="foe")
        noisy, problem = case.problem.data[0], case.solve.method.problem
        start, sweeps = case.start, preset["sweeps"]
        runs = {
            inertia: solve(problem, IPiano(inertia=inertia), start, max_sweeps=sweeps, tol=_TOL)
            for inertia in preset["inertias"]
        }
        curves = {f"β = {b:g}": [r["objective"] for r in run.history] for b, run in runs.items()}
        curves["L-BFGS"] = _quasi_newton(problem, start, sweeps)
        yield _iterations(model, name, curves, entry, preset["tolerances"])
        smoothed = (denoise_tv_chambolle(noisy[0].numpy(), weight) for weight in _TV_WEIGHTS)
        best = max(psnr(torch.from_numpy(image)[None], clean) for image in smoothed)
        scores.append([model, psnr(noisy, clean), best, psnr(runs[_SHOWN].x[0], clean)])
        panels.append((noisy[0], runs[_SHOWN]))
    _plot(request, clean[0], panels)
    columns = ["noise", "input", "best TV-ℓ2", "field of experts"]
    yield Table("quality", f"PSNR on {name}, in dB", columns, scores)


def _iterations(
    model: str,
    name: str,
    curves: dict[str, list[float]],
    entry: dict[str, Any],
    tolerances: list[float],
) -> Table:
    """The runs may end in different local minima, so each is measured against its own limit."""
    energies = [np.array(curve) / entry["unit"] for curve in curves.values()]
    rows: list[list[object]] = [
        [f"{tol:g}", *(int(np.argmax(h - h.min() <= tol)) + 1 for h in energies)]
        for tol in tolerances
    ]
    rows.append(["limit", *(float(h.min()) for h in energies)])
    for tol, counts in entry["paper"].items():
        rows.append([f"paper, {tol}", *(counts[label.removeprefix("β = ")] for label in curves)])
    title = f"Iterations until the energy is within tol of its limit: {model} noise on {name}"
    return Table(f"iterations-{model}", title, ["tol", *curves], rows)


def _quasi_newton(problem: Problem, start: Tensor, sweeps: int) -> list[float]:
    """SciPy's L-BFGS-B. For the ℓ1 term, x − b is split into its positive and negative parts."""
    fit, values = problem.proximable, []

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        if not isinstance(fit, L1):
            point = problem.evaluate(torch.from_numpy(flat).view(start.shape))
            return point.value.item(), point.gradient().numpy().ravel()
        above, below = torch.from_numpy(flat).view(2, *start.shape)
        prior = problem.smooth.evaluate(above - below + fit.centre)
        slope = prior.gradient().numpy().ravel()
        return prior.value.item() + flat.sum(), np.concatenate([1 + slope, 1 - slope])

    def record(intermediate_result: Any) -> None:
        values.append(float(intermediate_result.fun))

    first, bounds = start, None
    if isinstance(fit, L1):
        first = torch.stack([start - fit.centre, fit.centre - start]).clamp_min(0)
        bounds = scipy.optimize.Bounds(0, np.inf)
    limits = {"maxiter": sweeps, "ftol": _TOL, "gtol": 0}
    arguments = {"jac": True, "bounds": bounds, "callback": record, "options": limits}
    scipy.optimize.minimize(objective, first.numpy().ravel(), method="L-BFGS-B", **arguments)
    return values


def _plot(request: Request, clean: Tensor, panels: list[tuple[Tensor, Result]]) -> None:
    with figure(request.output / "denoising.png", 13, 3.3 * len(panels)) as drawing:
        rows = drawing.subplots(len(panels), 4, squeeze=False)
        for (*pictures, rate), (noisy, result) in zip(rows, panels, strict=True):
            for axes, picture in zip(pictures, (clean, noisy, result.x[0, 0]), strict=True):
                axes.imshow(picture.numpy(), cmap="gray", vmin=0, vmax=1)
                axes.set_axis_off()
            least = np.minimum.accumulate([r.get("move", np.inf) ** 2 for r in result.history])
            counts = np.arange(1, len(least) + 1)
            rate.loglog(counts, least, label="least ‖xⁿ − xⁿ⁻¹‖²")
            rate.loglog(counts, least[0] / counts, "--", label="O(1/N)")
            rate.set(xlabel="iterations N")
            rate.legend()
