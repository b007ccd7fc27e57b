"""Section 4 of the continuation paper: one run beside the trade-off curve from separate solves.

The paper's objective is ‖Ax − b‖² + λ‖Wx‖₁, twice ours. Everything here is in the paper's units.
Each sequence starts from the minimiser for its first λ, as in Remark 1, and those iterations count.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pnp.experiments.common import Request, grey_image
from pnp.io.figures import figure
from pnp.io.tables import Table
from pnp.operators import Blur
from pnp.operators.wavelet import Wavelet
from pnp.optics import load_kernel
from pnp.solvers import Result, solve
from pnp.solvers.continuation import Continuation, Schedule
from pnp.terms import LeastSquares, Problem
from pnp.terms.wavelet import WaveletSparsity


@dataclass(frozen=True)
class Deconvolution:
    problem: Problem
    data: Tensor
    step: float
    sweeps: int

    @classmethod
    def of(cls, clean: Tensor, preset: dict[str, Any]) -> Deconvolution:
        blur = Blur(load_kernel(preset["kernel"]), clean.shape)
        noise = np.random.default_rng(preset["seed"]).standard_normal(clean.shape)
        data = blur.apply(clean) + preset["noise"] * torch.from_numpy(noise).to(clean)
        prior = WaveletSparsity(wavelet=Wavelet("db3", preset["levels"]))
        step = 1 / blur.norm_bound(clean) ** 2
        return cls(Problem(LeastSquares(blur, data), prior), data, step, preset["sweeps"])

    def run(
        self, strength: float, tol: float, start: Tensor | None = None, **keywords: Any
    ) -> Result:
        solver = Continuation(self.step, strength / 2, **keywords)
        start = self.data if start is None else start
        return solve(self.problem, solver, start, max_sweeps=self.sweeps, tol=tol)


def path(result: Result) -> np.ndarray:
    """λₙ, g and f, one row a sweep."""
    return np.array([(2 * r["strength"], r["penalty"], 2 * r["misfit"]) for r in result.history])


def gaps(route: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """For each point of the curve whose λ the route passes, the distance from there to the route.

    It is the larger of the relative differences in g and f, to the nearest point of the polyline.
    """
    low, high = route[:, 0].min(), route[:, 0].max()
    passed = curve[(curve[:, 0] >= low * 0.98) & (curve[:, 0] <= high * 1.02), 1:]
    shares = np.linspace(0, 1, 20)[:, None, None]
    line = (route[:-1, 1:] * shares + route[1:, 1:] * (1 - shares)).reshape(-1, 2)
    return np.array([np.abs(line / point - 1).max(1).min() for point in passed])


def corner(curve: np.ndarray) -> float:
    """The λ at which the curve lies furthest below its chord, on logarithmic axes."""
    g, f = (np.log(curve[:, 1:]) - np.log(curve[0, 1:])).T
    return float(curve[np.argmax(np.abs(f * g[-1] - g * f[-1])), 0])


def run(request: Request) -> Iterator[Table]:
    preset = request.preset()
    name, clean = grey_image(request, preset["image"], preset["size"])
    task, tol = Deconvolution.of(clean, preset), preset["tol"]
    least, most = preset["range"]
    strengths = np.geomspace(least, most, preset["solves"])
    separate = [task.run(float(strength), tol) for strength in strengths]
    curve, total = np.array([path(r)[-1] for r in separate]), sum(len(r.history) for r in separate)
    best, rows, routes = corner(curve), [], {}
    for label, entry in preset["sequences"].items():
        strength = entry.get("strength", best)
        schedule = Schedule(entry["shape"], entry["first"], entry["rate"])
        opening = task.run(strength * schedule.first, tol)
        result = task.run(strength, tol, opening.x, schedule=schedule)
        lowest = task.run(strength, tol / 10, accelerated=True).history[-1]["objective"]
        route = routes[label] = path(result)
        gap = max(gaps(route, curve).max(), gaps(curve, route).max())
        count = len(opening.history) + len(route)
        excess = result.history[-1]["objective"] / lowest - 1
        rows.append([label, strength, count, count / total, excess, 100 * float(gap)])
    _plot(request, curve, routes)
    yield Table(
        "sequences",
        f"Continuation on {name}, beside {len(curve)} separate solves of {total} iterations in all."
        " The paper gives no numbers: it shows (19) to (21) ending at one point of the curve, and"
        " (22) close to the whole of it",
        ["sequence", "final λ", "iterations", "share", "F/F* − 1", "gap (%)"],
        rows,
    )
    yield Table(
        "curve",
        "The trade-off curve from separate solves",
        ["λ", "g", "f", "iterations"],
        [[*point, len(r.history)] for point, r in zip(curve.tolist(), separate, strict=True)],
    )


def _plot(request: Request, curve: np.ndarray, routes: dict[str, np.ndarray]) -> None:
    with figure(request.output / "trade-off.png", 7, 5) as drawing:
        axes = drawing.subplots()
        axes.plot(curve[:, 1], curve[:, 2], "ko", label="separate solves")
        for label, route in routes.items():
            axes.plot(route[:, 1], route[:, 2], ".-", markersize=2, linewidth=1, label=label)
        axes.set(xlabel="g = ‖Wx‖₁", ylabel="f = ‖Ax − b‖²", ylim=(None, 1.15 * curve[:, 2].max()))
        axes.set_ylim(bottom=0.95 * curve[:, 2].min())
        axes.legend()
