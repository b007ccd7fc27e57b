"""What a prior offers."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from pnp.blocks.planning import Plan
from pnp.model.optics import Geometry
from pnp.model.problem import InverseProblem
from pnp.terms import Bounds, Term
from pnp.terms.bounds import UNBOUNDED
from pnp.terms.composite import Unknowns


@dataclass(frozen=True)
class PriorSettings:
    """The flags of these names. None leaves the choice to the prior."""

    weights: Any = None
    activation: str | None = None
    isotropic: bool | None = None
    strength: float | None = None
    sigma: float | None = None
    halo: int | str | None = None
    denoiser: Callable[[Tensor, float], Any] | None = None
    precision: str = "auto"
    literal: bool = False
    amount: float = 1.0


class LastStep(NamedTuple):
    """The result is denoise(x, sigma). Steps that name one `network` can be taken as a batch."""

    denoise: Callable[[Tensor, float | Tensor], Tensor]
    sigma: float | Tensor
    network: object = None


@dataclass(frozen=True)
class Regulariser:
    """A prior's terms for one problem, with their weights λ and σ.

    `curvature` is about the Lipschitz constant of its smooth terms' gradient. `bounds` are those
    that suit it where the user gave none. `tuning` holds, by solver, the settings that differ from
    that solver's usual ones. `facts` go into the report.

    `denoise` is D(x, σ), if there is one, and `last_step` says how the solver's result is denoised.
    If the prior is `equivariant`, it may be called at any σ, so that a warm start can anneal.
    """

    terms: tuple[Term, ...]
    strength: float
    sigma: float | None = None
    curvature: float = 0.0
    bounds: Bounds = UNBOUNDED
    unknowns: Unknowns | None = None
    tuning: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    denoise: Callable[[Tensor, float], Tensor] | None = None
    facts: Mapping[str, Any] = field(default_factory=dict)
    last_step: Callable[[], LastStep] | None = None
    equivariant: bool = False


class Prior(ABC):
    """Made once for its settings, and used for many images."""

    name: ClassVar[str]

    flags: ClassVar[tuple[str, ...]] = ()
    """The flags of its own that it takes. Those of other priors are refused."""

    degree: ClassVar[int] = 1
    """The power of the contrast with which it grows, when σ grows too."""

    curved: ClassVar[bool] = False
    """Whether it may see the image through a curve, as it would a photograph."""

    images: ClassVar[float] = 0.0
    """Its own memory, in copies of the image."""

    volumes: ClassVar[bool] = False
    """Whether it takes a volume."""

    counting: ClassVar[bool] = False
    """Whether it is for images of counted photons, even where so many came that no noise shows."""

    textured: ClassVar[bool] = False
    """Whether it is for images that are all texture, from which only white noise can be told."""

    piecewise: ClassVar[bool] = False
    """Whether `--blocks` cuts the image into windows, since it has no tiles."""

    local: ClassVar[bool] = True
    """Whether a pixel's cost depends on its neighbours alone, as windows need."""

    absolute: bool = False
    """Whether black and white mean something to it, so that the values must stay as they are."""

    def __init__(self, settings: PriorSettings, device: torch.device) -> None:
        self.settings, self.device = settings, device
        self._strength: float | None = None

    @abstractmethod
    def solvers(self, impulses: bool, blurred: bool) -> tuple[str, ...]:
        """`--solver auto` takes the first of these that can solve the objective."""

    @abstractmethod
    def regularise(self, problem: InverseProblem, plan: Plan) -> Regulariser:
        """Its terms. They must not hold the start, whose memory is freed after the first sweep."""

    def fitted(self, problem: InverseProblem) -> Self:
        """If it is `counting`, with its own estimates for an image, which all windows share."""
        return self

    def prepared(self, problem: InverseProblem, plan: Plan) -> InverseProblem:
        """The problem that it would rather solve."""
        return problem

    def with_strength(self, strength: float) -> Self:
        """With this λ, in a problem's own units."""
        other = copy.copy(self)
        other._strength = strength
        return other

    def strength(self, problem: InverseProblem) -> float | None:
        """λ in the problem's units, if it has been chosen."""
        stated, span = self.settings.strength, problem.degradation.units.span
        return self._strength or (stated and stated * span ** (self.degree - 2))

    def sigma(self, problem: InverseProblem) -> float | None:
        """σ likewise."""
        return self.settings.sigma and self.settings.sigma / problem.degradation.units.span

    def data_term(self, problem: InverseProblem, plan: Plan) -> Term:
        """In the form for which its default weights were fitted."""
        return problem.data_term(plan.lean)

    def start(self, problem: InverseProblem, regulariser: Regulariser) -> Tensor:
        return problem.guess()

    def beyond(self, problem: InverseProblem) -> Tensor | None:
        """The light that it expects in the data from beyond the unknown image."""
        return None

    def geometry(self, geometry: Geometry) -> Geometry:
        """The unknown image, which it may extend."""
        return geometry

    def first_plan(self, geometry: Geometry, like: Tensor) -> Plan:
        """Load what images such as the empty `like` need, and give the halo and any fixed grid."""
        return Plan()

    def network_bytes(self, geometry: Geometry, like: Tensor, plan: Plan) -> float:
        """The memory that finer tiles would save."""
        return 0.0
