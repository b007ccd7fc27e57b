"""Which samples are measurements. Nothing is dropped for standing out, since stars and full stops
do: only for its value, or because the stated blur cannot have made it."""

from __future__ import annotations

from math import inf

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from pnp.errors import NothingKnown, notes
from pnp.estimation.blur.plane import PAPER
from pnp.estimation.samples import some_values
from pnp.likelihoods.hits import salt_and_pepper, salt_values
from pnp.model.degradation import Defects, Validity
from pnp.model.observation import Observation, either, in_any_plane
from pnp.model.optics import Optics
from pnp.model.stated import Stated
from pnp.operators.base import by_planes

_GAP, _HUGE = 3.0, 1000.0  # in ranges of all other values
_TOP = 0.99
_STEP = 5.0  # at the rim of a fill, in slopes just beyond it
_MOST_FILLED = 0.85
_LEAST_PILE = 4
_WHITE = {False: 1 - 1e-6, True: 250 / 255}  # lossy compression scatters white


def find_defects(observation: Observation, optics: Optics, stated: Stated) -> Defects:
    """The values that are no measurement, anywhere in the image."""
    data, missing = observation.data, declared_missing(observation)
    clips = stated.highlights == "clipped" or (
        stated.highlights is None
        and optics.boundary == "open"
        and optics.blurred
        and not stated.literal
    )
    saturation = _saturation(observation, missing, stated.highlights is None) if clips else None
    if stated.literal:
        return Defects(saturation=saturation)
    flat, soft = data.ndim == 4, optics.psf is not None and optics.blurred
    salt = salt_values(data.nan_to_num(), in_any_plane(missing)) if flat else ()
    fill = _fill(data, missing) if optics.psf is not None or optics.unknown else None
    marks = Defects.marks if salt else _marks(observation, missing)
    return Defects(marks, salt, fill, saturation, outliers=soft and optics.scale == 1)


def declared_missing(observation: Observation) -> Tensor | None:
    """Samples that are masked, transparent, NaN or infinite."""
    data, hidden = observation.data, observation.hidden
    missing = either(observation.mask, None if hidden is None or hidden.all() else hidden)
    if not data.sum().isfinite():
        missing = either(missing, _simplest(~by_planes(torch.isfinite, data)))
    if missing is not None and missing.all():
        raise NothingKnown("every pixel is NaN, infinite, transparent or masked")
    return missing if missing is not None and missing.any() else None


def find_validity(observation: Observation, defects: Defects) -> Validity:
    data, missing = observation.data, declared_missing(observation)
    overlaid = clipped = None
    if missing is not None and (
        count := _pixels(~data.isfinite(), either(observation.mask, observation.hidden))
    ):
        notes.info("%d pixels are NaN or infinite, and are treated as missing", count)
    if defects.fill is not None and (overlaid := _patches(data, defects.fill, missing)) is not None:
        notes.info("%d pixels are filled in with one value, and stay so", _pixels(overlaid))
        missing = either(missing, overlaid)
    if defects.marks != Defects.marks:
        marked = _simplest((data <= defects.marks[0]) | (data >= defects.marks[1]))
        if count := _pixels(marked, missing):
            notes.info("%d pixels hold a mark for no data, and are treated as missing", count)
            missing = either(missing, marked)
    if defects.salt:
        hit = salt_and_pepper(data, in_any_plane(missing), defects.salt)
        notes.info(
            "salt and pepper hit %.2g%% of the pixels, which count as missing",
            100 * _pixels(hit) / hit.numel(),
        )
        missing = either(missing, hit)
    if missing is not None and missing.all():
        raise NothingKnown("every pixel is NaN, infinite, transparent or masked")
    if defects.saturation is not None:  # a window may be brighter than its image's sample was
        clipped = data >= defects.saturation
        clipped = clipped if missing is None else clipped & ~missing
        clipped = clipped if clipped.any() else None
    return Validity(missing, overlaid, clipped)


def _pixels(marked: Tensor, but: Tensor | None = None) -> int:
    marked = marked if but is None else marked & ~but
    return int(torch.atleast_3d(marked[None]).flatten(0, -3).any(0).count_nonzero())


def _simplest(marked: Tensor) -> Tensor:
    """H×W if all planes are alike."""
    planes = torch.atleast_3d(marked).flatten(0, -3)
    return planes[0] if marked.ndim > 2 and (planes == planes[0]).all() else marked


