"""Test problems with a known answer, set up exactly as `restore` would."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from pnp.estimation.degradation import estimate
from pnp.execution.planning import make_plan
from pnp.execution.solving import posed
from pnp.model.observation import Observation
from pnp.model.problem import InverseProblem
from pnp.restoration.degrade import observe
from pnp.restoration.options import DegradeOptions, ModelOptions, Options
from pnp.restoration.restorer import Restorer, load_optics
from pnp.runtime.devices import synchronise
from pnp.solvers import Result, solve
from pnp.solving.quality import psnr
from pnp.solving.solve import Solve


@dataclass(frozen=True)
class Case:
    """`clean` and `start` are B×C×H×W; a batch is one problem."""

    clean: Tensor
    solve: Solve
    start: Tensor

    @classmethod
    def of(cls, clean: Tensor, **keywords: Any) -> Case:
        """Degrade the images, periodically unless told otherwise, with `restore`'s keywords."""
        keywords.setdefault("boundary", "periodic")
        keywords.setdefault("effort", "exact")
        restorer = Restorer(options := Options(**keywords), clean.device)
        shared = keywords.keys() & ModelOptions.names()
        damage, optics = (
            DegradeOptions(**{name: keywords[name] for name in shared}),
            load_optics(options),
        )
        data = torch.stack([observe(image, damage, optics, i) for i, image in enumerate(clean)])
        observation = Observation(data, mask=restorer.mask).to(clean.device)
        degradation = estimate(observation, optics, replace(restorer.stated, together=True))[0]
        problem, prior = posed(observation, degradation, restorer.prior), restorer.prior
        plan = make_plan(restorer.workload(data, optics, prior), restorer.admit(data, optics))
        work = Solve(problem, prior.fitted(problem), plan, restorer.settings)
        work.cold_start()
        height, width = problem.geometry.frame.shape
        return cls(clean[..., :height, :width], work, work.take())

    @property
    def problem(self) -> InverseProblem:
        return self.solve.problem

    def run(self, target: float = -math.inf, **limits: Any) -> Result:
        """Solve, at most down to the objective `target`."""
        method, arrived = self.solve.method, lambda state, record: state.objective <= target
        limits = {"tol": method.tol, "max_sweeps": method.sweeps} | limits
        result = solve(method.problem, method.solver, self.start, observers=[arrived], **limits)
        if result.stop_reason == "interrupted":
            raise KeyboardInterrupt
        if result.error is not None:
            raise MemoryError(result.error)
        return result

    def run_from_data(self, **limits: Any) -> Result:
        """Solve from `restore`'s own start, whose time and passes count."""
        began, self.solve.x = time.perf_counter(), None
        self.solve.start()
        synchronise(self.start.device)
        spent = {"seconds": time.perf_counter() - began}
        spent["network_passes"] = 2 * len(self.solve.effort.annealing)
        result = replace(self, start=self.solve.take()).run(**limits)
        history = [r | {key: r[key] + spent[key] for key in spent} for r in result.history]
        return replace(result, history=history, seconds=result.seconds + spent["seconds"])

    def score(self) -> float:
        """The PSNR after all of `restore`'s stages."""
        self.solve.x = None
        self.solve.run()
        return self.psnr(self.solve.take(), finish=False)

    def psnr(self, x: Tensor, finish: bool = True) -> float:
        """The mean over the batch, after the final denoising step unless told otherwise."""
        self.solve.x = x
        if finish:
            self.solve.finish()
        x = self.problem.degradation.units.outwards(
            self.problem.geometry.frame.of(self.solve.take())
        )
        pairs = zip(x, self.clean, strict=True)
        return float(np.mean([psnr(ours, clean) for ours, clean in pairs]))


def resized(image: Tensor, side: int) -> Tensor:
    """A square of this side: the image reduced, or mirrored outwards if it is too small."""
    least = min(image.shape[-2:])
    if side <= least:
        return F.interpolate(
            image[..., :least, :least], side, mode="bicubic", antialias=True
        ).clamp(0, 1)
    index = torch.from_numpy(np.pad(np.arange(least), (0, side - least), "symmetric")).to(
        image.device
    )
    return image[..., index[:, None], index]


def shake_kernel(extent: float, seed: int) -> np.ndarray:
    """A camera's shake: the trace of a random smooth path that spans `extent` pixels."""
    velocity = np.random.default_rng(seed).standard_normal((400, 2)).cumsum(0)
    path = (velocity - 0.8 * velocity.mean(0)).cumsum(0)
    path = (path - path.mean(0)) * extent / np.ptp(path, axis=0).max()
    reach = int(np.abs(path).max()) + 2
    spots = np.exp(-((path[..., None] - np.arange(-reach, reach + 1)) ** 2) / (2 * 0.4**2))
    kernel = spots[:, 0].T @ spots[:, 1]
    return kernel / kernel.sum()
