"""Blur kernels: shapes, microscopes' PSFs, and the preparing of measured ones."""

from pnp.optics.kernel import Kernel
from pnp.optics.loading import (
    Imaging,
    channel_names,
    check_kernel,
    has_depth,
    load_grid,
    load_kernel,
    load_psf,
)

__all__ = [
    "Imaging",
    "Kernel",
    "channel_names",
    "check_kernel",
    "has_depth",
    "load_grid",
    "load_kernel",
    "load_psf",
]
