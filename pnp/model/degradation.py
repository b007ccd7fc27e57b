"""All that is stated or estimated of how an observation came about."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from pnp.model.noise import Noise
from pnp.model.observation import WHOLE, Part
from pnp.model.optics import Optics
from pnp.model.units import Units
from pnp.terms import Bounds
from pnp.terms.curves import Curve


@dataclass(frozen=True)
class Defects:
    """Values, on the unit scale, that are no measurement: those from the `marks` for no data
    outwards, `salt` and pepper, the `fill` of places that no light reached, and the `saturation`
    from which on the sensor clips. If `outliers`, samples are also held against what the blur can
    have made."""

    marks: tuple[float, float] = (-math.inf, math.inf)
    salt: tuple[float, ...] = ()
    fill: float | None = None
    saturation: float | None = None
    outliers: bool = False


@dataclass(frozen=True)
class Validity:
    """`missing` samples stay out of the fit. Those of them that are `overlaid` never went through
    the blur, and come back as they were. Each is H×W, or has the data's shape."""

    missing: Tensor | None = None
    overlaid: Tensor | None = None
    clipped: Tensor | None = None


@dataclass(frozen=True)
class KernelError:
    """It does as much harm as white noise of this `level`. That gathers at edges, whose mean
    squared slope is `edges`; or is even, if that is 0."""

    level: float = 0.0
    edges: float = 0.0


@dataclass(frozen=True)
class Degradation:
    """Of one `part` of an image. `validity` and the noise's map are those of one observation of
    it; the rest holds for every window.

    `task` is denoise, deblur, enlarge or inpaint, and a share `known` of the pixels was measured.
    `step` lies between the values that occur, and the noise was read in this `context`.
    The blur acted on the `light` that the values encode. An unsharp mask of the amount
    `sharpening` came last. The image `counts` photons, whose sum is to be kept, and may be of
    `points` on a plain sky. Its values may be `linear` in the light, and if it `keeps_flux`,
    points get back what the prior takes from them. `bounds` are the user's, in `units`.
    `facts` go into the report. Data that are no image come with a `guess` at it.
    """

    optics: Optics
    units: Units
    noise: Noise
    part: Part = WHOLE
    task: str = "denoise"
    defects: Defects = Defects()
    validity: Validity = Validity()
    known: float = 1.0
    step: float = 0.0
    context: Tensor | None = None
    light: Curve | None = None
    kernel_error: KernelError = KernelError()
    sharpening: float = 0.0
    counts: bool = False
    points: bool = False
    linear: bool = False
    keeps_flux: bool = False
    bounds: Bounds | None = None
    guess: Tensor | None = None
    facts: Mapping[str, Any] = field(default_factory=dict)

    @property
    def level(self) -> float:
        """The noise ν as a solver meets it, with any error of the kernel."""
        curve = self.units.stabiliser
        return math.hypot((self.noise if curve is None else curve).level, self.kernel_error.level)
