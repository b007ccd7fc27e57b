"""How the user wants a problem solved. This imports no torch."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

PHILA = tuple(f"phila-v{number}" for number in range(1, 9))
SOLVERS = ("auto", "gs-pnp", *PHILA, "ipiano", "ir-vmila", "ipmm")


@dataclass(frozen=True)
class SolverSettings:
    """The flags of these names. If `literal`, the objective has no term that was not asked for."""

    solver: str = "auto"
    step: float | None = None
    tol: float | None = None
    max_sweeps: int | None = None
    effort: str = "normal"
    final_denoise: bool = True
    amount: float = 1.0
    blocks: int | tuple[int, ...] | None = None
    memory: int | None = None
    callback: Callable[..., Any] | None = None
    literal: bool = False
