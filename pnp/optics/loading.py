"""Blur kernels from a formula, a file or an array: float64, with a sum of 1."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from pnp.errors import InputError, muted, notes
from pnp.io.images.picture import Voxel
from pnp.io.kernels import Stored, from_array, read_kernel
from pnp.io.kernels.limits import MAX_SIDE, check_size
from pnp.io.source import Unusable
from pnp.optics import microscope
from pnp.optics.kernel import Kernel, without_zeros
from pnp.optics.shapes import SHAPES, USAGE, make_shape

_ZERO_SUM = 1e-3  # of the taps' magnitudes: a derivative filter saved with few digits is below it


@dataclass(frozen=True)
class Imaging:
    """What a PSF must suit: the image's Z×H×W `shape`, its channels and its voxel in nanometres.

    `index` is the immersion's. `step` is the size of the PSF's own voxel in the image's voxels,
    across and along z, where its file does not tell. If `as_is`, it is only normalised.
    """

    shape: tuple[int, int, int] = (1, MAX_SIDE, MAX_SIDE)
    channels: int = 1
    voxel: Voxel | None = None
    index: float | None = None
    step: tuple[float, float] | None = None
    as_is: bool = False


_ANY_IMAGE = Imaging((1, 1, 1), voxel=(100, 100, 100), index=2)


def load_kernel(spec: object) -> np.ndarray:
    """The one 2-D kernel that `spec` names or holds. Its centre is at `size // 2`."""
    return load_psf(spec, Imaging()).taps[0, 0]


def load_psf(spec: object, imaging: Imaging) -> Kernel:
    """C×Z×H×W taps centred at `size // 2`. C is 1 if the channels share them, and Z if it is flat.

    A list of names, or names joined by `+`, gives one to each channel. A ring of zeros means
    nothing, and is gone before anything looks at the taps. An estimate needs no preparing.
    """
    if (names := channel_names(spec)) is not None:
        if len(names) != imaging.channels:
            raise InputError(f"--kernel: {len(names)} kernels for {imaging.channels} channels")
        each = [load_psf(name, replace(imaging, channels=1)) for name in names]
        error = max(one.relative_error for one in each)
        return Kernel(_stacked([one.taps[0] for one in each]), error)
    name = os.fsdecode(spec) if isinstance(spec, str | os.PathLike) else None
    with _naming(name) as label:
        formula = name is not None and not os.path.isfile(name)
        if formula and (taps := _from_formula(str(name), imaging)) is not None:
            return Kernel(_normalised(without_zeros(taps))[None])
        stored = _load(spec, name)
        kernels = [without_zeros(taps) for taps in _for_channels(stored, imaging)]
        if not imaging.as_is:
            clean = stored.relative_error > 0
            kernels = _prepared(kernels, _steps(stored.voxel, imaging), clean, label)
        return Kernel(_stacked([_normalised(taps) for taps in kernels]), stored.relative_error)


def has_depth(spec: object, stacked: bool = False) -> bool:
    """Whether `spec` is a 3-D PSF, or would give one for a z-stack. It refuses a broken file.
    `stacked`: the image is known to have a Z axis."""
    spec = names[0] if (names := channel_names(spec)) else spec
    name = os.fsdecode(spec) if isinstance(spec, str | os.PathLike) else None
    kind = "" if name is None or os.path.isfile(name) else name.partition(":")[0].strip().lower()
    if kind in SHAPES or kind in microscope.KINDS:
        return kind in microscope.KINDS
    with _naming(name), muted():
        stored = _load(spec, name)
        return stored.taps.shape[1] > 1 or (stacked and stored.pictured)


def check_kernel(spec: object) -> None:
    """Refuse what would suit no image, and say nothing else."""
    for one in list[object](channel_names(spec) or ()) or [spec]:
        name = os.fsdecode(one) if isinstance(one, str | os.PathLike) else None
        with _naming(name), muted():
            if name is None or os.path.isfile(name) or _from_formula(name, _ANY_IMAGE) is None:
                stored = _load(one, name)
                taps = stored.taps.shape
                _for_channels(stored, Imaging((taps[1], 1, 1), taps[0]))


@contextmanager
def _naming(name: str | None) -> Iterator[str]:
    label = f"kernel {'array' if name is None else name}"
    try:
        yield label
    except Unusable as error:
        raise InputError(f"{label}: {error}") from None


def _load(spec: object, name: str | None) -> Stored:
    if name is None:
        error = spec.relative_error if isinstance(spec, Kernel) else 0.0
        return replace(from_array(spec), relative_error=error)
    if not os.path.isfile(name) and not re.search(r"(?i)[/\\]|\.[a-z]\w*$|\.mat:", name):
        raise Unusable(f"expected a file, or one of {USAGE}, {microscope.USAGE}")
    return read_kernel(name)


def channel_names(spec: object) -> list[str] | None:
    """The names in `spec`, if it has one for each channel."""
    if isinstance(spec, str) and not os.path.isfile(spec):
        spec = re.split(r"(?<![0-9.][eE])(?<![:,])\+", spec)
        spec = spec if all(re.search(r"[:.]", name) for name in spec) else None
    if isinstance(spec, list | tuple) and len(spec) > 1:
        names = [os.fsdecode(name) for name in spec if isinstance(name, str | os.PathLike)]
        if len(names) == len(spec) and all(re.search(r"[A-Za-z]{2}", name) for name in names):
            return names
    return None


def _from_formula(name: str, imaging: Imaging) -> np.ndarray | None:
    kind, _, arguments = name.partition(":")
    if (kind := kind.strip().lower()) in SHAPES:
        return make_shape(kind, arguments)[None]
    if kind not in microscope.KINDS:
        return None
    optics = microscope.Microscope.parse(kind, arguments, imaging.index)
    if imaging.voxel is None or (imaging.shape[0] > 1 and not imaging.voxel[0]):
        raise Unusable("the image does not say how large its voxels are; add --voxel XY_NM,Z_NM")
    return optics.taps((imaging.voxel[0] or 1.0, *imaging.voxel[1:]), imaging.shape)


def _for_channels(stored: Stored, imaging: Imaging) -> list[np.ndarray]:
    """One Z×H×W kernel for all of the image's channels, or one for each."""
    taps = stored.taps
    if stored.pictured and imaging.shape[0] > 1:
        taps = np.moveaxis(taps[:, 0], 0, 2)[None]
    if not np.isfinite(taps).all():
        raise Unusable("it holds NaN or infinite values; replace them with zeros")
    if not taps.any():
        raise Unusable("it is all zero; export it again with its brightest tap at full scale")
    taps = np.ldexp(taps, -math.frexp(abs(taps).max())[1])  # exact, and sums stay finite
    if imaging.shape[0] == 1 < taps.shape[1]:
        if not (stored.bare and taps.shape[:2] == (1, imaging.channels)):
            raise Unusable(
                f"it has {taps.shape[1]} planes, but the image is not a z-stack; give one 2-D "
                "kernel, or name the image's axes with --axes"
            )
        taps = taps.swapaxes(0, 1)
    if (taps == taps[0]).all():
        return [taps[0]]
    if len(taps) == imaging.channels and taps.any((1, 2, 3)).all():
        return list(taps)
    if len(taps) != 3:
        raise Unusable(f"it has {len(taps)} channels, and the image has {imaging.channels}")
    notes.warning("the kernel's colour channels differ; their mean serves for all")
    return [taps.mean(0)]


