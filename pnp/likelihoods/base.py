"""What a noise model offers. The defaults are those of white noise of one strength."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from pnp.errors import InputError, notes
from pnp.estimation.evidence import Evidence
from pnp.terms import Term
from pnp.terms.curves import Stabiliser
from pnp.terms.likelihood import Likelihood

if TYPE_CHECKING:
    from pnp.io.images.levels import Levels
    from pnp.restoration.options import Degradation
    from pnp.restoration.scene import Scene

LEAST_LEVEL, _LEAST_GIVEN_LEVEL = 0.002, 0.001  # of the contrast


@dataclass(frozen=True)
class Noise:
    """Noise as one image has it, in the units of `Evidence.data`. Priors take their default weights
    from `level`, the standard deviation of the white noise that would do as much harm."""

    level: float

    absolute: ClassVar[bool] = False
    """Whether black and white mean something to it, so that the values must stay as they are."""

    convex: ClassVar[bool] = False
    """Whether its loss is convex, so that a start may fit the data closely without harm."""

    @classmethod
    def estimate(cls, seen: Evidence, options: Degradation) -> Self:
        """What `options` state is obeyed, and the rest is read from the image."""
        return cls(given_level(seen, options) or floored(seen.white(), seen))

    @staticmethod
    def simulate(clean: Tensor, options: Any, random: Generator, levels: Levels) -> Tensor:
        """The C×H×W image, which may be overwritten, with this noise."""
        raise InputError(f"--noise-model {options.noise_model} cannot be simulated")

    def loss(self, prediction: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
        """The negative log likelihood times level², and its slope; see `terms.likelihood.Loss`."""
        raise NotImplementedError

    def term(self, scene: Scene, lean: bool) -> Term:
        """The data term. If `lean`, it should spend time to save memory."""
        operator = scene.geometry.operator
        return Likelihood(operator, scene.data, self.loss, None, scene.weights(), scene.clipped)

    def spread(self, x: Tensor) -> Tensor | float:
        """A sample's standard deviation at these brightnesses."""
        return self.level

    def stabiliser(self, blurred: bool, curved: bool) -> Stabiliser | None:
        """A curve to put the data through. `curved`: the prior does not mind one."""
        return None

    def alone(self) -> float:
        """The level that counts when there is no blur."""
        return self.level

    def under_blur(self) -> float:
        """The level that counts when the image is deblurred or enlarged."""
        return self.level

    def stabilised(self, curve: Stabiliser) -> float:
        """A sample's standard deviation after its own `stabiliser`."""
        return curve.level

    def trusted(self, data: Tensor) -> Tensor:
        """The data as a first guess should take them."""
        return data

    def facts(self, seen: Evidence) -> dict[str, Any]:
        """For the report: `noise`, and any parameters."""
        return {"noise": self.level / seen.full_scale}

    def describe(self, seen: Evidence) -> str:
        return f"white, estimated at {self.level / seen.full_scale:.4g} of full scale"


def given_level(seen: Evidence, options: Degradation) -> float | None:
    if isinstance(options.noise, str):
        return None
    if (level := options.noise * seen.full_scale) < _LEAST_GIVEN_LEVEL:
        floor = _LEAST_GIVEN_LEVEL / seen.full_scale
        notes.info("noise: using the floor of %.3g for %g", floor, options.noise)
    return max(level, _LEAST_GIVEN_LEVEL)


def floored(level: float, seen: Evidence) -> float:
    floors = {
        "for clean images": LEAST_LEVEL,
        "for the rounding of its samples": seen.rounding,
        "for its lossy compression": seen.blocks,
    }
    cause = max(floors, key=floors.__getitem__)
    if level < floors[cause]:
        notes.info("noise: next to none is seen; using the floor %s", cause)
    return max(level, floors[cause])


def beside(values: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(values, np.float32)).to(like)
