"""The map between a file's units and the unit scale, on which black is 0 and white is 1."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from pnp.errors import notes
from pnp.runtime.disk import forget

_SAMPLE = 1 << 18  # values looked at to find a range
_PART = 1 << 20
_OUTLIERS = 5e-4  # the share at each end that may be hot or dead pixels
_FAINT = 1e-2  # floats that all lie below this are in other units, not a black picture


@dataclass(frozen=True)
class Levels:
    """unit = (value − black) / (white − black). A white that was `measured` is only the greatest
    value that occurred, and no limit of the format."""

    black: float
    white: float
    measured: bool = field(default=False, compare=False)

    def to_unit(self, value: float) -> float:
        return (value - self.black) / (self.white - self.black)


UNIT = Levels(0.0, 1.0)


def find_levels(samples: np.ndarray) -> Levels:
    """The levels that an array's type implies or, failing that, its values."""
    kind, size = samples.dtype.kind, samples.dtype.itemsize
    if kind == "b" or samples.size == 0:
        return UNIT
    if (kind, size) == ("u", 1):
        return Levels(0.0, 255.0)
    if (kind, size) == ("u", 2):
        peak = max(int(part.max()) for part in _parts(samples))
        bits = next(bits for bits in (10, 12, 14, 16) if peak < 2**bits)
        if bits < 16:
            notes.info(f"the 16-bit samples hold {bits}-bit data: full scale is {2**bits - 1}")
        return Levels(0.0, 2.0**bits - 1)
    levels = _from_range(*_robust_range(samples), is_float=kind == "f")
    if kind == "f" and levels.measured:
        levels = _under_noise(samples, levels)
    if levels != UNIT or kind != "f":
        notes.info(f"full scale is taken from the data: {levels.black:g} to {levels.white:g}")
    return levels


def _from_range(low: float, high: float, *, is_float: bool) -> Levels:
    faint = low < high and max(-low, high) < _FAINT
    if low == high == 0 or (is_float and low >= -1 and high <= 2 and not faint):
        return UNIT
    if -128 <= low <= 128 <= high <= 384:  # 8-bit values, perhaps with unclipped noise
        return Levels(0.0, 255.0)
    if low == high:
        return Levels(min(low, 0.0), max(high, 0.0))
    return Levels(0.0 if 0 < low < high / 4 else low, high, measured=True)


def _under_noise(samples: np.ndarray, found: Levels) -> Levels:
    """0 to 1 or to 255, if only noise goes far beyond that. Noise goes both ways, and the
    neighbours of its extremes are ordinary, which those of a highlight are not."""
    white, slack = (1.0, 1.0) if found.white < 128 else (255.0, 0.5)
    low, high = found.black / white, found.white / white
    if samples.ndim < 2 or not (-6 < low < 0 and 0.5 < high < min(7, 1 + slack - 4 * low)):
        return found
    lines = np.moveaxis(samples, -2, -1)  # an axis of the picture, wherever the channels are
    picks = np.arange(0, lines[..., 0].size, lines.size // _SAMPLE | 1)
    x = np.nan_to_num(lines[np.unravel_index(picks, lines.shape[:-1])]) / white - 0.5
    beside = np.abs(x[:, :-2] / 2 + x[:, 2:] / 2)[np.abs(x[:, 1:-1]) > 0.5 + slack]
    return found if beside.size and beside.mean() > 0.5 + 0.6 * slack else Levels(0.0, white)


def _robust_range(samples: np.ndarray) -> tuple[float, float]:
    """The least and greatest finite values, less the few that lie far from all others."""
    if samples.size > _SAMPLE:
        picks = np.sort(np.random.default_rng(0).integers(samples.size, size=_SAMPLE))
        values = np.empty(_SAMPLE, samples.dtype)
        for some in np.array_split(np.arange(_SAMPLE), min(samples.size // _PART + 1, _SAMPLE)):
            values[some] = samples.flat[picks[some]]
            forget()
    else:
        values = samples.ravel()
    values = np.sort(values[np.isfinite(values)]).astype(np.float64)
    if values.size:
        skip = max(int(values.size * _OUTLIERS), min(5, values.size // 100))
        low, high = float(values[skip]), float(values[-1 - skip])
        if low < high:
            margin = (high - low) / 2
            near = values[(values >= low - margin) & (values <= high + margin)]
            return float(near[0]), float(near[-1])
    return _full_range(samples)  # a flat background: the few other pixels are the picture


def _parts(samples: np.ndarray) -> Iterator[np.ndarray]:
    """All values, some at a time, so that samples on disk never fill the memory."""
    for part in np.nditer(samples, ["external_loop", "buffered"], buffersize=_PART):
        yield np.asarray(part)
        forget()


def _full_range(samples: np.ndarray) -> tuple[float, float]:
    low, high = np.inf, -np.inf
    for part in _parts(samples):
        values = part[np.isfinite(part)]
        if values.size:
            low, high = min(low, float(values.min())), max(high, float(values.max()))
    return (low, high) if low <= high else (0.0, 0.0)
