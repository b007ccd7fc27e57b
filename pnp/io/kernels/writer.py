"""Write a kernel, or several as pages, so that it reads back as it was."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from pnp.errors import InputError
from pnp.io.kernels.remark import remark_on
from pnp.io.paths import check_place
from pnp.runtime.files import atomic

_PAGED, _FLAT = (".npy", ".tif", ".tiff"), (".csv", ".png")


def check_kernel_output(path: Path, pages: bool = False, negative: bool = False) -> None:
    """Refuse a file that cannot be written, or cannot hold several `pages` or `negative` taps."""
    suffixes = _PAGED if pages else _PAGED + _FLAT[: 1 if negative else 2]
    if path.suffix.lower() not in suffixes:
        raise InputError(f"--save-kernel {path}: the name must end in {', '.join(suffixes)}")
    check_place(path)


def write_kernel(
    path: Path, taps: np.ndarray, by_channel: bool = False, relative_error: float = 0.0
) -> None:
    """h×w taps, or any stack of them. A PNG has 16 bits; the other formats are exact.
    An estimate's `relative_error` is kept in a remark that other programs pass over."""
    remark = remark_on(relative_error) if relative_error else ""
    if taps.ndim > 2:
        taps = taps.reshape(*taps.shape[:by_channel], -1, *taps.shape[-2:])
    check_kernel_output(path, taps.ndim > 2, bool(taps.min() < 0))
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic(path) as temporary, temporary.open("wb") as file:
        match path.suffix.lower():
            case ".npy":
                np.save(file, taps)
                file.write(remark.encode())  # NumPy reads no further than the array
            case ".csv":
                np.savetxt(file, taps, "%.17g", ",", footer=remark)
            case ".png":
                from PIL import Image, PngImagePlugin

                levels = np.rint(taps * (65535 / taps.max())).astype(np.uint16)
                chunks = PngImagePlugin.PngInfo()
                if remark:
                    chunks.add_text("Comment", remark)
                Image.fromarray(levels).save(file, "PNG", pnginfo=chunks)
            case _:
                import tifffile

                tags = {"axes": "CZYX"} if by_channel else {}
                tags |= {"remark": remark} if remark else {}
                tifffile.imwrite(file, taps, photometric="minisblack", metadata=tags)
