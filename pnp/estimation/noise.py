"""Read an image's noise with the network of `pnp.networks.reader`, and name its kind."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from pnp.blocks.grid import window
from pnp.errors import muted
from pnp.estimation.levels import contrast, value_step
from pnp.estimation.samples import some_values
from pnp.likelihoods.poisson import VarianceLine
from pnp.model.holes import filled
from pnp.model.noise import Evidence, Reading, floored
from pnp.model.observation import Source
from pnp.model.units import Units
from pnp.networks.cards import load_reader
from pnp.networks.reader import CELL, Cells, Hints, above_clean
from pnp.operators import Box
from pnp.runtime.devices import SPARE_MEMORY

_TILE, _HALO = 192, 32  # on a CPU under a budget; or else wider
_PLANES = 8  # of a volume
_WHITE = 0.15  # of the spectrum's logarithm
_EVEN = 1.55  # the ratio of two deviations that still pass for one


@torch.no_grad()
def read_noise(seen: Evidence, blocks: float, soft: bool, context: Tensor | None = None) -> Reading:
    """`blocks` is the level of a JPEG's tables, and a `soft` scene is known to be blurred. A window
    is read in the `context` of its whole image."""
    data, missing = torch.atleast_3d(seen.data), seen.missing
    planes = data if data.ndim == 4 and data.shape[1] == 3 else data.flatten(0, -3)[:, None]
    holes = data.new_zeros((), dtype=torch.bool) if missing is None else missing
    holes = holes.expand_as(data).reshape(planes.shape)
    every = -(-len(planes) // _PLANES)
    planes, holes = planes[every // 2 :: every], holes[every // 2 :: every]
    if missing is not None:
        planes = filled(planes, missing if missing.ndim == 2 else holes)
    reader = load_reader(data.device)
    told = torch.tensor([soft, seen.step, blocks], device="cpu").to(data.device)
    hints, side = (
        Hints(*told[:, None].expand(-1, len(planes))),
        _TILE * (8 if not data.is_cpu else 1 if SPARE_MEMORY.get() else 2),
    )
    shape = [size + -size % CELL for size in planes.shape[2:]]

    def cells(top: int, left: int) -> Cells:
        core = Box(top, left, top + side, left + side).overlap(Box.whole(shape))
        frame = window(core, _HALO, CELL, planes.shape)
        margins = (0, -frame.shape[1] % CELL, 0, -frame.shape[0] % CELL)
        mode = "reflect" if min(frame.shape) >= CELL else "replicate"
        y = F.pad(frame.of(planes).float(), margins, mode)
        known = F.pad((~frame.of(holes).all(1, keepdim=True)).float(), margins, mode)
        inner = Box(*(edge // CELL for edge in core.within(frame)))
        return Cells(*map(inner.of, reader.cells(y, known, hints)))

    def joined(parts: list[Cells], axis: int) -> Cells:
        return Cells(*(torch.cat(field, axis) for field in zip(*parts, strict=True)))

    tops, lefts = (range(0, size, side) for size in shape)
    found = joined([joined([cells(top, left) for left in lefts], 3) for top in tops], 2)
    context = reader.context(found).mean(0, keepdim=True) if context is None else context
    level, spectrum = reader(found, context.expand(len(planes), -1, -1, -1))
    maps = torch.cat([above_clean(level, found.roughness), found.brightness, found.known], 1)
    deviations, brightness, known = maps.transpose(0, 1).cpu().numpy()
    return Reading(deviations, brightness, known, spectrum[0].cpu().numpy(), context)


def noise_deviation(image: Tensor) -> float:
    """The usual standard deviation in a C×H×W image, in its own units."""
    seen = _alone(image[None], None)
    return read_noise(seen, 0.0, False).quantile(0.5) * seen.units.span


def finest_noise(data: Tensor, missing: Tensor | None, source: Source) -> float:
    """The level in the finest octave, which hides the slopes from which a kernel is found."""
    seen = replace(_alone(data, missing), denoising=False)
    reading = read_noise(seen, source.tabled / seen.units.span, False)
    level = reading.quantile(0.5) * float(np.exp(reading.spectrum[:4].mean()))
    with muted():
        return floored(level, seen) * seen.units.span


def _alone(data: Tensor, missing: Tensor | None) -> Evidence:
    units = Units(*contrast(values := some_values(data, missing)))
    return Evidence(units.inwards(data), missing, units, step=value_step(values) / units.span)


def noise_model(reading: Reading) -> str:
    """The simplest model that says what the reader does. `camera` can say anything."""
    low, high = reading.quantile(0.1), reading.quantile(0.9)
    if np.abs(reading.spectrum[:8]).max() > _WHITE or low < 1e-6:
        return "camera"
    line = VarianceLine.through(reading)
    if line.growth > _EVEN**2:
        return "poisson" if line.scatter**2 < _EVEN else "camera"
    return "gaussian" if high < _EVEN * low else "camera"
