"""L-BFGS on top of the data term's own curvature, within bounds: the method of `--solver auto`.

Bounds are kept by two-metric projection (Bertsekas, "Projected Newton Methods for Optimization
Problems with Simple Constraints").
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from pnp.errors import InputError
from pnp.operators import Operator
from pnp.operators.conjugate import solve_in_place
from pnp.runtime.devices import dot, rough_dot
from pnp.solvers.lbfgs import History
from pnp.solvers.line_search import Armijo, Step, fetch
from pnp.solvers.state import State
from pnp.terms import Bounds, Point, Problem, Smooth, Sum
from pnp.terms.base import Joint
from pnp.terms.bounds import UNBOUNDED

_SAFEGUARD = 1e6
_REPAIRS = 2


@dataclass(frozen=True)
class QuasiNewton:
    """x ← x − t·H∇F(x), where H is (1/step + AᵀA)⁻¹ corrected by the last `memory` moves.

    F is smooth, or a smooth term with `Bounds`, and A is its `preconditioner`. Without a
    closed-form solve, `iterations` of conjugate gradients stand in for it. Pixels that the gradient
    presses against a bound are left out of H. `step` shortens if the curvature shows it too long.

    If the direction is too long, too oblique to ∇F, or fails the Armijo search, the history is
    dropped. Within bounds the last resort is a projected gradient step.
    """

    step: float
    memory: int = 8
    iterations: int = 4
    search: Armijo = field(default_factory=Armijo)

    def __post_init__(self) -> None:
        if not (self.step > 0 and self.memory >= 1 and self.iterations >= 0):
            raise InputError("the quasi-Newton solver needs a positive step and memory")

    def iterate(self, problem: Problem, start: Tensor) -> Iterator[State]:
        nonsmooth = problem.proximable
        if isinstance(nonsmooth, Bounds):
            bounds, operator = nonsmooth, problem.smooth.preconditioner
        elif isinstance(nonsmooth, Smooth):
            bounds, operator = UNBOUNDED, Sum(nonsmooth, problem.smooth).preconditioner
        else:
            raise InputError(
                "the quasi-Newton solver takes smooth terms and bounds, "
                f"and {type(nonsmooth).__name__} has no gradient"
            )
        here: Point = problem.evaluate(nonsmooth.feasible(start))
        del start
        yield State(here.x, here.value.item())
        gradient = _gradient(here)
        run = _Run(self, operator, bounds, gradient)
        while True:
            found, direction = run.advance(here, gradient)
            here, (residual, reach) = found.point or here, found.also
            facts = {"step_length": found.length}
            yield State(
                here.x,
                found.after,
                facts,
                found.stuck,
                residual=residual,
                point=here,
                moved=reach * found.length,
            )
            if found.point is not None:
                before, gradient = gradient, _gradient(here)
                change = torch.sub(gradient, before, out=before)
                run.learn(direction.mul_(found.length), change, found.length)
                del before, change
            del direction


def _gradient(here: Point) -> Tensor:
    assert isinstance(here, Joint)
    return (here.parts[0] if isinstance(here.parts[1].term, Bounds) else here).gradient()


class _Run:
    """The history and step of one run. `_gradient_step` is a safe length along −∇F."""

    def __init__(
        self, solver: QuasiNewton, operator: Operator | None, bounds: Bounds, gradient: Tensor
    ) -> None:
        self._solver, self._operator, self._bounds = solver, operator, bounds
        self._history, self._step = History(maxlen=solver.memory), solver.step
        known, size = fetch(self._data_curvature(gradient), dot(gradient, gradient))
        self._gradient_step = 1 / (1 / solver.step + (known / size if size > 0 else 0))

    def advance(self, here: Point, gradient: Tensor) -> tuple[Step, Tensor]:
        """One search that has succeeded if any can, and its direction. The search also fetches
        the residual at x and the direction's length."""
        history, bounded = self._history, self._bounds != UNBOUNDED
        size = (
            self._downhill(here.x, gradient).norm() / self._gradient_step
            if bounded
            else gradient.norm()
        )
        search = self._solver.search.search
        while True:
            corrected = bool(history)
            direction = self._direction(here.x, gradient)
            if len(history) == history.maxlen:
                history.popleft()  # now, to make room for the search
            slope, reach = dot(gradient, direction), direction.norm()
            if corrected or bounded:
                slope *= self._safe(slope, reach, size)  # a search refuses a slope of 0
            found = search(here, direction, slope, also=(size, reach))
            if found.point is not None or not corrected:
                break
            history.clear()
        if found.point is None and bounded:
            direction = self._downhill(here.x, gradient)
            found = search(here, direction, dot(gradient, direction), also=(size, direction.norm()))
        return found, direction

    def learn(self, move: Tensor, change: Tensor, length: float) -> None:
        """Remember the move, and let the step follow the curvature that AᵀA does not explain."""
        self._history.remember(move, change)
        given = self._solver.step
        if self._operator is None:
            curvature, size = fetch(rough_dot(move, change), rough_dot(change, change))
            if min(curvature, size) > 0:
                self._step = min(max(curvature / size, given / _SAFEGUARD), given * _SAFEGUARD)
        elif length < 1:
            curvature, known, size = fetch(
                dot(move, change), self._data_curvature(move), dot(move, move)
            )
            if curvature > known:
                longest = max(2 * size / (curvature - known), given / _SAFEGUARD)
                self._step = min(self._step, longest)

    def _data_curvature(self, direction: Tensor) -> Tensor:
        """‖Ad‖²."""
        image = (
            direction.new_zeros(1) if self._operator is None else self._operator.apply(direction)
        )
        return dot(image, image)

    def _downhill(self, x: Tensor, gradient: Tensor) -> Tensor:
        return self._bounds.confine_(gradient * -self._gradient_step, x)

    def _safe(self, slope: Tensor, reach: Tensor, residual: Tensor) -> Tensor:
        """Whether the direction descends and is bounded, both in proportion to the residual."""
        steep = slope <= residual**2 * (-self._gradient_step / _SAFEGUARD)
        return steep & (reach <= residual * (self._solver.step * _SAFEGUARD))

    def _direction(self, x: Tensor, gradient: Tensor) -> Tensor:
        history, bounds = self._history, self._bounds
        if bounds == UNBOUNDED:
            return history.times(-gradient, self._inverse(None))
        downhill = self._downhill(x, gradient)
        held = downhill != gradient * -self._gradient_step
        direction = history.times(gradient.neg().masked_fill_(held, 0), self._inverse(held))
        direction = torch.where(held, downhill, direction, out=direction)
        del downhill
        for _ in range(0 if self._operator is None else _REPAIRS):
            # Clipping a pixel upsets Ax, so its free neighbours make up for what it loses.
            lost = direction.clone()
            lost.sub_(bounds.confine_(direction, x))
            if not lost.any():
                break
            held |= lost != 0
            lost = self._operator.adjoint(self._operator.apply(lost))  # type: ignore[union-attr]
            direction += self._inverse(held)(lost)
        return bounds.confine_(direction, x)

    def _inverse(self, held: Tensor | None) -> Callable[[Tensor], Tensor]:
        """(1/step + AᵀA)⁻¹ among the pixels that are not held."""
        operator, step, iterations = self._operator, self._step, self._solver.iterations
        if held is not None and operator is not None and held.any():
            operator = _Free(operator, held)

        def apply(q: Tensor) -> Tensor:
            q = q if held is None else q.masked_fill_(held, 0)
            return (
                q.mul_(step) if operator is None else solve_in_place(operator, q, step, iterations)
            )

        return apply


class _Free(Operator):
    """An operator on images that are 0 where `held`."""

    def __init__(self, whole: Operator, held: Tensor) -> None:
        self._whole, self._held = whole, held

    def apply(self, x: Tensor) -> Tensor:
        return self._whole.apply(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._whole.adjoint(y).masked_fill_(self._held, 0)

    def solve(self, rhs: Tensor, step: float | Tensor) -> Tensor:
        return self._whole.solve(rhs, step).masked_fill_(self._held, 0)
