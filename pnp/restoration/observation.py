"""One image as it was read, and the way between its units and those that it is solved in."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from pnp.io.images.levels import UNIT, Levels
from pnp.operators.base import by_planes
from pnp.restoration.quantised import Steps
from pnp.terms.curves import Stabiliser

T = TypeVar("T")


@dataclass(frozen=True)
class Source:
    """What a file or an array says of its samples.

    `encoded`: they are encoded for display. `blocks` is the σ that removes the artefacts of its
    lossy compression, and `compression` their typical size, both of full scale. `sky`: it is
    in the format of astronomers. `steps` are a JPEG's for the brightness.
    """

    levels: Levels = UNIT
    encoded: bool = False
    blocks: float = 0.0
    compression: float = 0.0
    sky: bool = False
    steps: Steps | None = None


@dataclass(frozen=True)
class Observation:
    """`data` is B×C×(Z×)H×W on the unit scale, and may be overwritten. `hidden` marks its
    transparent pixels. `reference` and `start` are laid out as the result will be."""

    data: Tensor
    source: Source = Source()
    hidden: Tensor | None = None
    reference: Tensor | None = None
    start: Tensor | None = None

    def to(self, device: torch.device) -> Observation:
        data = self.data.to(device)
        others = (t if t is None else t.to(data) for t in (self.reference, self.start))
        hidden = None if self.hidden is None else self.hidden.to(device)
        return Observation(data, self.source, hidden, *others)

    def channel(self, index: int) -> Observation:
        parts = (self.data, self.reference, self.start)
        data, *others = (t if t is None else t[:, index : index + 1].contiguous() for t in parts)
        return Observation(data, self.source, self.hidden, *others)  # type: ignore[arg-type]


class Findings(dict[str, Any]):
    """The estimates that hold for a whole image, so that all its windows get one model."""

    def once(self, name: str, find: Callable[..., T], *arguments: Any) -> T:
        if name not in self:
            self[name] = find(*arguments)
        return self[name]


@dataclass(frozen=True)
class Units:
    """A solver sees (x − low)/span for x on the unit scale, and then the `stabiliser` of that."""

    low: float = 0.0
    span: float = 1.0
    stabiliser: Stabiliser | None = None

    def inwards(self, x: Tensor) -> Tensor:
        u = (x - self.low).div_(self.span)
        return u if self.stabiliser is None else by_planes(self.stabiliser.encode, u, out=u)

    def outwards(self, u: Tensor) -> Tensor:
        x = u.clone() if self.stabiliser is None else by_planes(self.stabiliser.restore, u)
        return x.mul_(self.span).add_(self.low)

    def level_of(self, x: float) -> float:
        if math.isinf(x):
            return x
        return self.inwards(torch.tensor([[x]], dtype=torch.float64, device="cpu")).item()
