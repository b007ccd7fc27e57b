"""From a PSF as an instrument or a program saved it to a kernel. A clean one is left as it is.

Each step takes Z×H×W taps, where Z may be 1, and acts only on clear evidence.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

_LEAST_SIDE = 9  # a smaller array has no room for a background or a shift to be told from the blur
_HARMLESS = 0.02  # the share of the sum that a background, or noise, may have
_NEGLIGIBLE = 1e-6


def prepare(taps: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The taps, and what was done to them in words."""
    done: list[str] = []
    if min(taps.shape[1:]) < _LEAST_SIDE:
        return taps, done
    if _wraps(taps):
        taps = np.fft.fftshift(taps)
        done.append("moved its centre from the corner, where an FFT has it")
    level, noise = _surround(taps)
    signal = (taps - level).sum()
    measured = False
    if abs(level) * taps.size > _HARMLESS * abs(signal):
        taps, measured = taps - level, True
        done.append(
            f"took off a background of {100 * level / (taps.max() + level):.2g}% of its peak"
        )
    if noise * taps.size > (0 if measured else 2 * _HARMLESS * abs(signal)):
        taps, measured = _without_noise(taps, noise), True
        done.append("cleared the noise round it")
    shift = _offset(taps, measured)
    if shift.any():
        taps = np.pad(taps, [(max(-2 * n, 0), max(2 * n, 0)) for n in shift])
        places = zip(shift, ("planes", "rows", "columns"), strict=True)
        done.append("centred it by " + " and ".join(f"{-n:+} {unit}" for n, unit in places if n))
    return (cropped(taps) if done else taps), done


def cropped(taps: np.ndarray, negligible: float = _NEGLIGIBLE) -> np.ndarray:
    """Without edges that hold next to nothing, taken from both sides so that the centre stays."""
    for axis, size in enumerate(taps.shape):
        mass = np.abs(np.moveaxis(taps, axis, 0)).reshape(size, -1).sum(1)
        outside = (mass + mass[::-1]).cumsum()[: (size - 1) // 2]
        cut = int((outside <= negligible * mass.sum()).sum())
        taps = taps[(slice(None),) * axis + (slice(cut, size - cut),)]
    return taps


def resampled(taps: np.ndarray, steps: tuple[float, ...]) -> np.ndarray:
    """On a grid in whose pixels the taps lie `steps` apart. Each pixel gets the light that falls
    on it, from a monotone curve through the running sum."""
    from scipy.interpolate import PchipInterpolator

    for axis, (size, step) in enumerate(zip(taps.shape, steps, strict=True)):
        if size == 1 or step == 1:
            continue
        edges = (np.arange(size + 1) - size // 2 - 0.5) * step
        reach = int(np.ceil(-edges[0] - 0.5))
        wanted = (np.arange(-reach, reach + 2) - 0.5).clip(edges[0], edges[-1])
        sums = np.insert(taps.cumsum(axis), 0, 0, axis)
        taps = np.diff(PchipInterpolator(edges, sums, axis)(wanted), axis=axis)
    return taps


def _peak(taps: np.ndarray) -> tuple[int, ...]:
    return tuple(int(index) for index in np.unravel_index(taps.argmax(), taps.shape))


def _wraps(taps: np.ndarray) -> bool:
    """Whether the peak is the first tap, with a flank that goes on from the opposite edges."""
    plane = taps[0] - np.median(taps[0])
    rows, columns = plane.shape
    middle = plane[rows // 3 : -(rows // 3), columns // 3 : -(columns // 3)]
    return (
        taps[0, 0, 0] == taps.max()
        and min(plane[-1, 0], plane[0, -1]) > 1e-3 * plane[0, 0]
        and middle.max() < 0.1 * plane[0, 0]
    )


def _surround(taps: np.ndarray) -> tuple[float, float]:
    """The level and the noise round the spot in its plane of focus, or zeros unless it is flat
    there. The wings of a true PSF keep falling, and a background does not."""
    plane = taps[_peak(taps)[0]]
    down, across = (abs(np.linspace(-1, 1, size)) for size in plane.shape)
    distance = np.maximum.outer(down, across)
    outer = plane[distance > 0.85]
    level, spread = _level(outer)
    inner = _level(plane[(distance > 0.6) & (distance <= 0.85)])[0]
    flat = abs(inner - level) <= 0.15 * abs(level) + 4 * spread / np.sqrt(outer.size)
    if not flat or plane.max() - level <= 8 * spread + _NEGLIGIBLE * abs(level):
        return 0.0, 0.0
    rim = np.concatenate([plane[0], plane[:, -1], plane[-1, ::-1], plane[::-1, 0]])
    rough = _level(np.diff(rim))[1] > 0.7 * spread
    return (level, spread * rough) if rough or spread <= 0.15 * abs(level) else (0.0, 0.0)


def _level(values: np.ndarray) -> tuple[float, float]:
    """The mean and the deviation, without whatever stands out."""
    middle, high = np.quantile(values, [0.5, 0.8])
    plain = values[abs(values - middle) <= 6 * (high - middle)]
    return float(plain.mean()), float(plain.std())


def _without_noise(taps: np.ndarray, noise: float) -> np.ndarray:
    """Each tap is smoothed as little as lifts it out of the noise, and is zero if nothing does.
    What is apart from the spot, such as a hot pixel, goes too."""
    result, settled = np.zeros_like(taps), np.zeros(taps.shape, bool)
    for width in (0, 1, 2, 4):
        # What is settled is left out of the mean, so that the core does not spread.
        weights = ndimage.gaussian_filter(1.0 * ~settled, (0, width, width))
        smooth = ndimage.gaussian_filter(taps * ~settled, (0, width, width))
        remaining = noise / max(2 * np.sqrt(np.pi) * width, 1)
        clear = ~settled & (smooth > 4 * remaining * np.sqrt(weights))
        result[clear] = smooth[clear] / weights[clear]
        settled |= clear
    labels, count = ndimage.label(ndimage.binary_dilation(settled))
    masses = ndimage.sum_labels(result, labels, np.arange(count + 1))
    return np.where(masses[labels] >= 0.1 * masses.max(), result, 0)


def _offset(taps: np.ndarray, measured: bool) -> np.ndarray:
    """How far the spot is from the centre, in whole taps. A streak of motion may lie anywhere in
    its array, and so may anything else that is clean and not round."""
    weights = np.maximum(taps - 0.2 * taps.max(), 0)
    places = np.argwhere(weights)
    if len(places) < 2 and not measured:
        return np.zeros(3, int)
    centre = np.average(places, 0, weights[weights > 0])
    offset = centre - np.array(taps.shape) // 2
    if not measured and len(taps) == 1:
        gaps = (places - centre)[:, 1:]
        least, most = np.linalg.eigvalsh((gaps.T * weights[weights > 0]) @ gaps)
        filled = len(places) >= 0.6 * np.prod(np.ptp(places, axis=0) + 1)
        peaked = abs(np.array(_peak(taps)) - centre).max() < 0.75
        if not (filled and peaked and most <= 2 * least and abs(offset).max() >= 1.5):
            return np.zeros(3, int)
    return np.where(abs(offset) > 0.75, np.rint(offset), 0).astype(int)
