"""What a prior offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor

from pnp.blocks.planning import Plan
from pnp.errors import InputError
from pnp.io.settings import flag
from pnp.restoration.observation import Findings
from pnp.restoration.optics import Geometry
from pnp.restoration.options import PHILA, Options
from pnp.restoration.scene import Scene
from pnp.terms import Bounds, Term
from pnp.terms.bounds import UNBOUNDED
from pnp.terms.composite import Unknowns

_OWN_FLAGS = ("weights", "activation", "sigma", "blocks", "halo", "isotropic")


@dataclass(frozen=True)
class Regulariser:
    """A prior's terms for one scene, with their weights λ and σ.

    `curvature` is about the Lipschitz constant of its smooth terms' gradient. `bounds` are those
    that suit it where the user gave none. `tuning` holds, by solver, the settings that differ from
    that solver's usual ones. `denoise` is D(x, σ), if there is one. `facts` go into the report.

    A strong guess comes from denoising at the multiples of σ in `annealing`, the first `coarse` of
    them at half the size, and the image is drawn to it with the weight `tether`. The picture has
    `settled` when a sweep moves it by less than this root mean square. If `direct`, one denoising
    step will do.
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
    annealing: tuple[float, ...] = ()
    tether: float = 0.0
    settled: float = 0.0
    direct: bool = False
    coarse: int = 0


class Prior(ABC):
    """Made once for a set of options, which it checks at once, and used for many images."""

    name: ClassVar[str]

    flags: ClassVar[tuple[str, ...]] = ()
    """The flags of its own that it takes. It refuses those of other priors."""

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

    def __init__(self, options: Options, device: torch.device) -> None:
        self.options, self.device = options, device
        taken = (*self.flags, *(["blocks"] if options.solver in PHILA else []))
        for name in _OWN_FLAGS:
            if name not in taken and getattr(options, name) is not None:
                raise InputError(f"{flag(name)} has no meaning for this prior; drop it")

    @property
    @abstractmethod
    def solvers(self) -> tuple[str, ...]:
        """`--solver auto` takes the first of these that can solve the model."""

    @abstractmethod
    def regularise(self, scene: Scene, plan: Plan) -> Regulariser:
        """Its terms. They must not hold the start, whose memory is freed after the first sweep."""

    def settle(self, scene: Scene, findings: Findings) -> Scene:
        """The scene with the prior's own estimates, which all windows of an image share."""
        return scene

    def fit(self, scene: Scene, plan: Plan) -> Term:
        """The data term, in the form for which its default weights were fitted."""
        return scene.noise.term(scene, plan.lean)

    def start(self, scene: Scene, regulariser: Regulariser) -> Tensor:
        return scene.guess()

    def geometry(self, geometry: Geometry) -> Geometry:
        """The unknown image, which it may extend."""
        return geometry

    def first_plan(self, geometry: Geometry, like: Tensor) -> Plan:
        """Load what images such as the empty `like` need, and give the halo and any fixed grid."""
        return Plan()

    def network_bytes(self, geometry: Geometry, like: Tensor, plan: Plan) -> float:
        """The memory that finer tiles would save."""
        return 0.0
