"""The kernels in a report, for `--save-kernel` and `Restoration.kernel`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from pnp.errors import notes
from pnp.estimation.blind import kernel_facts
from pnp.execution.layout import Layout
from pnp.io.kernels.writer import write_kernel
from pnp.model.optics import Optics
from pnp.optics import Kernel


def given_facts(optics: Optics) -> dict[str, Any]:
    """Of a kernel that the user gave, as it was prepared."""
    if (psf := optics.psf) is None:
        return {}
    single = tuple(axis for axis in (0, 1) if psf.shape[axis] == 1 and not optics.varying)
    return kernel_facts(Kernel(psf.taps.squeeze(single), psf.relative_error), "given")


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
