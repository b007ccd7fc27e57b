"""Refine a kernel that is nearly right, together with the image, under a learned denoiser.

Fitted to one best image, a kernel shrinks towards no blur, because that image lacks the detail that
the blur hid. So the fit also pays for the image's uncertainty, as in Levin, Weiss, Durand and
Freeman, "Efficient Marginal Likelihood Optimization in Blind Deconvolution".
"""

from __future__ import annotations

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.fft import rfft2

from pnp.estimation.blur import taps
from pnp.estimation.blur.cartoon import (
    CONTRAST,
    Misfit,
    laplacian,
    pull_and_lags,
    slope_trust,
    slopes,
)
from pnp.estimation.blur.plane import Plane
from pnp.operators import Blur
from pnp.operators.conjugate import solve_in_place
from pnp.operators.fourier import fast_length

Denoise = Callable[[Tensor, float], Tensor]
"""D(x, σ) on B×1×H×W images."""

_OPENING = (0.27, 0.18)  # σ of the calls that only prepare the image
_SIGMAS = (0.1, 0.085, 0.07, 0.06)
_PULL, _IMAGE_INERTIA, _KERNEL_INERTIA = 0.3, 0.5, 0.6
_LEAST_NOISE, _LEAST_FIT = 0.004, 0.008
_DETAIL, _DOUBT = 0.025, 3.5  # the size of the slopes that a blur hides, and their weight
_MARGIN, _FAINT, _RIDGE = 2, 0.03, 0.012


def refined(
    regions: list[Plane], contrast: float, kernel: Tensor, limit: int, denoise: Denoise
) -> Tensor:
    """Each round takes the image towards the data, denoises it, and fits the kernel to that."""
    gain = CONTRAST / contrast
    seen = torch.stack([region.values for region in regions])[:, None] * gain
    valid = torch.stack([region.valid for region in regions])[:, None]
    noise = max(regions[0].noise * gain, _LEAST_NOISE)
    ahead = first = kernel = taps.centred(kernel, _MARGIN, limit)
    blur = Blur(kernel, seen.shape, boundary="open")
    last = z = F.pad(seen, blur.frame.margins(blur.input_shape), mode="replicate")
    for call, sigma in enumerate((*_OPENING, *_SIGMAS)):
        blur = Blur(ahead, seen.shape, boundary="open")
        pull = blur.adjoint((seen - blur.apply(z)).mul_(valid))
        step = (sigma / max(noise, _LEAST_FIT)) ** 2 / _PULL
        image = denoise(z + solve_in_place(blur, pull, step, 3), sigma)
        z, last = torch.lerp(last, image, 1 + _IMAGE_INERTIA * (call > 0)), image
        if call >= len(_OPENING):
            misfit = _misfit(
                ahead, image[:, 0], (seen - blur.apply(image))[:, 0], valid[:, 0], noise
            )
            old, kernel = kernel, taps.pruned(misfit.best(_RIDGE, 0.0), _FAINT)
            ahead = torch.lerp(old, kernel, 1 + _KERNEL_INERTIA).clamp_min(0)
            ahead /= ahead.sum()
    return taps.centred((first + kernel) / 2, 0, limit)


def _misfit(kernel: Tensor, image: Tensor, residual: Tensor, valid: Tensor, noise: float) -> Misfit:
    """Of the slopes. The image's variance at each frequency is that of a Wiener filter's result."""
    grid = tuple(fast_length(side) for side in image.shape[1:])

    def spectrum(x: Tensor, known: Tensor, top: int = 0, left: int = 0) -> Tensor:
        margins = left, grid[1] - x.shape[2] - left, top, grid[0] - x.shape[1] - top
        known = F.pad(known, (0, 1, 0, 1))
        pairs = torch.stack([known & known.roll(-1, axis) for axis in (1, 2)], 1)[..., :-1, :-1]
        return rfft2(F.pad(slopes(x) * pairs, margins))

    sharp = spectrum(image, torch.ones_like(image, dtype=torch.bool))
    missed = spectrum(residual, valid, *(side // 2 for side in kernel.shape))
    response, bend = taps.spectrum(kernel, grid), laplacian(grid, image.device)
    precision = (response.abs() / noise).square_().add_(bend, alpha=_DETAIL**-2)
    variance = _DOUBT * valid.count_nonzero() * bend / precision
    pull = (missed * sharp.conj()).sum((0, 1)) - variance * response
    power = (sharp.real**2 + sharp.imag**2).sum((0, 1)) + variance
    trust = slope_trust(bend, noise)
    return Misfit(kernel, *pull_and_lags(pull * trust, power * trust, grid, kernel.shape))
