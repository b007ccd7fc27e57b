"""An image where it is stored, in a file's samples or a caller's array, and how to read from it."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from pnp.io.images import Picture
from pnp.io.images.formats.jpeg import block_noise
from pnp.operators import Box
from pnp.restoration.canvas import Canvas, DiskCanvas
from pnp.restoration.layout import Layout
from pnp.restoration.observation import Observation, Source
from pnp.restoration.quantised import Steps
from pnp.restoration.stack import Stack

_LOSSY_NOISE = 0.008  # for a lossy file that does not tell how lossy


class Held(NamedTuple):
    """The main memory that an image takes beside its solve, in bytes."""

    whole: int
    in_windows: int


@dataclass(frozen=True)
class Original:
    """Image `index` of the `layout` of these `pages`. `reference` and `start` are `scale` times as
    large. `blank` has the image's shape, type and device, and takes no memory.

    With a `store`, which is a folder and the mark of this work, windows are gathered on disk.
    """

    pages: Picture | Stack
    layout: Layout
    index: int
    blank: Tensor
    held: Held
    scale: int
    reference: Picture | Stack | None = None
    start: Stack | None = None
    store: tuple[Path, str] | None = None

    def cut(self, box: Box | None = None) -> Observation:
        """A new copy of the box, or of everything."""
        larger = box and box.times(self.scale)
        reference, start = (
            None if pages is None else self._read(pages, larger)
            for pages in (self.reference, self.start)
        )
        data = self._read(self.pages, box)
        return Observation(data, _source(self.pages), self._hidden(box), reference, start)

    def canvas(self, shape: tuple[int, ...], grid: tuple[int, ...]) -> Canvas:
        """The place for a result in windows."""
        if self.store is None:
            return Canvas(self.blank.new_empty(shape), grid)
        folder, mark = self.store
        return DiskCanvas(folder / str(self.index), mark, shape, grid)

    def _read(self, pages: Picture | Stack, box: Box | None) -> Tensor:
        area = () if box is None else tuple(slice(*span) for span in box.spans[-2:])
        planes = slice(*box.spans[0]) if box is not None and box.ndim == 3 else slice(None)

        def page(number: int) -> Tensor:
            if isinstance(pages, Stack):
                return pages.unit(number, *area)
            return torch.from_numpy(pages.page(number, *area))[None]

        return self.layout.joined(page, self.index, planes)

    def _hidden(self, box: Box | None) -> Tensor | None:
        """A page that is transparent all over is restored as if it were not."""
        alpha = self.pages.alpha if isinstance(self.pages, Picture) else None
        if alpha is None or self.layout.depth > 1 or not (box is None or alpha[self.index].any()):
            return None
        area = () if box is None else (slice(*span) for span in box.spans)
        return torch.from_numpy(alpha[self.index, *area] == 0)


def _source(pages: Picture | Stack) -> Source:
    if isinstance(pages, Stack):
        return Source(pages.levels, encoded=pages.pages.dtype == torch.uint8)
    tables, sky = pages.quantisation, pages.metadata.format == "FITS"
    if not (blocks := block_noise(tables[0], pages.samples.shape[-1]) if tables else 0.0):
        lossy = _LOSSY_NOISE * pages.lossy
        return Source(pages.levels, pages.encoded, lossy, lossy, sky)
    steps = Steps(tables[0] / 255, pages.block_origin)
    return Source(pages.levels, pages.encoded, blocks, pages.quantisation_noise, sky, steps)
