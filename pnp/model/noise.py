"""What a noise model offers, and what it is made from. The defaults are those of white noise."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from pnp.errors import InputError, notes
from pnp.io.images.levels import Levels
from pnp.model.samples import Samples
from pnp.model.stated import Stated
from pnp.model.units import Units
from pnp.networks.reader import CELL
from pnp.terms import Term
from pnp.terms.curves import Stabiliser
from pnp.terms.likelihood import Likelihood

LEAST_LEVEL = 0.002  # of the contrast: no blur is known well enough to trust the data further
_STEEPEST, _GRADES = 3, 8


class Reading(NamedTuple):
    """What the reader makes of an image. The first three are planes × rows × columns of cells: the
    noise's standard deviation, the mean brightness, and the share of valid pixels. `spectrum` and
    `context` are as in `pnp.networks.reader`."""

    deviations: np.ndarray
    brightness: np.ndarray
    known: np.ndarray
    spectrum: np.ndarray
    context: Tensor

    def quantile(self, share: float) -> float:
        """Of the valid pixels' standard deviations."""
        order = self.deviations.argsort(None)
        area = self.known.ravel()[order].cumsum()
        return float(self.deviations.ravel()[order[area.searchsorted(share * area[-1])]])

    @property
    def deviation(self) -> float:
        """The root mean square over the valid pixels."""
        return float(np.average(self.deviations**2, weights=self.known + 1e-12) ** 0.5)


@dataclass(frozen=True)
class Evidence:
    """An image in its `units`, with the `step` between its values. The noise has been read unless
    it is stated. `denoising`: there is no blur to undo, and no hole to fill. `gain` is the
    operator's norm."""

    data: Tensor
    missing: Tensor | None
    units: Units
    denoising: bool = True
    step: float = 0.0
    reading: Reading | None = None
    gain: float = 1.0

    @property
    def read(self) -> Reading:
        assert self.reading is not None
        return self.reading


class Impulses(NamedTuple):
    """Salt and pepper are not `kept` in the data term. Other samples that seem hit, a share
    `suspects` of all, stay in it for the solver to judge. The rest are `spared`, and have this
    `noise`."""

    kept: Tensor
    spared: Tensor
    suspects: float
    noise: float

    @property
    def density(self) -> float:
        """The share of samples that are kept."""
        return max(self.kept.count_nonzero().item() / self.kept.numel(), 0.05)


class NoiseMap(NamedTuple):
    """A pixel's standard deviation in each of the reader's cells, and the noise's spectrum."""

    deviations: np.ndarray
    spectrum: np.ndarray

    @property
    def gains(self) -> tuple[float, float]:
        """The root of the spectrum in the middle octaves, where a blur leaves signal, over a white
        one's: in the strongest direction, and in the usual one. Stripes set them apart."""
        *directions, colour = np.exp(2 * self.spectrum.reshape(-1, 4)[1:3]).mean(0).tolist()
        most, usual = (max(own, (own + colour) / 2) ** 0.5 for own in sorted(directions)[:0:-1])
        return most, usual

    def graded(self) -> NoiseMap:
        """With no cell far below its neighbours. A prior's step is about σ²/σ′ where a level σ
        lies beside a lower σ′, and so has no bound beside a clean cell."""
        cells = torch.from_numpy(self.deviations)[None]
        for _ in range(_GRADES):
            cells = cells.maximum(F.max_pool2d(cells, 3, 1, 1) / _STEEPEST)
        return self._replace(deviations=cells[0].numpy())

    def beside(self, data: Tensor) -> Tensor:
        """H×W."""
        cells = beside(self.deviations, data)[None, None]
        pixels = F.interpolate(cells, scale_factor=CELL, mode="bilinear")
        return pixels[0, 0, : data.shape[-2], : data.shape[-1]]


@dataclass(frozen=True)
class Noise:
    """Noise as one image has it, in the units of `Evidence.data`. Priors take their default weights
    from `level`, the standard deviation of the white noise that would do as much harm."""

    level: float

    absolute: ClassVar[bool] = False
    """Whether black and white mean something to it, so that the values must stay as they are."""

    convex: ClassVar[bool] = False
    """Whether its loss is convex, so that a warm start may fit the data closely without harm."""

    @classmethod
    def reads(cls, stated: Stated) -> bool:
        """Whether `estimate` needs the reader's answer."""
        return stated.noise is None

    @classmethod
    def estimate(cls, seen: Evidence, stated: Stated) -> Self:
        """What is stated is obeyed, and the rest is read from the image."""
        return cls(stated_level(seen, stated) or floored(seen.read.quantile(0.5), seen))

    def in_window(self, seen: Evidence) -> Self:
        """The same noise in another part of the image. A `map` needs that part's reading."""
        return self

    @staticmethod
    def simulate(clean: Tensor, stated: Stated, random: Generator, levels: Levels) -> Tensor:
        """The C×H×W image, which may be overwritten, with this noise."""
        raise InputError(f"--noise-model {stated.noise_model} cannot be simulated")

    def loss(self, prediction: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
        """The negative log likelihood times level², and its slope; see `terms.likelihood.Loss`."""
        raise NotImplementedError

    def data_term(self, samples: Samples, lean: bool) -> Term:
        """If `lean`, it should spend time to save memory."""
        weights = samples.weights()
        return Likelihood(samples.operator, samples.data, self.loss, None, weights, samples.clipped)

    @property
    def map(self) -> NoiseMap | None:
        """Where the noise is not one white level, and no curve makes it so."""
        return None

    @property
    def impulses(self) -> Impulses | None:
        return None

    @property
    def black(self) -> float | None:
        """Where photons were counted, the value that stands for none."""
        return None

    def spread(self, x: Tensor) -> Tensor | float:
        """A sample's standard deviation in an image such as x."""
        return self.level

    def stabiliser(self, blurred: bool) -> Stabiliser | None:
        """A curve that evens the noise out, for priors that do not mind one."""
        return None

    def facts(self, units: Units) -> dict[str, Any]:
        """For the report: `noise`, and any parameters."""
        return {"noise": self.level * units.span}

    def describe(self, units: Units) -> str:
        return f"white, estimated at {self.level * units.span:.4g} of full scale"


def stated_level(seen: Evidence, stated: Stated) -> float | None:
    """No solver can take a noise of 0."""
    floor = LEAST_LEVEL / 2 * seen.gain
    if stated.noise == 0:
        notes.info("noise: using the floor of %.3g for 0", floor * seen.units.span)
    return None if stated.noise is None else stated.noise / seen.units.span or floor


def floored(level: float, seen: Evidence) -> float:
    """Undoing a blur amplifies the rounding of the samples too, and the kernel's least error."""
    floor = 1e-7 if seen.denoising else max(LEAST_LEVEL * seen.gain, seen.step / 12**0.5)
    if level < floor and not seen.denoising:
        notes.info("noise: next to none is seen; using the floor for clean images")
    return max(level, floor)


def beside(values: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(values, np.float32)).to(like)
