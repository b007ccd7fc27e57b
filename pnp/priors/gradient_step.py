"""`--prior gs`: λ·g_σ(x), the learned potential whose gradient step is a denoiser."""

from __future__ import annotations

import os
from typing import Any

import torch
from torch import Tensor, nn

from pnp.blocks.planning import Plan, network_bytes, window_pixels
from pnp.denoiser import Denoiser, check_beside, load_denoiser
from pnp.errors import InputError
from pnp.likelihoods.impulse import Impulse
from pnp.networks.cards import bundled_name, relative_card
from pnp.networks.native import winograd
from pnp.operators.conjugate import solve_in_place
from pnp.priors.base import Prior, Regulariser
from pnp.priors.rules import scene_weights
from pnp.priors.total_variation import without_impulses
from pnp.restoration.optics import Geometry
from pnp.restoration.options import PHILA, Options
from pnp.restoration.scene import Scene
from pnp.runtime.devices import backward_dtype
from pnp.terms import GradientStepPrior, Term
from pnp.terms.anchor import Anchor

_START_ITERATIONS = 6
_ANCHOR, _TETHER = 0.02, 0.12  # of λ
_TOLERANCES = {"quick": 0.02, "normal": 1e-4}
_QUICK, _LARGE, _USUAL = (7, 4), (8, 6, 3.4), (9, 6, 4, 2.6)  # of σ
_FILLING = (8, 6.6, 5.4, 4.4, 3.6, 3, 2.4, 2)
_SETTLED = {False: 0.6, True: 1.0}  # of σ
_COSTLY = 1_500_000  # pixels
_IMPULSE_SIGMAS = (0.025, 0.2)


