"""An image as it was read: its samples, which of them are valid, and what its file says."""

from __future__ import annotations

from dataclasses import dataclass, replace
from types import EllipsisType

import torch
from torch import Tensor

from pnp.io.images.levels import UNIT, Levels
from pnp.model.quantised import Steps

Part = tuple[slice | EllipsisType, ...]
"""An index into an image: one channel, one colour of a mosaic, or `WHOLE`."""

WHOLE: Part = (...,)


@dataclass(frozen=True)
class Source:
    """What a file or an array says of its samples.

    `encoded`: they are encoded for display. `blocks` is the level of its lossy compression's
    errors, of full scale, and `steps` are a JPEG's for the brightness. `sky`: it is in the format
    of astronomers. `mosaic`: it is a colour sensor's frame before demosaicing. `photograph`: it is
    an array of three colours in floats on a display's scale, whose light nobody measures.
    """

    levels: Levels = UNIT
    encoded: bool = False
    blocks: float = 0.0
    steps: Steps | None = None
    sky: bool = False
    mosaic: bool = False
    photograph: bool = False

    @property
    def tabled(self) -> float:
        """`blocks` where the file's own tables tell it, and 0 where it is a guess."""
        return 0.0 if self.steps is None else self.blocks


@dataclass(frozen=True)
class Observation:
    """`data` is B×C×(Z×)H×W on the unit scale. The user's `mask` and the `hidden`, transparent
    pixels are H×W. `reference` and `start` are laid out as the result will be."""

    data: Tensor
    source: Source = Source()
    mask: Tensor | None = None
    hidden: Tensor | None = None
    reference: Tensor | None = None
    start: Tensor | None = None

    def to(self, device: torch.device) -> Observation:
        data = self.data.to(device)
        mask, hidden = (t if t is None else t.to(device) for t in (self.mask, self.hidden))
        reference, start = (t if t is None else t.to(data) for t in (self.reference, self.start))
        return Observation(data, self.source, mask, hidden, reference, start)

    def part(self, part: Part) -> Observation:
        tensors = {name: t for name, t in vars(self).items() if isinstance(t, Tensor)}
        planar = part[0] is Ellipsis
        cut = {n: t[part].contiguous() for n, t in tensors.items() if planar or t.ndim > 2}
        return replace(self, **cut)  # type: ignore[arg-type]


def either(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    """The union of two sets of samples, of which None is the empty one."""
    return first if second is None else second if first is None else first | second


def in_any_plane(marked: Tensor | None) -> Tensor | None:
    """As H×W."""
    return marked if marked is None or marked.ndim <= 2 else marked.flatten(0, -3).any(0)
