"""How far a given kernel is from the blur that an image shows.

The kernel as it is, the kernel with an error, and the kernel at smaller sizes compete on their
evidence. A larger one does not: too narrow a kernel does no harm, and the scene may be soft.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pnp.estimation.blur.evidence import SMALLEST_SIDE, Spectrum
from pnp.estimation.blur.plane import Plane
from pnp.optics.preparation import cropped

_SIZES = (1.0, 0.9, 0.8, 0.7, 0.55, 0.4, 0.2, 0.05)
_TAILS = 1e-3  # the share of a kernel that its extent does not count
# In nats: the price of any doubt, that of shrinking to nothing, and a lead that is beyond chance.
_DOUBT, _SHRINKING, _SURE = 2.5, 4.0, 2.0


class Mismatch(NamedTuple):
    """The kernel fits best at `size` times its own, with the `error` ε at each frequency. That does
    as much harm as white noise of the standard deviation `level`. If `sure`, it is not chance.
    `noise` is the level that the spectrum shows where the kernel passes little."""

    size: float = 1.0
    error: float = 0.0
    level: float = 0.0
    sure: bool = False
    noise: float = 0.0


def find_mismatch(
    image: Tensor,
    avoided: Tensor | None,
    kernel: np.ndarray,
    noise: float,
    white: bool,
    relative_error: float = 0.0,
) -> Mismatch:
    """For a C×H×W image whose holes are filled, and which is best not judged where `avoided`.
    A kernel with a `relative_error` is an estimate: its size has been fitted already, and it is
    wrong by at least that share of its norm."""
    extent, sized = max(cropped(kernel, _TAILS).shape), relative_error > 0
    if min(image.shape[1:]) < max(SMALLEST_SIDE, 1.5 * extent):
        return Mismatch()
    grey = image.mean(0)
    valid = torch.ones_like(grey, dtype=torch.bool) if avoided is None else ~avoided
    spectrum = Spectrum(Plane(grey, valid, noise / len(image) ** 0.5), extent, white)
    least = relative_error * float(np.linalg.norm(kernel))
    stated = spectrum.fit(spectrum.power(kernel), least, exact=True)
    colours = len(image) ** 0.5
    rivals = [(0.0, Mismatch(1.0, stated.error, stated.level, False, colours * stated.noise))]
    for size in (1.0,) if sized else _SIZES:
        fit = spectrum.fit(spectrum.power(kernel, size), least)
        lead = fit.evidence - stated.evidence - _DOUBT - _SHRINKING * (1 - size)
        rivals.append(
            (lead, Mismatch(size, fit.error, fit.level, lead > _SURE, colours * fit.noise))
        )
    return max(rivals)[1]


def resized_kernel(kernel: np.ndarray, size: float) -> np.ndarray:
    """The kernel shrunk about its centre of mass, in an array of the same shape."""
    for axis in (0, 1):
        places = np.arange(kernel.shape[axis])
        centre = places @ kernel.sum(1 - axis) / kernel.sum()
        shares = np.sinc(places[:, None] - centre - size * (places - centre))
        kernel = np.moveaxis(np.tensordot(shares, kernel, (1, axis)), 0, axis)
    return kernel.clip(0) / kernel.clip(0).sum()
