"""`--prior gs`: min ½‖Ax − b‖² + λ·g_σ(x) with the gradient-step prior."""

from __future__ import annotations

import dataclasses
import os

import torch
from torch import Tensor, nn

from pnp import distributed
from pnp.blocks.grid import grid_shape
from pnp.blocks.planning import Budget, Grid, finer_grids, fit_grid, network_bytes, window_pixels
from pnp.denoiser import Denoiser
from pnp.errors import InputError, notes
from pnp.networks.cards import Rules, bundled_name, load_model, relative_card
from pnp.networks.native import winograd
from pnp.networks.potential import Potential
from pnp.operators import Blur
from pnp.operators.conjugate import solve_in_place
from pnp.solvers import BlockPhila, GSPnP, QuasiNewton, Solver
from pnp.solvers.ipiano import IPiano
from pnp.tasks.defaults import default_weights
from pnp.tasks.methods.base import Method, Plan, Setup, image_bytes
from pnp.tasks.optics import Geometry
from pnp.tasks.options import PHILA, Options
from pnp.tasks.scene import Scene
from pnp.terms import GradientStepPrior, Problem, Smooth, Sum
from pnp.terms.anchor import Anchor

_HISTORY = 8
_ROOMY_TILE = 384**2  # smaller tiles lose more to their halos than a longer history gains
_START_ITERATIONS = 6
_ANCHOR = 0.02  # of λ


@dataclasses.dataclass(frozen=True)
class _Loaded:
    name: str
    potential: Potential
    halo: int | None
    rules: Rules


