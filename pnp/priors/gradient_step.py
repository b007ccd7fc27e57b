"""`--prior gs`: λ·g_σ(x), the learned potential whose gradient step is a denoiser."""

from __future__ import annotations

import os
from collections.abc import Callable

import torch
from torch import Tensor, nn

from pnp.blocks.planning import Plan, network_bytes, window_pixels
from pnp.denoiser import Denoiser, check_beside, load_denoiser
from pnp.errors import InputError
from pnp.model.noise import NoiseMap, beside
from pnp.model.optics import Geometry
from pnp.model.problem import InverseProblem
from pnp.networks.cards import Rules, bundled_name, load_spectral_prior, relative_card
from pnp.networks.native import winograd
from pnp.networks.potential import Potential
from pnp.operators.conjugate import solve_in_place
from pnp.priors.base import LastStep, Prior, PriorSettings, Regulariser
from pnp.priors.predenoising import without_grain, without_stripes
from pnp.priors.rules import chosen_weights, is_unanchored, last_sigma
from pnp.priors.total_variation import first_guess
from pnp.runtime.devices import backward_dtype
from pnp.terms import GradientStepPrior, Term
from pnp.terms.anchor import Anchor

_START_ITERATIONS = 6
_MARGINS = 0.02  # of λ: the weight that holds them to the guess
_IMPULSE_SIGMAS = (0.025, 0.2)


