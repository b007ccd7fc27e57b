"""The stages from a problem to its image: a start, the solve, and a last denoising step."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from pnp.blocks.planning import Plan, finer_grids
from pnp.errors import RunError, notes, out_of_memory
from pnp.model.problem import InverseProblem
from pnp.priors.base import Prior
from pnp.solvers import Result, State, solve
from pnp.solvers.driver import Observer
from pnp.solving.effort import choose_effort
from pnp.solving.methods import Method, match
from pnp.solving.objective import Objective
from pnp.solving.settings import SolverSettings
from pnp.solving.warm_start import annealed
from pnp.terms import Point, Smooth, Term
from pnp.terms.anchor import Anchor
from pnp.terms.base import Joint

_RIM = 2  # pixels


class Solve:
    """One problem on its way. `x` is the iterate, with its margins, and `result` the solver's.

    `watch` makes the observer of the sweeps, and `warming` hears the share of the warm start that
    is done. If the last step has been taken in a batch, it gave `denoised`."""

    def __init__(
        self,
        problem: InverseProblem,
        prior: Prior,
        plan: Plan,
        settings: SolverSettings,
        watch: Callable[[Method], Observer] | None = None,
        warming: Callable[[float], None] | None = None,
    ) -> None:
        self.problem, self.prior, self.plan, self.settings = problem, prior, plan, settings
        self.x: Tensor | None = None
        self.denoised: Tensor | None = None
        self.result: Result | None = None
        self.seconds, self._watch, self._warming = 0.0, watch, warming
        self._anchor: Term | None = None
        self._point: Point | None = None
        self._assemble(Objective.of(problem, prior, plan))

    def run(self) -> Result:
        """Take the stages in turn. One that runs out of memory is taken again in smaller blocks."""
        stages, began = [self.start, self.minimise, self.finish], time.perf_counter()
        while stages and not self._cut_short():
            try:
                stages[0]()
                stages.pop(0)
            except KeyboardInterrupt:
                if self.result is None:
                    raise
                self.result = replace(self.result, stop_reason="interrupted")
            except (MemoryError, RuntimeError) as error:
                if not out_of_memory(error):
                    raise
                self.plan = self._smaller_plan()
                self._assemble(Objective.of(self.problem, self.prior, self.plan))
        self._point, self.seconds = None, self.seconds + time.perf_counter() - began
        assert self.result is not None
        return self.result

    def start(self) -> None:
        """Where there is a warm start, the image is anchored to it, and starts from it unless a
        start was given. So the objective depends on neither the start nor the solver."""
        objective, problem, anchored = self.objective, self.problem, not self.settings.literal
        if (
            self.effort.annealing
            and isinstance(objective.fit, Smooth)
            and (anchored or self.x is None)
        ):
            # An enlarged periodic image may trade one border for the other, unseen by the prior.
            wraps = problem.periodic and problem.task == "enlarge"
            guess = annealed(
                objective,
                self.effort,
                objective.bounds.project_(problem.guess()),
                wraps,
                self._warming,
            )
            if anchored:
                weight = self.effort.anchor * objective.prior.strength
                self._anchor = Anchor.everywhere(guess.clone(), weight, _RIM * wraps)
                self._assemble(objective)
            self.x = guess if self.x is None else self.x
        self.cold_start()

    def cold_start(self) -> Tensor:
        """The prior's plain start, unless there is one already."""
        problem, objective = self.problem, self.objective
        if self.x is None:
            plain = self.effort.direct or not problem.geometry.operator.linear
            x = problem.guess() if plain else self.prior.start(problem, objective.prior)
            self.x = objective.bounds.project_(x)
        return self.x

    def minimise(self) -> None:
        """The convergent solve. After running out of memory, it goes on from where it was."""
        method, earlier = self.method, self.result
        if self.effort.direct and self.x is not None:
            self.result = Result(self.x, "completed", math.nan, [], 0.0)
            return

        def keep(state: State, record: object) -> None:
            self._point = state.point

        result = solve(
            method.problem,
            method.solver,
            self.take(),
            max_sweeps=method.sweeps - (0 if earlier is None else len(earlier.history)),
            tol=method.tol,
            observers=[keep, *([self._watch(method)] if self._watch else [])],
            settled=self.effort.settled,
        )
        self.x, self.result = result.x, result if earlier is None else _joined(earlier, result)
        if result.error is not None:
            self._point = None
            raise MemoryError(result.error)

    def finish(self) -> None:
        """Denoise once."""
        prior, x = self.objective.prior, self.x
        known, self._point = _part(self._point, prior.terms[0]), None
        wanted = self.settings.final_denoise and self.problem.impulses is None
        if not (wanted and prior.denoise and prior.sigma and x is not None):
            return
        if self.denoised is not None:
            x, self.denoised = self.denoised, None
        elif prior.last_step is None and known is not None and known.x is x:
            x = known.gradient().div_(-prior.strength).add_(x)  # the last sweep began it
        else:
            del known
            step = prior.last_step and prior.last_step()
            x = step.denoise(x, step.sigma) if step else prior.denoise(x, prior.sigma)
        if self.result is not None and not x.sum().isfinite():
            self.result = replace(self.result, stop_reason="failed")
        self.x = self.objective.bounds.project_(x)

    def take(self) -> Tensor:
        """x, which is then no longer held here, so that a solver may free it."""
        x, self.x = self.x, None
        assert x is not None
        return x

    def _assemble(self, objective: Objective) -> None:
        problem, prior = self.problem, self.prior
        self.objective = objective if self._anchor is None else objective.plus(self._anchor)
        chosen = prior.strength(problem) is not None
        self.effort = choose_effort(problem, objective.prior, self.settings, chosen)
        settings = self.settings
        settings = replace(settings, tol=self.effort.tol) if settings.tol is None else settings
        candidates = prior.solvers(problem.impulses is not None, problem.samples.blurred)
        self.method = match(self.objective, problem, self.plan, settings, candidates)

    def _cut_short(self) -> bool:
        result = self.result
        return bool(result and result.stop_reason in ("failed", "interrupted") and not result.error)

    def _smaller_plan(self) -> Plan:
        plan, prior = self.plan, self.prior
        grids = finer_grids(self.problem.geometry.extent)
        grid = next((g for g in grids if math.prod(g) >= 3 * math.prod(plan.grid)), None)
        if grid is None or plan.shared or prior.piecewise or "blocks" not in prior.flags:
            raise RunError(
                "out of memory, and no smaller blocks can help; crop the image"
            ) from None
        notes.warning("out of memory; going on with %s smaller blocks", "x".join(map(str, grid)))
        return replace(plan, grid=grid, history=max(plan.history // 2, 1))


def _part(point: Point | None, term: Term) -> Point | None:
    """The term's own point within a sum's."""
    if not isinstance(point, Joint):
        return point if point is not None and point.term is term else None
    return next(filter(None, (_part(part, term) for part in point.parts)), None)


def _joined(first: Result, second: Result) -> Result:
    passes = first.history[-1]["network_passes"] if first.history else 0.0
    offsets = {"seconds": first.seconds, "network_passes": passes}
    later = [r | {key: r[key] + offset for key, offset in offsets.items()} for r in second.history]
    return replace(
        second,
        initial_objective=(first if first.history else second).initial_objective,
        history=first.history + later,
        seconds=first.seconds + second.seconds,
    )
