"""No blur, a lens's blur and a free kernel compete on their evidence.

The picture's edges propose the free kernel, and its width bounds the lens's. Light trails may
propose another. The spectrum, which neither search aimed at, then judges them all. Each pays a
price for its freedom.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pnp.estimation.blur import taps
from pnp.estimation.blur.evidence import SMALLEST_SIDE, Spectrum
from pnp.estimation.blur.lens import best_lens, with_core
from pnp.estimation.blur.plane import Plane
from pnp.estimation.blur.poses import turning_kernels
from pnp.estimation.blur.pyramid import free_kernel
from pnp.estimation.blur.refine import Denoise, refined
from pnp.estimation.blur.trails import Trail, common_trail
from pnp.optics import load_kernel

_LENS_PRICE, _SHAKE_PRICE, _PIECES_PRICE = 5.0, 6.0, 40.0  # in nats
_TRAILS = 18.0  # the nats that a picture's marks are worth if all show one trail
_LENS_ERROR, _FREE_ERROR = 0.12, 0.25  # a good free kernel has a cosine of 0.97 to the true one
_FLAT = 1.3  # a picture with less contrast than this many times its noise shows no edges
_SHARP_WIDTH = 1.2  # the edges of a sharp photograph propose a narrower kernel
_STREAK = 4.0  # a lens is doubted if the edges propose a kernel so many times longer than wide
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
    relative_error: float = _FREE_ERROR

    def gentle(self) -> Tensor:
        """Half of the light stays on the peak. Undoing this hardly rings, even if wrong."""
        flat = self.kernel.flatten(-2) / 2
        peaks = flat.argmax(-1, keepdim=True)
        return flat.scatter_add(-1, peaks, flat.new_full(peaks.shape, 0.5)).view_as(self.kernel)


class _Winner(NamedTuple):
    """Its `evidence` in the `spectrum` is less its price. A blank picture has no spectrum."""

    estimate: Estimate
    evidence: float = 0.0
    spectrum: Spectrum | None = None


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
    limit = size or _largest(plane, guess)
    winner = _contest(plane, limit, guess)
    trail = common_trail(image, plane.windows(limit), limit)
    if trail and winner.spectrum and _lead(trail, winner, plane) > 0:
        return Estimate(trail.kernel, "free", _too_large(trail.kernel, limit))
    if (found := winner.estimate).name != "free" or found.doubt or denoise is None:
        return found
    regions = plane.regions(max(found.kernel.shape))
    kernel = refined(regions, plane.contrast, found.kernel, limit, denoise)
    # Within its own error of a soft spot, it is a lens's softness, though not a round one.
    if winner.spectrum and _unlike_a_spot(kernel) < 2 * _FREE_ERROR**2:
        fit = winner.spectrum.fit(winner.spectrum.power(kernel.cpu().numpy()))
        kernel = with_core(kernel, fit.floor)
    return replace(found, kernel=kernel)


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
    plane, winners = Plane.of(image, noise, missing), {}
    for cell in itertools.product(*map(range, cells)):
        part = plane.part(*map(_span, cell, cells, plane.values.shape))
        guess = None if guesses is None else guesses[cell]
        winners[cell] = _contest(part, size or _largest(part, guess), guess)
    estimates = {cell: winner.estimate for cell, winner in winners.items()}
    sure = [cell for cell, estimate in estimates.items() if estimate.doubt is None]
    chosen = list(estimates.values())
    if sure and guesses is None:
        chosen = [
            estimates[min(sure, key=lambda other: (other[0] - row) ** 2 + (other[1] - column) ** 2)]
            for row, column in estimates
        ]
    kernels = taps.stacked([estimate.kernel for estimate in chosen])
    name = "none" if all(estimate.name == "none" for estimate in chosen) else "free"
    if guesses is None and any(e.name == "free" or e.doubt for e in estimates.values()):
        limit = size or _largest(plane, None)
        if (turning := _turning(plane, limit, cells, list(winners.values()))) is not None:
            return Estimate(turning.unflatten(0, cells), "free", _too_large(turning.mean(0), limit))
    unsure = len(estimates) - len(sure)
    doubt = f"{unsure} of the {len(estimates)} cells show too few clear edges"
    return Estimate(kernels.unflatten(0, cells), name, doubt if unsure > len(sure) else None)


def _turning(
    plane: Plane, limit: int, cells: tuple[int, int], rivals: list[_Winner]
) -> Tensor | None:
    """The kernels of a turning camera, if they have more evidence than the cells' own."""
    if all(rival.spectrum is None for rival in rivals):
        return None
    if (kernels := turning_kernels(plane, limit, cells)) is None:
        return None
    kernels = taps.stacked([taps.centred(kernel, 0, limit) for kernel in kernels])
    lead = sum(
        spectrum.evidence(kernel) - evidence
        for (_, evidence, spectrum), kernel in zip(rivals, kernels, strict=True)
        if spectrum is not None
    )
    return kernels if lead > _LENS_PRICE + _SHAKE_PRICE else None


