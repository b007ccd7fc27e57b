"""A mosaic of parts from all over a large image, from which its estimates are made."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from pnp.operators import Box
from pnp.restoration.observation import Observation
from pnp.restoration.optics import Optics
from pnp.restoration.restorer import Task

Spans = Sequence[tuple[int, int]]

_BAND, _BLIND_BAND, _VOLUME_BAND, _PLANES = 320, 480, 96, 64
_ALIGNMENT = 16  # a JPEG's blocks stay where they are


def sample(task: Task) -> tuple[Observation, Optics]:
    """The image, or as much of it as the plan has room for, and the optics with its mask. The
    joins of a mosaic count as transparent, so that no estimate takes them for edges."""
    restorer, plan, original = task
    shape = original.blank.shape[2:]
    if plan.windows is None or math.prod(shape) <= plan.windows.sample:
        return original.cut(), restorer.optics
    *depth, height, width = shape
    planes = [_bands(size, _PLANES, _PLANES)[0] for size in depth]
    area = plan.windows.sample // math.prod(stop - start for start, stop in planes)
    band = _VOLUME_BAND if depth else _BLIND_BAND if restorer.options.blind else _BAND
    side = math.isqrt(area)
    rows = _bands(height, max(side, area // width), band)
    columns = _bands(width, max(side, area // height), band)
    parts = {
        (row, column): original.cut(Box.spanning([*planes, row, column]))
        for row, column in itertools.product(rows, columns)
    }

    def mosaic(piece: Callable[[tuple[int, int], tuple[int, int]], Tensor]) -> Tensor:
        return torch.cat([torch.cat([piece(row, c) for c in columns], -1) for row in rows], -2)

    def hidden(row: tuple[int, int], column: tuple[int, int]) -> Tensor:
        data, own = parts[row, column].data, parts[row, column].hidden
        marks = data.new_zeros(data.shape[-2:], dtype=torch.bool) if own is None else own.clone()
        marks[0] |= row != rows[0]
        marks[:, 0] |= column != columns[0]
        return marks

    optics, source = restorer.optics, parts[rows[0], columns[0]].source
    if (mask := optics.missing(torch.device("cpu"))) is not None:
        optics = optics.with_mask(mosaic(lambda *spans: Box.spanning(spans).of(mask)))
    return Observation(mosaic(lambda *spans: parts[spans].data), source, mosaic(hidden)), optics


def _bands(size: int, total: int, band: int) -> Spans:
    """Evenly spread stretches of an axis, together at most `total` long."""
    if size <= total:
        return [(0, size)]
    count = max(total // band, 1)
    length = max(total // count // _ALIGNMENT * _ALIGNMENT, min(total, _ALIGNMENT))
    centres = ((index + 0.5) * size / count for index in range(count))
    starts = [int(centre - length / 2) // _ALIGNMENT * _ALIGNMENT for centre in centres]
    return [(start, start + length) for start in starts]
