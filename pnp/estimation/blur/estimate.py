"""Choose between no blur, a lens's blur and a free kernel, and say how far to believe it."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from pnp.estimation.blur import taps
from pnp.estimation.blur.cartoon import Cartoon
from pnp.estimation.blur.lens import lens_kernel
from pnp.estimation.blur.plane import PIXELS, Plane
from pnp.estimation.blur.poses import turning_kernels
from pnp.estimation.blur.pyramid import Found, free_kernel, polished
from pnp.estimation.blur.refine import Denoise, refined

_SMALLEST_SIDE, _TRUSTED_SIDE = 48, 90
_FLAT = 1.3  # a picture with less contrast than this many times its noise shows no edges
_SHARP_PEAK, _SHARP_WIDTH = 0.42, 1.2  # sharp photographs give a higher and narrower kernel
_CONVINCING = 0.75  # the share of the slopes that a kernel must explain
_BETTER = 0.005  # what a search must add to that share to beat a kernel that is nearly right
_OVERFITTED = 0.005  # what kernels that are fitted cell by cell gain by that alone
_AT_THE_RIM = 0.03
_OVERLAP = 0.15  # of a cell, on each side


@dataclass(frozen=True)
class Estimate:
    """`kernel` is h×w, or R×C×h×w for a grid. Its sides are odd, it sums to 1, and its centre of
    mass is at the middle tap, to the nearest pixel.

    `name` is `none` for no blur, a formula such as `disk:3.20`, or `free`. `doubt` is why the
    kernel may be wrong, if it may. `relative_error` is the norm of its likely error over its own.
    """

    kernel: Tensor
    name: str
    doubt: str | None = None
    relative_error: float = 0.12

    def gentle(self) -> Tensor:
        """Half of the light stays on the peak. Undoing this hardly rings, even if wrong."""
        flat = self.kernel.flatten(-2) / 2
        peaks = flat.argmax(-1, keepdim=True)
        return flat.scatter_add(-1, peaks, flat.new_full(peaks.shape, 0.5)).view_as(self.kernel)


def estimate_blur(
    image: Tensor,
    noise: float,
    missing: Tensor | None = None,
    *,
    size: int | None = None,
    guess: Tensor | None = None,
    denoise: Denoise | None = None,
) -> Estimate:
    """From a 1×C×H×W image with white at 1, its noise's standard deviation, and its H×W holes.

    The kernel's sides are at most `size`. A `guess` with odd sides starts the search. A free
    kernel is refined under `denoise`.
    """
    plane = Plane.of(image, noise, missing)
    found = _estimate(plane, size or _largest(plane, guess), guess, denoise)
    if found.name == "free" and min(plane.values.shape) < _TRUSTED_SIDE:
        return replace(found, doubt=found.doubt or "the picture is too small to be sure of it")
    return found


def estimate_grid(
    image: Tensor,
    noise: float,
    missing: Tensor | None,
    cells: tuple[int, int],
    *,
    size: int | None = None,
    guesses: Tensor | None = None,
) -> Estimate:
    """One kernel for each cell: those of a turning camera, unless the cells' own fit better.
    A cell that shows too little takes its guess, or else the kernel of the nearest good cell."""
    plane, estimates, parts = Plane.of(image, noise, missing), {}, []
    for cell in itertools.product(*map(range, cells)):
        parts.append(part := plane.part(*map(_span, cell, cells, plane.values.shape)))
        guess = None if guesses is None else guesses[cell]
        estimates[cell] = _estimate(part, size or _largest(part, guess), guess, None)
    sure = [cell for cell, estimate in estimates.items() if estimate.doubt is None]
    chosen = list(estimates.values())
    if sure and guesses is None:
        chosen = [
            estimates[min(sure, key=lambda other: (other[0] - row) ** 2 + (other[1] - column) ** 2)]
            for row, column in estimates
        ]
    kernels = taps.stacked([estimate.kernel for estimate in chosen])
    name = "none" if all(estimate.name == "none" for estimate in chosen) else "free"
    lenses = sum(estimate.name not in ("free", "none") for estimate in chosen)
    if guesses is None and name == "free" and 2 * lenses < len(chosen):
        turning = _turning(plane, parts, limit := size or _largest(plane, None), cells, kernels)
        if turning is not None:
            doubt = _doubt(Found(turning.mean(0), 1.0), limit)
            return Estimate(turning.unflatten(0, cells), name, doubt)
    unsure = len(estimates) - len(sure)
    doubt = f"{unsure} of the {len(estimates)} cells show too few clear edges"
    return Estimate(kernels.unflatten(0, cells), name, doubt if unsure > len(sure) else None)


def _turning(
    plane: Plane, parts: list[Plane], limit: int, cells: tuple[int, int], separate: Tensor
) -> Tensor | None:
    """The kernels of a turning camera, if they explain the cells well enough."""
    if (kernels := turning_kernels(plane, limit, cells)) is None:
        return None
    kernels = taps.stacked([taps.centred(kernel, 0, limit) for kernel in kernels])
    explained, powers = [], []
    for part, *rivals in zip(parts, kernels, separate, strict=True):
        side = max(*kernels.shape[1:], *separate.shape[1:])
        cartoon = Cartoon(part.regions(side, PIXELS // len(parts)), (side, side), plane.contrast)
        explained.append([cartoon.explained(kernel) for kernel in rivals])
        powers.append(cartoon.power + 1e-12)
    ours, theirs = np.average(explained, 0, powers)
    return kernels if ours > max(theirs - _OVERFITTED, _CONVINCING) else None


def _estimate(plane: Plane, limit: int, guess: Tensor | None, denoise: Denoise | None) -> Estimate:
    point = plane.values.new_ones(1, 1)
    fallback = (point, "none") if guess is None else (taps.centred(guess, 0, limit), "free")
    if min(plane.values.shape) < _SMALLEST_SIDE:
        return Estimate(*fallback, "the picture is too small to show its blur")
    if plane.contrast <= _FLAT * plane.noise + 1e-6 or not plane.valid.any():
        return Estimate(*fallback, "the picture has no edges to show its blur")
    found = free_kernel(plane, limit, guess)
    if guess is not None:
        near = polished(plane, limit, guess)
        found = found if found.explained > near.explained + _BETTER else near
    if found.kernel.max() > _SHARP_PEAK and taps.widths(found.kernel)[1] < _SHARP_WIDTH:
        return Estimate(point, "none")
    if (lens := lens_kernel(plane, found.kernel, limit)) is not None:
        return Estimate(lens[1], lens[0])
    doubt = _doubt(found, limit)
    if doubt or denoise is None:
        return Estimate(fallback[0] if doubt and guess is not None else found.kernel, "free", doubt)
    regions = plane.regions(max(found.kernel.shape))
    return Estimate(refined(regions, plane.contrast, found.kernel, limit, denoise), "free")


def _doubt(found: Found, limit: int) -> str | None:
    inner = max((limit - 1) // 2 * 2 - 1, 1)
    if taps.framed(found.kernel, (inner, inner)).sum() < 1 - _AT_THE_RIM:
        return f"the blur seems to be larger than {limit} pixels"
    if found.explained < _CONVINCING:
        return "no one kernel explains the picture's edges"
    return None


def _largest(plane: Plane, guess: Tensor | None) -> int:
    """A third of a small picture; a sixteenth of a large one."""
    side = min(plane.values.shape)
    own = 0 if guess is None else max(taps.centred(guess, 3, 2 * max(guess.shape)).shape)
    return max(min(side // 3, max(151, side // 16)), own, 3)


def _span(index: int, count: int, side: int) -> slice:
    start, stop = (round(edge * side / count) for edge in (index - _OVERLAP, index + 1 + _OVERLAP))
    return slice(max(start, 0), stop)