class GradientStep(Prior):
    name, degree, curved, volumes = "gs", 2, True, True
    flags = ("weights", "activation", "sigma", "blocks", "halo")

    def __init__(self, settings: PriorSettings, device: torch.device) -> None:
        super().__init__(settings, device)
        self._denoisers: dict[object, Denoiser] = {}
        if settings.weights is not None:
            shape = self._denoiser(3, torch.float32).prior(0, 1).potential.architecture
            self.absolute = shape is None  # we know nothing of what it was trained on

    def solvers(self, impulses: bool, blurred: bool) -> tuple[str, ...]:
        return ("ir-vmila",) if impulses else ("auto",)

    def prepared(self, problem: InverseProblem, plan: Plan) -> InverseProblem:
        """The spectral prior first removes the noise that a solve would take for white."""
        settings, noise, data = self.settings, problem.degradation.noise.map, problem.data
        if noise is None or settings.literal or settings.weights is not None or data.ndim != 4:
            return problem

        def denoised(y: Tensor) -> Tensor:
            potential = self._denoiser(y.shape[1], y.dtype).prior(0, 1).potential
            dtype = backward_dtype(settings.precision, self.device)
            learned = GradientStepPrior(potential, 0, 1, plan.grid, plan.halo, dtype, plan.shared)
            step = self._described(problem, learned, noise, 1.0)
            return step.denoise(y, step.sigma)

        if problem.task == "enlarge" and not (settings.strength or settings.sigma):
            return without_grain(problem, denoised)
        image = problem.task == "deblur" and problem.degradation.optics.operator is None
        return without_stripes(problem, noise, denoised) if image else problem

    def regularise(self, problem: InverseProblem, plan: Plan) -> Regulariser:
        data = problem.data
        denoiser = self._denoiser(problem.blank().shape[1], data.dtype)
        potential = denoiser.prior(0, 1).potential
        strength, sigma = self._weights(problem, denoiser)
        dtype = backward_dtype(self.settings.precision, data.device)
        learned = GradientStepPrior(
            potential, sigma, strength, plan.grid, plan.halo, dtype, plan.shared
        )
        terms: tuple[Term, ...] = (learned,)
        if (frame := problem.geometry.frame).shape != problem.geometry.shape:
            terms += (Anchor.outside(frame, problem.guess(), _MARGINS * strength),)
        return Regulariser(
            terms,
            strength,
            sigma,
            curvature=strength,
            denoise=learned.denoise,
            facts={
                "weights": denoiser.name or type(denoiser.network).__name__,
                "halo": 0 if plan.whole and plan.halo is None else self._halo(data, plan),
            },
            last_step=self._last_step(problem, learned, sigma),
            equivariant=potential.architecture is not None and potential.architecture.equivariant,
        )

    def start(self, problem: InverseProblem, regulariser: Regulariser) -> Tensor:
        """The prox of the squared residual at the guess, with step 1/λ."""
        if problem.impulses is not None:
            return first_guess(problem)
        x, fit = problem.guess(), problem.samples.least_squares(lean=True)
        step = 1 / regulariser.strength
        return x.sub_(solve_in_place(fit.operator, fit.gradient(x), step, _START_ITERATIONS))

    def first_plan(self, geometry: Geometry, like: Tensor) -> Plan:
        denoiser = self._denoiser(like.shape[1], like.dtype)
        check_beside(denoiser.network, like)
        halo = denoiser.halo if self.settings.halo is None else self.settings.halo
        grid = tuple(-(-side // (denoiser.tile or side)) for side in geometry.shape)
        return Plan(grid, None if isinstance(halo, str) else halo)

    def network_bytes(self, geometry: Geometry, like: Tensor, plan: Plan) -> float:
        potential = self._denoiser(like.shape[1], like.dtype).prior(0, 1).potential
        margin = 0 if plan.whole else self._halo(like, plan) + potential.receptive_field(like)[1]
        shape, window = potential.architecture, window_pixels(geometry.extent, plan.grid, margin)
        each = network_bytes(shape, like.shape[1], winograd.runs_on(like, shape))
        return window * each * like.element_size() / 4

    def _last_step(
        self, problem: InverseProblem, learned: GradientStepPrior, sigma: float
    ) -> Callable[[], LastStep] | None:
        """With no blur, the pixels are as noisy as they came, though holes need a large σ. So does
        what a caller's operator leaves out."""
        shape, settings = learned.potential.architecture, self.settings
        if problem.degradation.optics.operator is not None:
            return lambda: LastStep(learned.denoise, min(sigma, problem.level))
        if shape is not None and shape.equivariant and is_unanchored(self, problem):
            most = last_sigma(self._rules(problem), problem)
            if sigma > most:
                return lambda: LastStep(learned.denoise, most)
        if problem.samples.blurred:
            return None
        mapped = shape is not None and shape.takes_maps and problem.data.ndim == 4
        chosen = settings.literal or self.strength(problem) or self.sigma(problem)
        if problem.task == "inpaint" and mapped and not chosen:
            return lambda: _round_holes(problem, self._mapped(problem, learned, problem.level))
        sigma = min(sigma, problem.level) if problem.task == "inpaint" else sigma
        if mapped:
            return lambda: self._mapped(problem, learned, sigma)
        return lambda: LastStep(learned.denoise, sigma * max(settings.amount, 1))

    def _mapped(
        self, problem: InverseProblem, learned: GradientStepPrior, sigma: float
    ) -> LastStep:
        """For a network that takes a σ for each pixel."""
        sigma *= max(self.settings.amount, 1)
        factor, left = sigma / problem.level, problem.noise_left
        if (described := problem.degradation.noise.map) is not None:
            return self._described(problem, learned, described, factor)
        own = sigma if left is None else left[None, None] * (factor * problem.degradation.level)
        return LastStep(learned.denoise, own, learned.potential.network)

    def _described(
        self, problem: InverseProblem, learned: GradientStepPrior, noise: NoiseMap, factor: float
    ) -> LastStep:
        """The bundled priors have a form that also takes the noise's spectrum."""
        x = problem.data
        sigma = noise.graded().beside(x)[None, None] * factor
        sigma = sigma if problem.noise_left is None else sigma.mul_(problem.noise_left)
        if self.settings.weights is None:
            spectral = load_spectral_prior(bundled_name(x.shape[1]), x.device, x.dtype)
            network, gain = spectral.for_spectrum(beside(noise.spectrum, x)[None])
            learned, sigma = learned.with_potential(Potential(network)), sigma.mul_(gain)
        else:
            sigma.mul_(problem.level / sigma.square().mean().sqrt() * factor)
        return LastStep(learned.denoise, sigma, learned.potential.network)

    def _halo(self, like: Tensor, plan: Plan) -> int:
        """An exact one is the receptive radius for a tile, and twice that for a block."""
        if plan.halo is not None:
            return plan.halo
        potential = self._denoiser(like.shape[1], like.dtype).prior(0, 1).potential
        return potential.receptive_field(like)[0] * (1 + plan.blockwise)

    def _weights(self, problem: InverseProblem, denoiser: Denoiser) -> tuple[float, float]:
        if problem.impulses is not None:
            noise, (least, most) = max(problem.impulses.noise, 5e-4), _IMPULSE_SIGMAS
            sigma = self.sigma(problem) or min(max(2 * noise, least), most)
            return self.strength(problem) or 0.55 * (noise / sigma) ** 2, sigma
        shape, rules = denoiser.prior(0, 1).potential.architecture, self._rules(problem)
        return chosen_weights(self, rules, problem, shape is not None and shape.equivariant)

    def _rules(self, problem: InverseProblem) -> Rules:
        denoiser = self._denoiser(problem.blank().shape[1], problem.data.dtype)
        shape = denoiser.prior(0, 1).potential.architecture
        return denoiser.rules or relative_card(shape)["defaults"]

    def _denoiser(self, channels: int, dtype: torch.dtype) -> Denoiser:
        """A caller's own stays on its device, and keeps its type."""
        weights = bundled_name(channels) if self.settings.weights is None else self.settings.weights
        if isinstance(weights, nn.Module):
            own = weights if isinstance(weights, Denoiser) else self._denoisers.get(weights)
            return self._denoisers.setdefault(weights, own or Denoiser(weights))
        if not isinstance(weights, str | os.PathLike):
            raise InputError("--weights: expected a model's name, a path or a module")
        if (key := (weights, dtype)) not in self._denoisers:
            loaded = load_denoiser(weights, activation=self.settings.activation)
            self._denoisers[key] = loaded.to(self.device, dtype).requires_grad_(False)
        return self._denoisers[key]


def _round_holes(problem: InverseProblem, step: LastStep) -> LastStep:
    """The solve only fills the holes. The measured pixels are denoised as if there were none, but
    more gently beside them, since what was filled in has no noise."""
    if (missing := problem.samples.missing) is None:
        return LastStep(lambda x, sigma: step.denoise(problem.data, sigma), step.sigma)
    return LastStep(
        lambda x, sigma: step.denoise(x.where(missing, problem.data), sigma),
        problem.known_nearby().clamp_min_(0.01).pow_(0.25).mul_(step.sigma),
    )
