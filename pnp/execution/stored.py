"""An image where it is stored, in a file's samples or a caller's array, and how to read from it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from pnp.execution.canvas import Canvas, DiskCanvas
from pnp.execution.layout import Layout
from pnp.execution.stack import Stack
from pnp.io.images import Picture
from pnp.io.images.formats.jpeg import block_noise
from pnp.model.observation import Observation, Source
from pnp.model.quantised import Steps
from pnp.operators import Box

Span = tuple[int, int]

_LOSSY_NOISE = 0.008  # for a lossy file that does not tell how lossy
_BAND, _VOLUME_BAND, _PLANES = 480, 96, 64
_ALIGNMENT = 16  # a JPEG's blocks stay where they are


@dataclass(frozen=True)
class StoredImage:
    """Image `index` of the `layout` of these `pages`. `reference` and `start` are `scale` times as
    large. `blank` has the image's shape, type and device, and takes no memory. `mask` is H×W, or
    has one such plane for each image.

    With a `store`, which is a folder and the mark of this work, windows are gathered on disk.
    """

    pages: Picture | Stack
    layout: Layout
    index: int
    blank: Tensor
    scale: int
    mask: Tensor | None = None
    reference: Picture | Stack | None = None
    start: Stack | None = None
    store: tuple[Path, str] | None = None

    def cut(self, box: Box | None = None, alone: bool = False) -> Observation:
        """A new copy of the box, or of everything; `alone`, without the reference and the start."""
        larger = box and box.times(self.scale)
        reference, start = (
            None if pages is None or alone else self._read(pages, larger)
            for pages in (self.reference, self.start)
        )
        mask = self.mask if self.mask is None or self.mask.ndim == 2 else self.mask[self.index]
        mask = mask if mask is None or box is None else box.of(mask).contiguous()
        data, source = self._read(self.pages, box), _source(self.pages)
        return Observation(data, source, mask, self._hidden(box), reference, start)

    def sample(self, most: int | None) -> Observation:
        """The image; or, if it has more than `most` pixels, a mosaic of parts from all over it.
        The joins count as transparent, so that no estimate takes them for edges."""
        if most is None or math.prod(self.blank.shape[2:]) <= most:
            return self.cut(alone=True)
        *depth, height, width = self.blank.shape[2:]
        planes = [_bands(size, _PLANES, _PLANES)[0] for size in depth]
        area = most // math.prod(stop - start for start, stop in planes)
        side, band = math.isqrt(area), _VOLUME_BAND if depth else _BAND
        rows = _bands(height, max(side, area // width), band)
        columns = _bands(width, max(side, area // height), band)
        parts = {
            spans: self.cut(Box.spanning([*planes, *spans]), alone=True)
            for spans in itertools.product(rows, columns)
        }

        def mosaic(piece: Callable[[Span, Span], Tensor | None]) -> Tensor:
            return torch.cat([torch.cat([piece(row, c) for c in columns], -1) for row in rows], -2)  # type: ignore[misc]

        def hidden(row: Span, column: Span) -> Tensor:
            data, own = parts[row, column].data, parts[row, column].hidden
            marks = (
                data.new_zeros(data.shape[-2:], dtype=torch.bool) if own is None else own.clone()
            )
            marks[0] |= row != rows[0]
            marks[:, 0] |= column != columns[0]
            return marks

        mask = None if self.mask is None else mosaic(lambda *spans: parts[spans].mask)
        data = mosaic(lambda *spans: parts[spans].data)
        return Observation(data, _source(self.pages), mask, mosaic(hidden))

    def neighbours(self) -> list[StoredImage]:
        """The pages that help to denoise this one."""
        return [replace(self, index=index) for index in self.layout.neighbours(self.index)]

    def is_blank(self) -> bool:
        """Whether it holds nothing but NaN."""
        *planes, height, width = self.blank.shape[2:]
        first = [(0, size) for size in planes]
        rows = (
            Box.spanning([*first, (top, min(top + 16, height)), (0, width)])
            for top in range(0, height, 16)
        )
        return all(self._read(self.pages, box).isnan().all() for box in rows)

    def is_transparent(self, box: Box) -> bool:
        return (hidden := self._hidden(box)) is not None and bool(hidden.all())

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
        measured = bool(pages.axes) and pages.pages.shape[1] == 1  # as a grey stack in a file is
        colours = pages.pages.shape[1] == 3 and pages.pages.is_floating_point() and not pages.axes
        encoded = pages.pages.dtype == torch.uint8 and not measured
        return Source(pages.levels, encoded, photograph=colours and not pages.levels.measured)
    blocks, steps = _LOSSY_NOISE * pages.lossy, None
    if tables := pages.quantisation:
        blocks = block_noise(tables[0], pages.samples.shape[-1])
        steps = Steps(tables[0] / 255, pages.block_origin)
    sky = pages.metadata.format == "FITS"
    return Source(pages.levels, pages.encoded, blocks, steps, sky, pages.mosaic)


def _bands(size: int, total: int, band: int) -> Sequence[Span]:
    """Evenly spread stretches of an axis, together at most `total` long."""
    if size <= total:
        return [(0, size)]
    count = max(total // band, 1)
    length = max(total // count // _ALIGNMENT * _ALIGNMENT, min(total, _ALIGNMENT))
    centres = ((index + 0.5) * size / count for index in range(count))
    starts = [int(centre - length / 2) // _ALIGNMENT * _ALIGNMENT for centre in centres]
    return [(start, start + length) for start in starts]
