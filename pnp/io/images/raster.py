"""Unit-scale pages on their way into a file, converted a strip at a time."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pnp.io.images.levels import Levels
from pnp.io.images.picture import Metadata, opaque, strips
from pnp.io.images.profiles import srgb_encoded

_OVERSHOOT = 0.05  # of full scale: what sharpening adds beyond black and white, unseen
_BLOCK = 8  # pixels a side, of the local sums that rounding must keep
_DARK = 2  # steps: a picture that lies below this is no photograph
_SPREAD = (0.618034, 0.569840, 0.754878)  # by page, row and column, to fill 0 to 1 evenly


@dataclass
class Clipping:
    """What was cut off to fit an integer type, as fractions of full scale."""

    light: float = 0.0  # the sum of the samples' magnitudes
    samples: float = 0.0  # the same, if each were one step
    cut: float = 0.0
    cut_beyond_overshoot: float = 0.0
    most_above: float = 0.0
    count: int = 0
    moved: float = 0.0  # from local sums, by rounding to the nearest integer

    def add(self, values: np.ndarray, low: float, high: float, full: float) -> None:
        self.light += np.abs(values).sum() / full
        self.samples += values.size / full
        if (outside := values[(values < low) | (values > high)]).size:
            cut = np.abs(outside - outside.clip(low, high)) / full
            self.cut += cut.sum()
            self.cut_beyond_overshoot += (cut - _OVERSHOOT).clip(0).sum()
            self.most_above = max(self.most_above, (outside.max() - high) / full)
            self.count += outside.size

    def matters(self, measured: bool) -> bool:
        """Counts must keep their sum and their peaks. A photograph need only look right."""
        if measured:
            return self.cut > 0.01 * self.light or self.most_above > 2 * _OVERSHOOT
        return self.cut_beyond_overshoot > 0.005 * self.light

    @property
    def too_dim(self) -> bool:
        """Whether whole numbers are too coarse for this light."""
        return self.moved > max(0.02 * self.light, 0.002 * self.samples)


@dataclass(frozen=True)
class Zoom:
    """How many times the source's pixels there are along each axis.

    If `centred`, the two images cover the same area. If not, their first pixels' centres coincide.
    A part that was cut out first began at the source's row and column `corner`.
    """

    down: float = 1.0
    across: float = 1.0
    centred: bool = True
    corner: tuple[int, int] | None = None

    @property
    def changes(self) -> bool:
        return (self.down, self.across) != (1, 1) or self.corner is not None


@dataclass(frozen=True, eq=False)
class Raster:
    """Pages (C × H × W), and the type, units, alpha and metadata to store them with."""

    pages: Sequence[np.ndarray]
    shape: tuple[int, int, int]
    dtype: np.dtype
    levels: Levels
    alpha: np.ndarray | None
    metadata: Metadata
    zoom: Zoom = field(default_factory=Zoom)
    to_srgb: bool = False  # the pages are linear light, and are stored with the curve of sRGB
    gain: float = 1.0  # of a raw file's light
    dithered: bool = False  # where rounding to the nearest integer would move local sums
    clipping: Clipping = field(default_factory=Clipping)

    @property
    def depth(self) -> int:
        """Stored samples a pixel, alpha included."""
        return self.shape[0] + (self.alpha is not None)

    def strips(self, index: int = 0) -> Iterator[np.ndarray]:
        """A page from the top down, as rows × W × depth arrays of the stored type."""
        page, (channels, height, width) = self.pages[index], self.shape
        black, white = self.levels.black, self.levels.white
        for rows in strips(height, width * self.depth):
            strip = np.empty((rows.stop - rows.start, width, self.depth), self.dtype)
            unit = np.asarray(page[:, rows], np.float64).transpose(1, 2, 0)
            unit = srgb_encoded((self.gain * unit).clip(0, 1)) if self.to_srgb else self.gain * unit
            values = unit * (white - black) + black
            if self.dithered and self.dtype.kind != "f":
                self._dither(values, index, rows)
            strip[..., :channels] = self._fit(values, self.clipping)
            if self.alpha is not None:
                alpha = _resized(self.alpha[index], rows, height, width)
                strip[..., -1] = self._fit(alpha * opaque(self.dtype), Clipping())
            yield strip

    def keeping_light(self, measured: bool) -> Raster:
        """Dithered, unless it is a photograph."""
        page, dark = self.pages[0], _DARK / abs(self.levels.white - self.levels.black)
        parts = (page[:, rows] for rows in strips(self.shape[1], self.shape[2]))
        return replace(self, dithered=measured or all(part.mean() < dark for part in parts))

    def losses(self) -> Clipping:
        """What the stored type would cost."""
        trial = replace(self, alpha=None, clipping=Clipping())
        for index in range(len(self.pages)):
            deque(trial.strips(index), maxlen=0)
        return trial.clipping

    def _dither(self, values: np.ndarray, index: int, rows: slice) -> None:
        """Add under half a step in each block whose mean rounding would move: by 5% of its light,
        or by far more than chance does. Whole numbers still round to themselves."""
        y, x = np.ogrid[rows, : self.shape[2]]
        blocks = np.ix_((y[:, 0] - rows.start) // _BLOCK, x[0] // _BLOCK)
        held = np.maximum(values, np.iinfo(self.dtype).min)
        moved, light = (np.abs(_block_sums(part)) for part in (np.rint(held) - held, held))
        self.clipping.moved += np.nansum(moved) / abs(self.levels.white - self.levels.black)
        if (lossy := moved > (0.05 * light).clip(0.002 * _BLOCK**2, 0.15 * _BLOCK**2)).any():
            pattern = (_SPREAD[0] * index + _SPREAD[1] * y + _SPREAD[2] * x + 0.5) % 1 - 0.5
            values += lossy[blocks] * 0.998 * pattern[..., None]

    def _fit(self, values: np.ndarray, clipping: Clipping) -> np.ndarray:
        if self.dtype.kind == "f":
            return values
        limits = np.iinfo(self.dtype)
        # The greatest 64-bit integer rounds up as a float, and would wrap round.
        top = self.metadata.maxval or np.nextafter(limits.max + 1.0, 0) // 1
        values[np.isnan(values)] = self.levels.black
        np.rint(values, out=values)
        clipping.add(values, limits.min, top, abs(self.levels.white - self.levels.black))
        return values.clip(limits.min, top, out=values)


def _block_sums(values: np.ndarray) -> np.ndarray:
    for axis in (0, 1):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], _BLOCK), axis)
    return values


def _resized(alpha: np.ndarray, rows: slice, height: int, width: int) -> np.ndarray:
    """Some rows of the alpha at height × width, from 0 to 1."""
    full = opaque(alpha.dtype)
    if alpha.shape == (height, width):
        return alpha[rows].astype(np.float64) / full
    from PIL import Image

    ratio = alpha.shape[0] / height
    top, bottom = rows.start * ratio, min(rows.stop * ratio, alpha.shape[0])
    margin = int(2 * max(ratio, 1)) + 2
    first = max(int(top) - margin, 0)
    source = Image.fromarray(np.ascontiguousarray(alpha[first : int(bottom) + margin], np.float32))
    box = (0, top - first, alpha.shape[1], bottom - first)
    resized = source.resize((width, rows.stop - rows.start), Image.Resampling.BICUBIC, box)
    return (np.asarray(resized, np.float64) / full).clip(0, 1)