class GradientStep(Prior):
    name, degree, curved, volumes = "gs", 2, True, True
    flags = ("weights", "activation", "sigma", "blocks", "halo")

    def __init__(self, options: Options, device: torch.device) -> None:
        super().__init__(options, device)
        self._denoisers: dict[object, Denoiser] = {}
        if options.weights is not None:
            shape = self._denoiser(3, torch.float32).prior(0, 1).potential.architecture
            self.absolute = shape is None  # we know nothing of what it was trained on

    @property
    def solvers(self) -> tuple[str, ...]:
        return ("ir-vmila",) if self.options.noise_model == "impulse" else ("auto",)

    def regularise(self, scene: Scene, plan: Plan) -> Regulariser:
        denoiser = self._denoiser(scene.data.shape[1], scene.data.dtype)
        potential = denoiser.prior(0, 1).potential
        strength, sigma = self._weights(scene, denoiser)
        dtype = backward_dtype(self.options.precision, scene.data.device)
        learned = GradientStepPrior(
            potential, sigma, strength, plan.grid, plan.halo, dtype, plan.shared
        )
        terms: tuple[Term, ...] = (learned,)
        if (frame := scene.geometry.frame).shape != scene.geometry.shape:
            terms += (Anchor.outside(frame, scene.guess(), _ANCHOR * strength),)
        return Regulariser(
            terms,
            strength,
            sigma,
            curvature=strength,
            denoise=learned.denoise,
            facts={
                "weights": denoiser.name or type(denoiser.network).__name__,
                "halo": 0 if plan.whole and plan.halo is None else self._halo(scene.data, plan),
            },
            tether=0.0 if self.options.literal else _TETHER * strength,
            **self._effort(scene, denoiser, sigma),
        )

    def start(self, scene: Scene, regulariser: Regulariser) -> Tensor:
        """The prox of the squared residual at the guess, with step 1/λ."""
        if isinstance(scene.noise, Impulse):
            return without_impulses(scene, scene.noise)
        if regulariser.direct:
            return scene.guess()
        x, fit, step = scene.guess(), scene.least_squares(lean=True), 1 / regulariser.strength
        return x.sub_(solve_in_place(fit.operator, fit.gradient(x), step, _START_ITERATIONS))

    def first_plan(self, geometry: Geometry, like: Tensor) -> Plan:
        denoiser = self._denoiser(like.shape[1], like.dtype)
        check_beside(denoiser.network, like)
        halo = denoiser.halo if self.options.halo is None else self.options.halo
        grid = tuple(-(-side // (denoiser.tile or side)) for side in geometry.shape)
        return Plan(grid, None if isinstance(halo, str) else halo)

    def network_bytes(self, geometry: Geometry, like: Tensor, plan: Plan) -> float:
        potential = self._denoiser(like.shape[1], like.dtype).prior(0, 1).potential
        margin = 0 if plan.whole else self._halo(like, plan) + potential.receptive_field(like)[1]
        shape, window = potential.architecture, window_pixels(geometry.extent, plan.grid, margin)
        each = network_bytes(shape, like.shape[1], winograd.runs_on(like, shape))
        return window * each * like.element_size() / 4

    def _effort(self, scene: Scene, denoiser: Denoiser, sigma: float) -> dict[str, Any]:
        """Under an equivariant prior the picture settles long before the objective does. The more
        pixels a sweep costs, the more it must change them. Denoising is left to the last step, so
        one sweep that all but clears the residual is enough, and a large image needs none."""
        options, shape = self.options, denoiser.prior(0, 1).potential.architecture
        ours = shape is not None and shape.equivariant
        if isinstance(scene.noise, Impulse):
            return {}
        alone, quick = scene.kind == "denoise", options.effort == "quick"
        strong = ours and not alone and options.operator is None and options.max_sweeps != 0
        strong = strong and scene.noise.convex and (options.solver == "auto" or not options.literal)
        large = scene.blurred and scene.data.ndim == 4 and scene.pixels >= _COSTLY
        levels = _FILLING if scene.kind == "inpaint" else _LARGE if large else _USUAL
        start: dict[str, Any] = {"annealing": (_QUICK if quick else levels) if strong else ()}
        start["coarse"] = int(large)
        if options.solver != "auto" or options.effort == "exact" or not (ours or quick):
            return start
        alone = alone and scene.strength is None
        start |= {"tuning": {"auto": {"tol": _TOLERANCES["quick" if alone else options.effort]}}}
        if (options.tol, options.max_sweeps, options.callback) != (None, None, None):
            return start
        cost = 1.0 if quick else min(scene.pixels / _COSTLY, 1.0)
        if alone:
            return start | {"direct": cost == 1 and options.final_denoise}
        return start | {"settled": _SETTLED[quick] * sigma * cost**1.2}

    def _halo(self, like: Tensor, plan: Plan) -> int:
        """An exact one is the receptive radius for a tile, and twice that for a block."""
        if plan.halo is not None:
            return plan.halo
        potential = self._denoiser(like.shape[1], like.dtype).prior(0, 1).potential
        return potential.receptive_field(like)[0] * (1 + (self.options.solver in PHILA))

    def _weights(self, scene: Scene, denoiser: Denoiser) -> tuple[float, float]:
        if isinstance(scene.noise, Impulse):
            noise = max(scene.noise.noise, 5e-4)
            sigma = scene.sigma or min(max(2 * noise, _IMPULSE_SIGMAS[0]), _IMPULSE_SIGMAS[1])
            return scene.strength or 0.55 * (noise / sigma) ** 2, sigma
        shape = denoiser.prior(0, 1).potential.architecture
        rules = denoiser.rules or relative_card(shape)["defaults"]
        return scene_weights(rules, scene, any_sigma=shape is not None and shape.equivariant)

    def _denoiser(self, channels: int, dtype: torch.dtype) -> Denoiser:
        """A caller's own stays on its device, and keeps its type."""
        weights = bundled_name(channels) if self.options.weights is None else self.options.weights
        if isinstance(weights, nn.Module):
            own = weights if isinstance(weights, Denoiser) else self._denoisers.get(weights)
            return self._denoisers.setdefault(weights, own or Denoiser(weights))
        if not isinstance(weights, str | os.PathLike):
            raise InputError("--weights: expected a model's name, a path or a module")
        if weights not in self._denoisers:
            loaded = load_denoiser(weights, activation=self.options.activation)
            self._denoisers[weights] = loaded.to(self.device).requires_grad_(False)
        return self._denoisers[weights].to(dtype)
