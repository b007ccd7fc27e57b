"""The stages that lead from a scene to its image: a start, the solve, and a last denoising step."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from torch import Tensor

from pnp.blocks.planning import Plan
from pnp.errors import RunError, notes, out_of_memory
from pnp.likelihoods.camera import Camera
from pnp.priors.base import Prior
from pnp.restoration.matching import Method, match
from pnp.restoration.model import Model
from pnp.restoration.planning import smaller_plan
from pnp.restoration.quantised import within_steps
from pnp.restoration.scene import Scene
from pnp.restoration.starts import annealed, for_own_operator
from pnp.restoration.texture import with_texture
from pnp.solvers import Result, State, solve
from pnp.solvers.driver import Observer
from pnp.terms import Point, Smooth, Term
from pnp.terms.anchor import Anchor
from pnp.terms.base import Joint

_RIM = 2  # pixels

Watch = Callable[[Scene, Method], Observer]
"""Makes the observer of one solve."""


@dataclass
class Work:
    """What one stage hands to the next. `x` is in the scene's units, with its margins.
    `point` is the objective at the solver's last iterate, and `seconds` the time of all stages.
    `guessing` is told the share of the strong guess that is made."""

    scene: Scene
    prior: Prior
    plan: Plan
    watch: Watch | None = None
    guessing: Callable[[float], None] | None = None
    x: Tensor | None = None
    result: Result | None = None
    point: Point | None = None
    seconds: float = 0.0
    tether: Term | None = None
    model: Model = field(init=False)
    method: Method = field(init=False)

    def __post_init__(self) -> None:
        self.assemble()

    def assemble(self, model: Model | None = None) -> None:
        model = model or Model.of(self.scene, self.prior, self.plan)
        self.model = model if self.tether is None else model.tied(self.tether)
        self.method = match(self.model, self.scene, self.plan, self.prior.solvers)

    def take(self) -> Tensor:
        """x, which is then no longer held here, so that a solver may free it."""
        x, self.x = self.x, None
        assert x is not None
        return x


def run(work: Work) -> Work:
    """Take the stages in turn. One that runs out of memory is taken again with a smaller plan."""
    stages, began = [start, minimise, finish], time.perf_counter()
    while stages and not (
        work.result
        and work.result.stop_reason in ("failed", "interrupted")
        and not work.result.error
    ):
        try:
            stages[0](work)
            stages.pop(0)
        except KeyboardInterrupt:
            if work.result is None:
                raise
            work.result = replace(work.result, stop_reason="interrupted")
        except (MemoryError, RuntimeError) as error:
            if not out_of_memory(error):
                raise
            if (plan := smaller_plan(work.prior, work.scene.geometry, work.plan)) is None:
                raise RunError(
                    "out of memory, and no smaller blocks can help; crop the image"
                ) from None
            notes.warning(
                "out of memory; going on with %s smaller blocks", "x".join(map(str, plan.grid))
            )
            work.plan = plan
            work.assemble()
    work.point, work.seconds = None, time.perf_counter() - began
    return work


def start(work: Work) -> None:
    """Where the prior offers a strong guess, the image is tied to it, and starts from it unless a
    start was given. So the objective depends on neither the start nor the solver."""
    model, weight = work.model, work.model.prior.tether
    if model.prior.annealing and isinstance(model.fit, Smooth) and (weight or work.x is None):
        # An enlarged periodic image may trade one border against the other, unseen by the prior.
        wraps = work.scene.options.boundary == "periodic" and work.scene.kind == "enlarge"
        guess = annealed(model, model.bounds.project_(work.scene.guess()), wraps, work.guessing)
        if weight:
            work.tether = Anchor.everywhere(guess.clone(), weight, _RIM * wraps)
            work.assemble(model)
        work.x = guess if work.x is None else work.x
    begin(work)


def begin(work: Work) -> None:
    """The prior's plain start."""
    if work.x is None:
        work.x = work.model.bounds.project_(work.prior.start(work.scene, work.model.prior))
        if work.scene.options.operator is not None:
            work.x = for_own_operator(work.model, work.scene, work.take())


def minimise(work: Work) -> None:
    """The convergent solve. After running out of memory, it goes on from where it was."""
    method, earlier = work.method, work.result
    if work.model.prior.direct and work.x is not None:
        work.result = Result(work.x, "completed", math.nan, [], 0.0)
        return

    def keep(state: State, record: object) -> None:
        work.point = state.point

    result = solve(
        method.problem,
        method.solver,
        work.take(),
        max_sweeps=method.sweeps - (0 if earlier is None else len(earlier.history)),
        tol=method.tol,
        observers=[keep, *([work.watch(work.scene, method)] if work.watch else [])],
        settled=work.model.prior.settled,
    )
    work.x, work.result = result.x, result if earlier is None else _joined(earlier, result)
    if result.error is not None:
        work.point = None
        raise MemoryError(result.error)


def finish(work: Work) -> None:
    """Denoise once. Holes need a large σ, but the pixels round them are as noisy as they came."""
    scene, prior, x = work.scene, work.model.prior, work.x
    known, work.point = _part(work.point, prior.terms[0]), None
    wanted = scene.options.final_denoise and scene.options.noise_model != "impulse"
    if not (wanted and prior.denoise and prior.sigma and x is not None):
        return
    sigma = min(prior.sigma, scene.level) if scene.kind == "inpaint" else prior.sigma
    if known is not None and known.x is x and sigma == prior.sigma:  # the last sweep began it
        x = known.gradient().div_(-prior.strength).add_(x)
    else:
        del known
        x = prior.denoise(x, sigma)
    work.x = work.model.bounds.project_(_given_back(scene, x))


def _given_back(scene: Scene, x: Tensor) -> Tensor:
    """Where a camera's noise or a JPEG's was removed at a level that we chose, some of the picture
    went with it."""
    noise, options = scene.noise, scene.options
    ours = (options.noise, options.sigma, options.strength) == ("auto", None, None)
    if not (ours and isinstance(noise, Camera) and scene.kind == "denoise" and x.ndim == 4):
        return x
    if noise.level > noise.compression:
        return with_texture(x, scene.data, scene.missing, scene.level)
    if scene.steps is None:
        return x
    data = scene.data if scene.missing is None else x.where(scene.missing, scene.data)
    return within_steps(x, data, scene.steps)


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