class GradientStep(Method):
    solvers = ("auto", "gs-pnp", *PHILA, "ipiano")
    unused = ("isotropic",)

    def __init__(self, options: Options, device: torch.device) -> None:
        super().__init__(options, device)
        self._models: dict[object, _Loaded] = {}
        if options.weights is not None:
            self._model(3, torch.float32)

    def load(self, channels: int, dtype: torch.dtype) -> None:
        self._model(channels, dtype)

    def plan(self, geometry: Geometry, like: Tensor, budget: Budget, shared: bool) -> Plan:
        options, model = self.options, self._model(like.shape[1], like.dtype)
        asked = model.halo if options.halo is None else options.halo
        plan = Plan(halo=None if asked == "exact" else asked)  # type: ignore[arg-type]

        def cost(grid: Grid, history: int) -> float:
            return self._cost(geometry, like, dataclasses.replace(plan, grid=grid, history=history))

        grids = finer_grids(geometry.shape)
        roomy = next(
            grid for grid in grids if window_pixels(geometry.shape, grid, 0) <= _ROOMY_TILE
        )
        roomy = roomy if options.blocks is None else grid_shape(geometry.shape, options.blocks)
        history = max(
            (n for n in range(1, _HISTORY + 1) if cost(roomy, n) <= budget.room), default=1
        )
        grid = fit_grid(geometry.shape, lambda grid: cost(grid, history), budget, options.blocks)
        plan = dataclasses.replace(plan, grid=grid, history=history)
        return self._share(plan, geometry) if shared else plan

    def smaller(self, plan: Plan, geometry: Geometry) -> Plan | None:
        grids = (
            g for g in finer_grids(geometry.shape) if g[0] * g[1] >= 3 * plan.grid[0] * plan.grid[1]
        )
        if plan.shared or (grid := next(grids, None)) is None:
            return None
        return dataclasses.replace(plan, grid=grid, history=max(plan.history // 2, 1))

    def setup(self, scene: Scene, plan: Plan) -> Setup:
        options, model = self.options, self._model(scene.data.shape[1], scene.data.dtype)
        strength, sigma = default_weights(model.rules, scene.kind, scene.noise, scene.passband)
        strength, sigma = scene.strength or strength, options.sigma or sigma
        prior: Smooth = self.prior(scene, plan, sigma, strength)
        if (frame := scene.geometry.frame).shape != scene.geometry.shape:
            prior = Sum(prior, Anchor.outside(frame, scene.guess(), _ANCHOR * strength))
        halo = plan.halo
        if halo is None and plan.grid != (1, 1):
            halo = model.potential.receptive_field(scene.data)[0] * (1 + (options.solver in PHILA))
        facts = {"prior": "gs", "solver": options.solver, "weights": model.name}
        facts |= {"strength": strength, "sigma": sigma, "halo": halo or 0}  # type: ignore[dict-item]

        def denoise(x: Tensor) -> Tensor:
            # Holes need a large σ, but the pixels round them are only as noisy as they came.
            level = min(sigma, scene.noise) if scene.kind == "inpaint" else sigma
            return self.prior(scene, plan, level, 1.0).gradient(x).neg_().add_(x)

        solver, tol, sweeps = self._solver(plan, options.step or 1 / strength)
        finish = denoise if options.final_denoise else None
        return Setup(Problem(prior, scene.fit()), solver, tol, sweeps, facts, finish)

    def prior(self, scene: Scene, plan: Plan, sigma: float, strength: float) -> GradientStepPrior:
        potential = self._model(scene.data.shape[1], scene.data.dtype).potential
        dtype = None if self.options.precision == "full" else torch.bfloat16
        return GradientStepPrior(
            potential, sigma, strength, plan.grid, plan.halo, dtype, plan.shared
        )

    def start(self, scene: Scene, setup: Setup) -> Tensor:
        """The data term's prox at the guess, with step 1/λ."""
        x, fit = scene.guess(), scene.fit()
        step = 1 / setup.facts["strength"]
        return x.sub_(solve_in_place(fit.operator, fit.gradient(x), step, _START_ITERATIONS))

    def _solver(self, plan: Plan, step: float) -> tuple[Solver, float, int]:
        """The solver with its default tolerance and sweeps. Slow variants take small steps, and so
        need a tighter tolerance to get as far."""
        name = self.options.solver
        if name == "auto":  # the prior's curvature lies between 0 and λ, so H takes half of that
            return QuasiNewton(2 * step, plan.history), 1e-5, 300
        if name == "gs-pnp":
            return GSPnP(step), 1e-5, 1000
        if name == "ipiano":
            return IPiano(lipschitz=1 / step), 1e-5, 1000
        solver = BlockPhila.variant(int(name[-1]), step, blocks=plan.grid)
        return (solver, 1e-5, 1000) if solver.split else (solver, 2e-6, 3000)

    def _cost(self, geometry: Geometry, like: Tensor, plan: Plan) -> float:
        """Peak bytes: what the solver holds throughout, and the larger of its two phases."""
        potential, solver = self._model(like.shape[1], like.dtype).potential, self.options.solver
        image, whole = image_bytes(geometry, like), plan.grid == (1, 1)
        area, plane = geometry.shape[0] * geometry.shape[1], image / like.shape[1]
        blockwise, margin = solver in PHILA and not whole, 0
        if not whole:
            radius, stride = potential.receptive_field(like)
            margin = (radius * (1 + blockwise) if plan.halo is None else plan.halo) + stride
        window = window_pixels(geometry.shape, plan.grid, margin)
        fused = winograd.runs_on(like, potential.architecture)
        network = window * network_bytes(potential.architecture, like.shape[1], fused)
        network *= like.element_size() / 4
        data = 2 * image / self.options.scale**2  # b and Ax − b
        fft = 3.5 * plane if isinstance(geometry.operator, Blur) else plane
        held = data + 0.5 * image + 1.8 * plane  # with masks and the blur's spectra
        if solver == "auto":
            held += 2 * plan.history * image
            return held + max(3 * image + data / 2 + network, 3 * image + 5 * plane + fft)
        if blockwise:
            return held + max(
                3 * image + network + 14 * image * window / area, 2 * image + 5 * plane + fft
            )
        return held + 10 * image + max(network, 3 * image + fft)

    def _share(self, plan: Plan, geometry: Geometry) -> Plan:
        """One plan for all processes, with the same number of tiles for each where we may choose.
        An image that needed no tiles keeps its exact result."""
        if self.options.solver in PHILA:
            notes.warning(
                "Block-PHILA visits blocks in turn, so only --solver auto shares an image"
            )
        plans, count = distributed.gather(plan), distributed.size()
        grid, history = max(p.grid for p in plans), min(p.history for p in plans)
        halo = None if grid == (1, 1) and self.options.halo is None else plan.halo
        if (
            self.options.blocks is None
            and grid[0] * grid[1] % count
            and geometry.shape[0] >= 64 * count
        ):
            grid = (-(-grid[0] // count) * count, grid[1])
        return Plan(grid, halo, history, shared=True)

    def _model(self, channels: int, dtype: torch.dtype) -> _Loaded:
        weights = bundled_name(channels) if self.options.weights is None else self.options.weights
        if isinstance(weights, nn.Module):
            return self._models.setdefault(weights, _adopt(weights))
        if not isinstance(weights, str | os.PathLike):
            raise InputError("--weights: expected a model's name, a path or a module")
        if weights not in self._models:
            model = load_model(weights, self.options.activation)
            potential = Potential(model.network.to(self.device).requires_grad_(False))
            self._models[weights] = _Loaded(model.name, potential, model.halo, model.rules)
        self._models[weights].potential.network.to(dtype)
        return self._models[weights]


def _adopt(module: nn.Module) -> _Loaded:
    """A caller's own denoiser or network, which stays on its device."""
    prior = (module if isinstance(module, Denoiser) else Denoiser(module)).prior(0.0, 1.0)
    rules = relative_card(prior.potential.architecture)["defaults"]
    return _Loaded(type(prior.potential.network).__name__, prior.potential, prior.halo, rules)
