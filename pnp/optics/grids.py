"""Kernels for the cells of a grid: R·C pages, row by row."""

from __future__ import annotations

from pnp.errors import InputError
from pnp.io.kernels.limits import MAX_SIDE
from pnp.optics.kernel import Kernel
from pnp.optics.loading import Imaging, load_psf


def load_grid(spec: object, cells: tuple[int, int]) -> Kernel:
    """R×C×h×w taps, of which each cell's sum to 1. They are otherwise taken as they are."""
    rows, columns = cells
    imaging = Imaging((rows * columns, MAX_SIDE, MAX_SIDE), as_is=True)
    if len(getattr(spec, "shape", ())) == 4:
        spec = spec.reshape(-1, *spec.shape[2:])  # type: ignore[attr-defined]
    loaded = load_psf(spec, imaging)
    pages = loaded.taps[0]
    if len(pages) != rows * columns:
        raise InputError(
            f"--kernel-grid {rows}x{columns} needs {rows * columns} kernels, as the pages of one "
            f"TIFF or .npy file, or --kernel auto; got {len(pages)}"
        )
    sums = pages.sum((1, 2), keepdims=True)
    if (sums <= 0).any():
        raise InputError(f"--kernel: page {sums.argmin() + 1} has no positive sum, so is no blur")
    return Kernel((pages / sums).reshape(*cells, *pages.shape[1:]), loaded.relative_error)
