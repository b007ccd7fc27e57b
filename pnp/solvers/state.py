"""What a solver hands to the driver."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

from torch import Tensor

from pnp.terms import Point

Record = dict[str, float]


@dataclass(frozen=True)
class State:
    """An iterate, which the solver never changes afterwards.

    `facts` go into the history. `stuck` says that a real decrease was predicted, but not found.
    `settled` is false while the run must not end, and `final` says that the solver has no more.

    `residual` is the size of a gradient or subgradient of the objective, which is 0 only at a
    stationary point. It is measured where the sweep began, since that costs nothing.
    """

    x: Tensor
    objective: float
    facts: Record = field(default_factory=dict)
    stuck: bool = False
    settled: bool = True
    residual: float | None = None
    final: bool = False
    point: Point | None = None  # the problem at x, with any work that its gradient can reuse
    moved: float | None = None  # the length of the sweep's move, if the solver knows it


class Solver(Protocol):
    def iterate(self, problem: Any, start: Tensor) -> Iterator[State]:
        """The start's state, and then one state a sweep. `start` is not changed."""
