"""What happens after each sweep: the PSNR, the caller's callback, and the progress bar."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from pnp.model.problem import InverseProblem
from pnp.solvers import State
from pnp.solvers.driver import Record
from pnp.solving.methods import Method
from pnp.solving.quality import psnr

Progress = Callable[[float, str], None]
"""Is told the share of a page that seems done, and a few words on the state."""

Callback = Callable[[Tensor, Record], object]
"""Is shown the B×C×H×W iterate on the unit scale. True stops the solve."""

_WARM_SHARE = 0.6  # of the time, on an image large enough for anyone to wait


def part_of(progress: Progress, index: int, count: int) -> Progress:
    """The progress of one among so many equal parts."""
    return lambda share, text: progress((index + share) / count, text)


def after_warm_start(progress: Progress) -> tuple[Progress, Callable[[float], None]]:
    """The progress of a solve, and that of the warm start which may come before it."""
    spent = 0.0

    def warming(share: float) -> None:
        nonlocal spent
        progress(spent := _WARM_SHARE * share, "warm start")

    return lambda share, text: progress(spent + (1 - spent) * share, text), warming


@dataclass
class Watcher:
    """The objective's change falls about geometrically, so its logarithm says how far the
    tolerance is."""

    problem: InverseProblem
    method: Method
    reference: Tensor | None
    progress: Progress | None
    callback: Callback | None
    sweep: int = 0
    share: float = 0.0
    last: float = math.nan

    def __call__(self, state: State, record: Record) -> object:
        self.sweep += 1
        tol, change, self.last = self.method.tol, abs(self.last - state.objective), state.objective
        if 0 < tol < 0.1 and 0 < change < 0.1 * abs(state.objective):
            decades = math.log(10 * change / abs(state.objective)) / math.log(10 * tol)
            self.share = max(self.share, min(decades**1.5, 0.98))
        if self.progress is not None:
            text = f"sweep {self.sweep}, objective {state.objective:.6g}"
            self.progress(max(self.share, self.sweep / self.method.sweeps), text)
        if self.reference is None and self.callback is None:
            return None
        image = self.problem.degradation.units.outwards(self.problem.geometry.frame.of(state.x))
        if self.reference is not None:
            record["psnr"] = psnr(image, self.reference)
        return self.callback and self.callback(image, record)