def _marks(observation: Observation, missing: Tensor | None) -> tuple[float, float]:
    """The greatest mark below the data, such as −9999, and the least above them. Light may be very
    bright, so that is a huge number; or else lone samples at the end of 16 bits, to which negative
    counts wrap round."""
    data, levels = observation.data, observation.source.levels
    values = np.unique(some_values(data, missing))
    known = data if missing is None else data.masked_fill(missing, values[len(values) // 2])
    least, greatest = torch.stack(known.aminmax()).tolist()

    def gap(low: float, high: float) -> float:
        """From the samples beyond these limits to the others, in ranges of the others."""
        rest = values[(values > low) & (values < high)]
        if len(rest) < 16 or max(
            rest[0] - low if low > -inf else high - rest[-1], 0
        ) < _GAP * np.ptp(rest):
            return 0.0
        first, last = known.masked_fill((known <= low) | (known >= high), rest[0]).aminmax()
        return float((first - low if low > -inf else high - last) / (last - first))

    low = least if gap(least, inf) > _GAP else -inf
    if (levels.black, levels.white) == (0, 65535) and gap(-inf, _TOP) > _GAP:
        top = known >= _TOP
        return low, inf if (top[..., 1:] & top[..., :-1]).any() or not top.any() else _TOP
    return low, greatest if gap(-inf, greatest) > _HUGE else inf


def _patches(data: Tensor, value: float, missing: Tensor | None) -> Tensor | None:
    """The samples in 3×3 squares of just this value, in all colours."""
    other = (data != value).any(1, keepdim=True)
    planes = other.flatten(0, -3)[:, None].to(data.dtype)
    opened = -F.max_pool2d(-F.max_pool2d(planes, 3, 1, 1), 3, 1, 1)
    found = (opened == 0).view(other.shape).expand_as(data)
    found = _simplest(found if missing is None else found & ~missing)
    return found.contiguous() if found.any() else None


def _fill(data: Tensor, missing: Tensor | None) -> float | None:
    """Deskewing, stitching and letterboxes fill with one value. A blur leaves a slope at the rim
    of a flat area, and a fill leaves a step."""
    values, counts = np.unique(some_values(data, missing), return_counts=True)
    value = float(
        values[counts.argmax()] if counts.max() > 4 * np.quantile(counts, 0.9) else values[0]
    )
    if (
        not (data == value).count_nonzero() > 8
        or (inside := _patches(data, value, missing)) is None
    ):
        return None
    if inside.count_nonzero() > _MOST_FILLED * inside.numel():  # points on a ground with no noise
        return None
    inside, steps = inside.expand_as(data), []
    for axis in range(2, data.ndim):
        if data.shape[axis] > 2:
            threes, marks = data.unfold(axis, 3, 1), inside.unfold(axis, 3, 1)
            steps.append(threes[marks[..., 0] & ~marks[..., 1]].cpu())
            steps.append(threes[marks[..., 2] & ~marks[..., 1]].cpu().flip(1))
    rim, beyond = (
        torch.cat(steps).diff().abs().nanmedian(0)[0] if steps and sum(map(len, steps)) else (0, 0)
    )
    return value if rim > _STEP * beyond > 0 else None


def _saturation(observation: Observation, missing: Tensor | None, automatic: bool) -> float | None:
    """The level from which samples are clipped: white, or the greatest value if far more samples
    have it than have those just below. Hot pixels do not count, since they stand alone. Nor does
    the white of a page."""
    data = observation.data if missing is None else observation.data.masked_fill(missing, 0)
    white, top = _WHITE[observation.source.blocks > 0], float(data.max())
    blank = (data >= (top if top > 1 else min(white, top))).all(1)
    if automatic and blank.count_nonzero() > PAPER * blank.numel():
        return None
    beyond = (top > 1 + 1e-6 or observation.source.levels.measured) and automatic
    if top >= white and not beyond:
        return white
    at_top = data == top
    if (pile := int(torch.count_nonzero(at_top[..., 1:] & at_top[..., :-1]))) >= _LEAST_PILE:
        values, counts = np.unique(some_values(data, None), return_counts=True)
        below = counts[values < top][-8:] * data.numel() / counts.sum()
        if len(below) == 8 and pile > 4 * below.mean():
            levels = observation.source.levels
            count = levels.black + top * (levels.white - levels.black)
            notes.info("the sensor saturates at %.6g, which is taken as a lower bound", count)
            return top
    return None if beyond else white
