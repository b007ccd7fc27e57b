"""Run a solver: stopping, timing, failures, Ctrl-C and observers are handled here, once."""

from __future__ import annotations

import functools
import itertools
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from pnp.errors import notes, out_of_memory
from pnp.runtime.devices import EXACT_GRADIENTS, switched, synchronise, without_tf32
from pnp.solvers.state import Record, Solver, State
from pnp.solvers.stopping import Stopping, at_rest
from pnp.terms import Problem, Term
from pnp.terms.base import as_problem

StopReason = Literal[
    "converged", "completed", "max_sweeps", "stopped", "stalled", "interrupted", "failed"
]

_ROUNDED_SWEEPS = 12

Observer = Callable[[State, Record], object]
"""Sees each sweep with the clock stopped, and may add to its record. True stops the run."""


@dataclass(frozen=True)
class Result:
    """`history` has one record a sweep; its `seconds` and `network_passes` are cumulative.

    `error` is the memory error that ended a failed run, if that was the cause. If `settled`, it
    converged because x had stopped changing, before the objective had.
    """

    x: Tensor
    stop_reason: StopReason
    initial_objective: float
    history: list[Record]
    seconds: float
    error: str | None = None
    settled: bool = False

    @property
    def stationarity(self) -> float | None:
        """The last residual over the first, if the solver gave any."""
        return self.history[-1].get("stationarity") if self.history else None


def solve(
    problem: Any,
    solver: Solver,
    start: Tensor,
    *,
    max_sweeps: int = 1000,
    tol: float = 1e-5,
    observers: Sequence[Observer] = (),
    settled: float = 0.0,
) -> Result:
    """Iterate until F changes by at most tol·|F| in two sweeps running, and the residual is small.

    It also ends when a whole step moves x by less than `settled`, as a root mean square.
    A `tol` of 0 runs every sweep. The result holds the last iterate whose objective is finite.

    A term may round its gradient only in the first sweeps, and only until one of them gains
    nothing. Objectives are exact throughout, so a solver keeps its guarantee.
    """
    if isinstance(problem, Term):
        problem = as_problem(problem)
    states, x, first = solver.iterate(problem, start), start, math.nan
    del start  # an image's worth of memory, if the caller has let go of it too
    history: list[Record] = []
    still, latest, rounded = False, math.nan, getattr(problem, "rounds", False)
    reason: StopReason = "max_sweeps"
    clock, passes, error = _Clock(x.device), getattr(problem, "passes", 0.0), None
    try:
        for sweep in range(max_sweeps + 1):
            state = clock.run(
                functools.partial(next, states), exact=sweep > _ROUNDED_SWEEPS or not rounded
            )
            if rounded and state.objective == latest and not state.final:
                states, rounded = solver.iterate(problem, state.x), False  # to forget its gradient
                state = clock.run(functools.partial(next, itertools.islice(states, 1, None)))
            if not math.isfinite(latest := state.objective):
                reason = "failed"
                break
            if sweep == 0:
                x, first, stopping = state.x, state.objective, Stopping(tol, state, settled)
                continue
            verdict, x = stopping.judge(state, x), state.x
            spent = getattr(problem, "passes", 0.0) - passes
            record = {
                "objective": state.objective,
                "seconds": clock.seconds,
                "network_passes": spent,
            }
            if stopping.stationarity is not None:
                record["stationarity"] = stopping.stationarity
            history.append(record | state.facts)
            answers = [observe(state, history[-1]) for observe in observers]
            still, verdict = verdict == "settled", "converged" if verdict == "settled" else verdict
            if verdict == "idle":
                del states  # and the solver's memory, to make room for the test
                rests = clock.run(functools.partial(_rests, problem, solver, state, tol))
                verdict = "converged" if rests else "stalled"
            if verdict is not None or state.final or any(map(_says_stop, answers)):
                reason = verdict or ("completed" if state.final else "stopped")
                break
    except KeyboardInterrupt:
        reason = "interrupted"
    except (MemoryError, RuntimeError) as raised:
        if not out_of_memory(raised):
            raise
        reason, error = "failed", str(raised) or "out of memory"
    if short := sum(record.get("short_proxes", 0) for record in history):
        notes.info("%d proximal steps ran out of iterations and were less exact than asked", short)
    return Result(x, reason, first, history, clock.seconds, error, still)


class _Clock:
    """Adds up the time of the work that it runs, with autograd off."""

    def __init__(self, device: torch.device) -> None:
        self.seconds, self._device = 0.0, device

    def run(self, work: Callable[[], Any], exact: bool = True) -> Any:
        began = time.perf_counter()
        with torch.no_grad(), without_tf32(), switched(EXACT_GRADIENTS, exact):
            outcome = work()
        synchronise(self._device)
        self.seconds += time.perf_counter() - began
        return outcome


def _rests(problem: Any, solver: Solver, state: State, tol: float) -> bool:
    """A solver that does not minimise its `Problem` as it stands has its own test."""
    if hasattr(solver, "at_rest"):
        return solver.at_rest(problem, state.x, tol)
    return at_rest(problem, state.x, tol) if isinstance(problem, Problem) else state.residual == 0


def _says_stop(answer: object) -> bool:
    """True, also as NumPy or PyTorch give it; not just anything that an observer returns."""
    return (answer.item() if getattr(answer, "shape", None) == () else answer) is True  # type: ignore[attr-defined]
