"""`--kernel auto` and `--refine-kernel`: find the kernel, and then restore as if it were given."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pnp.denoiser import load_denoiser
from pnp.errors import InputError, muted, notes
from pnp.estimation.blur import Estimate, estimate_blur, estimate_grid, taps
from pnp.estimation.blur.refine import Denoise
from pnp.estimation.sky import STAR_RADIUS, is_star_field
from pnp.estimation.white_noise import estimate_noise
from pnp.io.kernels.writer import write_kernel
from pnp.optics import Kernel, load_grid, load_kernel
from pnp.restoration.layout import Layout
from pnp.restoration.observation import Observation
from pnp.restoration.optics import Optics, reduction_kernel
from pnp.restoration.options import Options

_STARS = "stars have no edges to show it, but a cut-out of one of them is the kernel"
_TILE, _HALO = 448, 12


def find_kernel(observation: Observation, options: Options, optics: Optics) -> dict[str, Any]:
    """For the report: the `kernel` to restore with, and its `kernel_shape`."""
    data, missing = observation.data, optics.missing(observation.data.device)
    if data.ndim != 4:
        raise InputError("the blur of a volume cannot be estimated; give its PSF as --kernel")
    broken = ~data[0].isfinite().all(0)
    for marked in (missing, observation.hidden):
        broken |= marked if marked is not None and not marked.all() else False
    noise = options.noise
    if isinstance(noise, str) or options.stated_noise != "gaussian":
        noise = estimate_noise(data[0], broken if broken.any() else None, False)
    guess = None if options.automatic else _odd(torch.from_numpy(given_kernel(options, optics)))
    seen = None if guess is None else _as_observed(guess, options.scale).to(data.device)
    size = options.kernel_size and max(int(options.kernel_size / options.scale), 3)
    if is_star_field(data[0], STAR_RADIUS):
        found = Estimate(data.new_ones(1, 1), "none", _STARS)
    elif options.varying:
        found = estimate_grid(data, noise, broken, options.kernel_grid, size=size, guesses=seen)
    else:
        denoise = grey_denoiser(data.device)
        found = estimate_blur(data, noise, broken, size=size, guess=seen, denoise=denoise)
    _tell(found, options)
    if guess is not None and found.doubt:
        return {"kernel_shape": "given", "kernel": given_kernel(options, optics).tolist()}
    kernel = (found.gentle() if found.doubt else found.kernel).cpu().double()
    if options.varying and kernel.ndim == 2:
        kernel = kernel.expand(*options.kernel_grid, -1, -1)
    kernel = _at_scale(kernel, options)
    if guess is not None and kernel.shape[-1] % 2:
        kernel = _placed_like(kernel, guess)
    return {
        "kernel_shape": found.name,
        "kernel": kernel.tolist(),
        "kernel_relative_error": found.relative_error,
    }


def grey_denoiser(device: torch.device) -> Denoise:
    """The bundled one, whatever the restoration's prior. Tiles keep its memory small."""
    network = load_denoiser("grey", tile=_TILE, halo=_HALO).to(device).requires_grad_(False)
    return lambda x, sigma: torch.cat([network(region, sigma) for region in x.split(1)])


def given_kernel(options: Options, optics: Optics) -> np.ndarray:
    """One for all channels, or a grid of such."""
    with muted():
        if options.varying:
            return load_grid(options.kernel, options.kernel_grid).taps
        return load_kernel(options.kernel) if optics.given is None else optics.given.mean((0, 1))


def kernel_of(report: dict[str, Any]) -> Kernel | None:
    """The kernel in a report. Those of several pages are stacked."""
    pages = [page for page in report.get("pages", [report]) if "kernel" in page]
    kernels = [Kernel(page["kernel"], page.get("kernel_relative_error", 0.0)) for page in pages]
    if len(kernels) < 2:
        return kernels[0] if kernels else None
    sides = np.max([kernel.shape for kernel in kernels], 0)
    padded = [np.pad(k, [(gap // 2,) * 2 for gap in sides - k.shape]) for k in kernels]
    return Kernel(padded, max(kernel.relative_error for kernel in kernels))


def save_kernel(path: Path, report: dict[str, Any], layout: Layout) -> None:
    """In one file if all pages, or all of a channel, share theirs; or else in numbered files."""
    if (found := kernel_of(report)) is None:
        return
    kernels, error = found.taps, found.relative_error
    kernels = kernels if sum("kernel" in p for p in report.get("pages", ())) > 1 else kernels[None]
    pairs = list(zip(layout.channels, kernels, strict=False))
    first = dict(pairs[::-1])
    shared = all(np.array_equal(first[channel], kernel) for channel, kernel in pairs)
    if (kernels == kernels[0]).all():
        write_kernel(path, kernels[0], False, error)
    elif shared and len(kernels) == len(layout.channels) and kernels.ndim <= 4:
        write_kernel(path, np.stack([first[c] for c in range(len(first))]), True, error)
    else:
        notes.info("the pages' kernels differ, so each gets its own numbered file")
        own = [kernel for kernel in map(kernel_of, report["pages"]) if kernel is not None]
        for number, kernel in enumerate(own, 1):
            numbered = path.with_stem(f"{path.stem}-{number}")
            write_kernel(numbered, kernel.taps, False, kernel.relative_error)


def _tell(found: Estimate, options: Options) -> None:
    rows, columns = found.kernel.shape[-2:]
    if found.doubt:
        action = "left in" if found.name == "none" else "only partly removed"
        notes.warning(
            "the blur is uncertain: %s. %s; try %s",
            found.doubt,
            f"It is {action}" if options.automatic else "The given kernel is kept",
            "a coarser --kernel-grid, or none"
            if options.varying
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


def _at_scale(kernel: Tensor, options: Options) -> Tensor:
    """In the result's pixels. The estimate is the blur on top of a bicubic reduction."""
    if (scale := options.scale) == 1:
        return kernel
    if scale % 1:  # the operator then reduces by itself
        return kernel if kernel.numel() == 1 else taps.enlarged(kernel, scale)
    spaced = np.zeros([int(scale) * (side - 1) + 1 for side in kernel.shape])
    spaced[:: int(scale), :: int(scale)] = kernel.numpy()
    reduction = reduction_kernel(int(scale), options.sampling == "centre")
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
