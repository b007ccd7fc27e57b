"""IR-VMILA: iterative reweighting round inexact, variable-metric forward–backward steps.

Algorithm 1 of Bonettini, Pezzi, Prato and Rebegoldi, "On an iteratively reweighted linesearch based
algorithm for nonconvex composite optimization".
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

from torch import Tensor

from pnp.errors import InputError
from pnp.solvers.line_search import Armijo, Step, fetch
from pnp.solvers.proximal import Move, proximal_move, shortfall
from pnp.solvers.state import State
from pnp.solvers.step_rules import AlternatingSteps, Metric
from pnp.terms.base import Joint, Problem
from pnp.terms.reweighted import Reweighted


@dataclass
class _Memory:
    """The last move, and the gradient from before it."""

    rule: AlternatingSteps
    step: float | Tensor
    move: Tensor | None = None
    gradient: Tensor | None = None


@dataclass(frozen=True)
class IRVmila:
    """A sweep replaces φ by its convex majorant ℓ at x, and takes up to `inner` steps

        y ≈ prox of αℓ, in the metric D, at x − αD⁻¹∇f(x)
        x ← x + t(y − x), with t from an Armijo search on f + ℓ.

    A φ that is not `Reweighted` is its own majorant. α is `step`, or alternates between the
    Barzilai–Borwein steps inside `step_range`, which each image of a batch has to itself if
    `batched`. `metric` gives D's diagonal, which is kept within [1/metric_bound, metric_bound].
    The steps end early at a relative change of `inner_tol`.
    """

    step: float = 1.0
    inner: int = 25
    inner_tol: float = 1e-7
    barzilai_borwein: bool = True
    step_range: tuple[float, float] = (1e-5, 1e5)
    batched: bool = False
    inexactness: float = 2.0
    metric: Metric | None = None
    metric_bound: float = 10.0
    search: Armijo = field(default_factory=Armijo)

    def __post_init__(self) -> None:
        if not (self.step > 0 and 0 < self.step_range[0] <= self.step_range[1]):
            raise InputError("IR-VMILA needs positive steps")
        if self.inner < 1 or self.inexactness < 0 or self.metric_bound < 1:
            raise InputError("IR-VMILA needs inner ≥ 1, inexactness ≥ 0 and metric_bound ≥ 1")

    def iterate(self, problem: Problem, start: Tensor) -> Iterator[State]:
        here, nonsmooth = problem.begin(start), problem.proximable
        del start
        memory = _Memory(AlternatingSteps(self.step, self.step_range, self.batched), self.step)
        yield State(here.x, here.value.item())
        while True:
            if isinstance(nonsmooth, Reweighted):
                convex = Problem(problem.smooth, nonsmooth.majorant(here.x))
                here = Joint(convex, [here.parts[0], convex.proximable.evaluate(here.x)])
            short = 0
            for count in range(1, self.inner + 1):
                found, prox = self._advance(here, memory)
                if count == 1:
                    first, first_value = self._full_step(problem, here, found, prox.move)
                    first_residual = prox.residual()
                short += prox.short
                del prox
                if not isinstance(found.point, Joint):
                    break
                here = found.point
                if found.before - found.after <= self.inner_tol * abs(found.after):
                    break
            value = here.value
            if isinstance(nonsmooth, Reweighted):
                value = here.parts[0].value + nonsmooth.value(here.x)
            objective, rival, residual = fetch(value, first_value, first_residual)
            if rival < objective:  # step 4, on which the proof of convergence rests
                here, objective, memory.move = problem.evaluate(first), rival, None
            del first
            stuck = found.stuck and count == 1
            del found
            facts = {"inner_steps": count} | shortfall(short)
            yield State(here.x, objective, facts, stuck, residual=residual)

    def _advance(self, here: Joint, memory: _Memory) -> tuple[Step, Move]:
        """One search, and its direction y − x."""
        gradient, metric = here.parts[0].gradient(), None
        if self.metric is not None:
            metric = self.metric(here.x, gradient).clamp(1 / self.metric_bound, self.metric_bound)
        if memory.move is not None and memory.gradient is not None:
            change = memory.gradient.neg_().add_(gradient)
            memory.step = memory.rule.after(memory.move, change, metric)
            del change
        memory.move = memory.gradient = None
        step = memory.step if metric is None else memory.step / metric
        prox = proximal_move(here.parts[1], gradient * -step, step, self.inexactness)
        found = self.search.search(here, prox.move, prox.change)
        if self.barzilai_borwein and found.point is not None:
            memory.move, memory.gradient = prox.move * found.length, gradient
        elif self.barzilai_borwein:
            memory.step = self.step  # an inexact prox is easier at a short step
        return found, prox

    def _full_step(
        self, problem: Problem, here: Joint, found: Step, move: Tensor
    ) -> tuple[Tensor, Tensor]:
        """y and F(y)."""
        if isinstance(found.point, Joint) and found.length == 1:
            y = found.point.x
            return y, found.point.parts[0].value + problem.proximable.value(y)
        y = here.x + move
        return y, problem.value(y)