def _contest(plane: Plane, limit: int, guess: Tensor | None) -> _Winner:
    """Where the picture cannot tell, the `guess` stands, or else no blur."""
    point = plane.values.new_ones(1, 1)
    fallback = (point, "none") if guess is None else (taps.centred(guess, 0, limit), "free")
    if min(plane.values.shape) < SMALLEST_SIDE:
        return _Winner(Estimate(*fallback, "the picture is too small to show its blur"))
    if plane.contrast <= _FLAT * plane.noise + 1e-6 or not plane.valid.any():
        return _Winner(Estimate(*fallback, "the picture has no edges to show its blur"))
    proposed = [free_kernel(plane, limit, guess), *([] if guess is None else [fallback[0]])]
    spectrum = Spectrum(plane, max(max(kernel.shape) for kernel in proposed), white=False)
    free = max(proposed, key=spectrum.evidence)
    doubt = unexplained = _too_large(free, limit)
    narrow, wide = taps.widths(free)
    if wide > _SHARP_WIDTH:
        unexplained = doubt or "no kernel is borne out by the picture's detail"
    sharp = Estimate(*fallback, unexplained) if unexplained else Estimate(point, "none")
    evidence, name, lens = best_lens(spectrum, free, limit)
    lens_doubt = unexplained if wide > _STREAK * narrow else doubt
    rivals = [
        _Winner(sharp, spectrum.evidence(point), spectrum),
        _Winner(Estimate(lens, name, lens_doubt, _LENS_ERROR), evidence - _LENS_PRICE, spectrum),
        _Winner(Estimate(free, "free", doubt), spectrum.evidence(free) - _price(free), spectrum),
    ]
    return max(rivals, key=lambda rival: rival.evidence)


def _lead(trail: Trail, rival: _Winner, plane: Plane) -> float:
    """Marks that agree pay a kernel's price, but do not outweigh a spectrum that refutes it. Those
    that differ count against it, since print has the spectrum of its commonest letter.
    Clipped trails have sharp rims, so the picture is also judged without the marks."""
    assert rival.spectrum is not None
    point, rest = plane.values.new_ones(1, 1), replace(plane, valid=plane.valid & ~trail.drawn)
    spectra = (Spectrum(one, max(trail.kernel.shape), white=False) for one in (plane, rest))
    own = max(spectrum.evidence(trail.kernel) - spectrum.evidence(point) for spectrum in spectra)
    own += _TRAILS * (4 * trail.share - 3) - _price(trail.kernel)
    return own - (rival.evidence - rival.spectrum.evidence(point))


def _price(free: Tensor) -> float:
    """A shake is a path. A kernel pays the more, the more it is like a point or a soft spot, and
    the more it is in pieces, as the echoes of a repeating scene are."""
    spot = _SHAKE_PRICE / max(_unlike_a_spot(free), 1e-6)
    return _LENS_PRICE + spot + _PIECES_PRICE * taps.detached(free)


def _unlike_a_spot(free: Tensor) -> float:
    """The share of its squared norm that neither a point nor a Gaussian explains."""
    widths = 0.1, *np.linspace(_SHARP_WIDTH, max(taps.widths(free)[0], _SHARP_WIDTH), 4)
    spots = (torch.from_numpy(load_kernel(f"gaussian:{width:.2f}")).to(free) for width in widths)
    return 1 - max(taps.likeness(free, spot) for spot in spots) ** 2


def _too_large(kernel: Tensor, limit: int) -> str | None:
    inner = max((limit - 1) // 2 * 2 - 1, 1)
    at_the_rim = 1 - taps.framed(kernel, (inner, inner)).sum()
    return f"the blur seems to be larger than {limit} pixels" if at_the_rim > _AT_THE_RIM else None


def _largest(plane: Plane, guess: Tensor | None) -> int:
    """A third of a small picture; a sixteenth of a large one."""
    side = min(plane.values.shape)
    own = 0 if guess is None else max(taps.centred(guess, 3, 2 * max(guess.shape)).shape)
    return max(min(side // 3, max(151, side // 16)), own, 3)


def _span(index: int, count: int, side: int) -> slice:
    start, stop = (round(edge * side / count) for edge in (index - _OVERLAP, index + 1 + _OVERLAP))
    return slice(max(start, 0), stop)
