"""The blur of a lens: a disk for missed focus, or softness of any other symmetric profile.

A disk leaves dark rings in the spectrum, which give its size exactly. Softness leaves nothing to
tell it from the scene's own, or from a camera's processing. So its Gaussian is never wider than the
picture's edges show, and a share of the light stays in a sharp core, which bounds the sharpening.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

from pnp.estimation.blur import taps
from pnp.estimation.blur.evidence import Fit, Spectrum
from pnp.optics import load_kernel

_WIDEST, _NARROWEST = 1.5, 0.4  # of the deviation that the edges show; of the widest
_COARSE, _FINE = 1.12, 9  # the ratio of neighbouring sizes, and how many are tried round the best
_DISK_PRICE, _RINGED = 8.0, 2.4  # in nats; the least radius that shows detail beyond its first ring
_CORE, _QUIET = 0.5, 0.003  # noise bounds the sharpening too, so the core fades above this floor


def best_lens(spectrum: Spectrum, free: Tensor, limit: int) -> tuple[float, str, Tensor]:
    """Its evidence, formula and taps, for a picture whose edges propose the kernel `free`.
    A wide blur is the bolder claim, and pays a nat for each pixel of its deviation."""
    width = max(taps.widths(free)[0], 0.1)
    soft, deviation = _best_size(spectrum, "gaussian", _WIDEST * width)
    disk, radius = _best_size(spectrum, "disk", min(2 * _WIDEST * width, limit / 2))
    evidence, name = soft.evidence, f"gaussian:{min(deviation, width):.2f}"
    if ringed := disk.evidence - _DISK_PRICE > evidence:
        evidence, name = disk.evidence - _DISK_PRICE, f"disk:{radius:.2f}"
    kernel = taps.centred(torch.from_numpy(load_kernel(name)).to(free), 0, limit)
    kernel = kernel if ringed and radius >= _RINGED else with_core(kernel, soft.floor)
    return max(evidence, spectrum.evidence(_symmetric(free))) - width, name, kernel


def with_core(kernel: Tensor, floor: float) -> Tensor:
    """With its share of light on the middle tap, in a picture whose finest noise is `floor`."""
    core = _CORE / (1 + (floor / _QUIET) ** 2)
    return kernel.lerp(taps.framed(kernel.new_ones(1, 1), kernel.shape), core)


def _symmetric(kernel: Tensor) -> Tensor:
    """The mean of its turns and mirror images. That spoils a shake, and leaves a lens's blur."""
    kernel = taps.framed(kernel, (max(kernel.shape),) * 2)
    return torch.stack([k.rot90(turns) for k in (kernel, kernel.T) for turns in range(4)]).mean(0)


def _best_size(spectrum: Spectrum, shape: str, largest: float) -> tuple[Fit, float]:
    def fit(size: float) -> tuple[Fit, float]:
        phase = size * spectrum.radius
        power = (2 * special.j1(phase) / phase) ** 2 if shape == "disk" else np.exp(-(phase**2))
        return spectrum.fit(power), float(size)

    size = max(map(fit, largest * _COARSE ** np.arange(0, math.log(_NARROWEST, _COARSE), -1)))[1]
    return max(map(fit, np.geomspace(size / _COARSE, min(size * _COARSE, largest), _FINE)))
