"""Solvers, and the one driver that runs them. They know no network, file or terminal."""

from pnp.solvers.driver import Result, Solver, State, solve
from pnp.solvers.gs_pnp import GSPnP
from pnp.solvers.phila import BlockPhila
from pnp.solvers.quasi_newton import QuasiNewton

__all__ = ["BlockPhila", "GSPnP", "QuasiNewton", "Result", "Solver", "State", "solve"]