def _steps(own: Voxel | None, imaging: Imaging) -> tuple[float, ...]:
    """The distance between taps on each axis, in the image's voxels."""
    if imaging.step is not None:
        return imaging.step[1], imaging.step[0], imaging.step[0]
    pairs = zip(own or (None,) * 3, imaging.voxel or (None,) * 3, strict=True)
    return tuple(a / b if a and b and abs(a / b - 1) > 0.01 else 1 for a, b in pairs)


def _prepared(
    kernels: list[np.ndarray], steps: tuple[float, ...], clean: bool, label: str
) -> list[np.ndarray]:
    from pnp.optics.preparation import cropped, prepare, resampled

    results = []
    for channel, given in enumerate(kernels, 1):
        taps, done = (given, []) if clean else prepare(given)
        if max(taps.shape) > MAX_SIDE:
            taps = cropped(taps)
        sides = [(size, step) for size, step in zip(taps.shape, steps, strict=True) if size > 1]
        if any(step != 1 for _, step in sides):
            check_size(tuple(math.ceil(size * step) for size, step in sides))
            taps = resampled(taps, steps)
            done.append(
                f"resampled it from steps of {'×'.join(f'{s:.3g}' for _, s in sides)} pixels"
            )
        if done:
            which = f", channel {channel}" if len(kernels) > 1 else ""
            notes.info(f"{label}{which}: {', '.join(done)}; --kernel-as-is turns this off")
        results.append(taps)
    return results


def _normalised(taps: np.ndarray) -> np.ndarray:
    check_size(taps.shape)
    if taps.sum() <= _ZERO_SUM * abs(taps).sum():
        raise Unusable("its sum is zero or negative, so it is not a blur; give the blur itself")
    return taps / taps.sum()


def _stacked(kernels: list[np.ndarray]) -> np.ndarray:
    """Padded to one size about their centres."""
    shape = np.max([taps.shape for taps in kernels], axis=0)
    stack = np.zeros((len(kernels), *shape))
    for target, taps in zip(stack, kernels, strict=True):
        corner = shape // 2 - np.array(taps.shape) // 2
        target[tuple(map(slice, corner, corner + taps.shape))] = taps
    return stack


def load_grid(spec: object, cells: tuple[int, int]) -> Kernel:
    """R×C×h×w taps from R·C pages, row by row. Each is only scaled to a sum of 1."""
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
