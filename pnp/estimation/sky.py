"""Whether an image is of points on a plain sky, and that sky's noise."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from pnp.estimation.samples import some_values
from pnp.model.noise import Evidence, Reading

STAR_RADIUS = 6  # for an image whose blur is not known
_QUARTILE, _LEEWAY = 0.319, 1.1  # the lower one of a normal number's size
_MOST_SIDE, _CELL = 1024, 16
_PEAK = 8.0  # in deviations of the sky
_HOT = 0.1  # a hot pixel's neighbours have less than this share of its light
_EXPLAINED, _TROUGH = 0.6, 0.15  # shares of the bright pixels, and of the highest peak


def within_sky(seen: Evidence, points: bool) -> Reading:
    """A picture of the sky has no more noise than its quietest pixels show. This beats the reader,
    which reads too much amid crowded or narrow stars. A field of `points` is nearly all sky."""
    reading, missing = seen.read, seen.missing
    y = seen.data if missing is None else seen.data.masked_fill(missing, np.nan)
    if min(y.shape[-2:]) < 2:
        return reading
    if not ((sizes := abs(some_values(y.diff(dim=-1).diff(dim=-2), None))) > 0).any():
        return reading
    white = np.quantile(sizes[sizes > 0], 0.25) / (2 * _QUARTILE)
    sky = max(white / np.exp(reading.spectrum[2]), seen.step)
    scaled = reading.deviations * min(_LEEWAY * sky / reading.quantile(0.5), 1)
    return reading._replace(deviations=scaled.clip(None, _LEEWAY * sky) if points else scaled)


def is_star_field(image: Tensor, radius: int) -> bool:
    """For C×H×W. The sky shows only noise, nothing is much darker than it, and what is brighter
    mostly fades within `radius` pixels on every side. A noisy photograph's glints may do that
    too, so the peaks must also explain most of what is bright, or dwarf every dark patch."""
    from scipy import ndimage

    rows, columns = (
        slice(max(n - _MOST_SIDE, 0) // 2, (n + _MOST_SIDE) // 2) for n in image.shape[1:]
    )
    plane = image[:, rows, columns].mean(0).cpu().double().numpy()
    known = np.isfinite(plane)
    if min(plane.shape) < 2 * _CELL or known.mean() < 0.25:
        return False
    plane = np.where(known, plane, np.median(plane[known]))
    down, across = np.floor_divide(plane.shape, _CELL)
    plane, known = (a[: down * _CELL, : across * _CELL] for a in (plane, known))
    cells = np.median(plane.reshape(down, _CELL, across, _CELL), (1, 3))
    excess = plane - ndimage.zoom(cells, _CELL, order=1, mode="nearest", grid_mode=True)
    least = max(1e-6 * excess.max(), 1e-30)
    spread = max(1.48 * np.median(abs(excess[known])), least)
    noise = max(1.05 * np.median(abs(np.diff(plane))[known[:, 1:]]), least)
    if spread > 2.5 * noise or np.mean(excess < -5 * spread) > 0.01:
        return False
    smooth = ndimage.uniform_filter(excess, 3)
    peaks = (smooth == ndimage.maximum_filter(smooth, 2 * radius + 1)) & (smooth > _PEAK * spread)
    beside = ndimage.maximum_filter(excess, footprint=np.arange(9).reshape(3, 3) != 4)
    peaks &= ~ndimage.maximum_filter((excess > _PEAK * spread) & (beside < _HOT * excess), 3)
    angles = np.linspace(0, 2 * np.pi, 8 * radius, endpoint=False)
    ring = np.rint(radius * np.array([np.sin(angles), np.cos(angles)])).astype(int) + radius
    places = np.argwhere(peaks)[:, :, None] + ring
    around = np.pad(smooth, radius)[places[:, 0], places[:, 1]].max(1, initial=0)
    if not (peaks.any() and np.mean(around < 0.4 * smooth[peaks]) > 0.6):
        return False
    explained = ndimage.maximum_filter(peaks, 2 * radius + 1)[smooth > 3 * spread].mean()
    return bool(explained > _EXPLAINED or -smooth.min() < _TROUGH * smooth.max())
