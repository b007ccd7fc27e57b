"""`--kernel auto` and `--refine-kernel`: find the kernel, and then restore as if it were given."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pnp.denoiser import load_denoiser
from pnp.errors import InputError, muted, notes
from pnp.estimation.blur import Estimate, estimate_blur, estimate_grid, taps
from pnp.estimation.blur.refine import Denoise
from pnp.estimation.noise import finest_noise
from pnp.estimation.sky import STAR_RADIUS, is_star_field
from pnp.estimation.validity import find_defects, find_validity
from pnp.model.observation import Observation, in_any_plane
from pnp.model.optics import Optics, reduction_kernel
from pnp.model.stated import Stated
from pnp.optics import Kernel
from pnp.optics.kernel import without_zeros

_STARS = "stars have no edges to show it, but a cut-out of one of them is the kernel"
_TILE, _HALO = 448, 12

Found = tuple[Optics, dict[str, Any]]
"""The optics with an estimated kernel, and the facts about it for the report."""


def find_kernel(observation: Observation, optics: Optics, stated: Stated) -> Found:
    if observation.data.ndim != 4:
        raise InputError("the blur of a volume cannot be estimated; give its PSF as --kernel")
    with muted():
        validity = find_validity(observation, find_defects(observation, optics, stated))
    data, missing = observation.data, in_any_plane(validity.missing)
    noise = stated.noise or finest_noise(data, missing, observation.source)
    holes = data.new_zeros(data.shape[2:], dtype=torch.bool) if missing is None else missing
    guess = None if optics.psf is None else _odd(torch.from_numpy(given_kernel(optics).taps))
    seen = None if guess is None else _as_observed(guess, optics.scale).to(data.device)
    size = stated.kernel_size and max(int(stated.kernel_size / optics.scale), 3)
    if is_star_field(data[0], STAR_RADIUS):
        found = Estimate(data.new_ones(1, 1), "none", _STARS)
    elif optics.varying:
        found = estimate_grid(data, noise, holes, optics.grid, size=size, guesses=seen)
    else:
        denoise = grey_denoiser(data.device)
        found = estimate_blur(data, noise, holes, size=size, guess=seen, denoise=denoise)
    _tell(found, optics)
    if guess is not None and found.doubt:
        return optics, kernel_facts(given_kernel(optics), "given")
    kernel = (found.gentle() if found.doubt else found.kernel).cpu().double()
    if optics.varying and kernel.ndim == 2:
        kernel = kernel.expand(*optics.grid, -1, -1)
    kernel = _at_scale(kernel, optics)
    if guess is not None and kernel.shape[-1] % 2:
        kernel = _placed_like(kernel, guess)
    cells = without_zeros(kernel.reshape(-1, *kernel.shape[-2:]).numpy())
    cells = cells / cells.sum((1, 2), keepdims=True)
    psf = Kernel(cells.reshape(*optics.grid, *cells.shape[1:]), found.relative_error)
    facts = kernel_facts(Kernel(kernel.numpy(), found.relative_error), found.name)
    plain = found.name == "none" and optics.scale != 1 and guess is None
    return replace(optics, psf=None if plain else psf, unknown=False, name=""), facts


def kernel_facts(kernel: Kernel, shape: str) -> dict[str, Any]:
    return {
        "kernel_shape": shape,
        "kernel": kernel.tolist(),
        "kernel_relative_error": kernel.relative_error,
    }


def grey_denoiser(device: torch.device) -> Denoise:
    """The bundled one, whatever the restoration's prior. Tiles keep its memory small."""
    network = load_denoiser("grey", tile=_TILE, halo=_HALO).to(device).requires_grad_(False)
    return lambda x, sigma: torch.cat([network(region, sigma) for region in x.split(1)])


def given_kernel(optics: Optics) -> Kernel:
    """One for all channels, or a grid of such."""
    assert optics.psf is not None
    return optics.psf if optics.varying else Kernel(optics.psf.mean((0, 1)), optics.relative_error)


def _tell(found: Estimate, optics: Optics) -> None:
    rows, columns = found.kernel.shape[-2:]
    if found.doubt:
        action = "left in" if found.name == "none" else "only partly removed"
        notes.warning(
            "the blur is uncertain: %s. %s; try %s",
            found.doubt,
            f"It is {action}" if optics.unknown else "The given kernel is kept",
            "a coarser --kernel-grid, or none"
            if optics.varying
            else "another --kernel-size, --kernel-grid 2x2 if it varies, or a --kernel of your own",
        )
    elif found.name == "none":
        notes.info("kernel: the picture is sharp already, so no blur is removed")
    elif found.name == "free":
        notes.info("kernel: estimated, %d pixels wide and %d high", columns, rows)
    else:
        notes.info("kernel: estimated as %s", found.name)


def _odd(kernel: Tensor) -> Tensor:
    """With its centre, at size // 2, in the middle."""
    rows, columns = kernel.shape[-2:]
    return torch.nn.functional.pad(kernel, (0, 1 - columns % 2, 0, 1 - rows % 2))


def _as_observed(kernel: Tensor, scale: float) -> Tensor:
    """Without negative taps, in the observation's pixels."""
    kernel = kernel.float().clamp_min(0)
    kernel /= kernel.sum((-2, -1), keepdim=True)
    return kernel if scale == 1 else taps.enlarged(kernel, 1 / scale)


def _at_scale(kernel: Tensor, optics: Optics) -> Tensor:
    """In the result's pixels. The estimate is the blur on top of a bicubic reduction."""
    if (scale := optics.scale) == 1:
        return kernel
    if scale % 1:  # the operator then reduces by itself
        return kernel if kernel.numel() == 1 else taps.enlarged(kernel, scale)
    spaced = np.zeros([int(scale) * (side - 1) + 1 for side in kernel.shape])
    spaced[:: int(scale), :: int(scale)] = kernel.numpy()
    reduction = reduction_kernel(int(scale), optics.sampling == "centre")
    from scipy import signal  # slow to import

    return torch.from_numpy(signal.convolve2d(spaced, reduction))


def _placed_like(kernel: Tensor, guess: Tensor) -> Tensor:
    """With its centre of mass where the guess has its own, so that the picture does not move."""
    moved = []
    for own, other in zip(*(k.reshape(-1, *k.shape[-2:]) for k in (kernel, guess)), strict=True):
        pairs = zip(taps.centre_of_mass(own), taps.centre_of_mass(other), strict=True)
        down, across = (round(here - there) for here, there in pairs)
        shape = own.shape[0] + 2 * abs(down), own.shape[1] + 2 * abs(across)
        moved.append(taps.framed(own, shape, (down, across)))
    return (stack := taps.stacked(moved)).reshape(*kernel.shape[:-2], *stack.shape[1:])
