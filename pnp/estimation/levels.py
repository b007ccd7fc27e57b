"""The range that an image really uses, whatever its sample type allows."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from pnp.estimation.samples import some_values
from pnp.model.observation import Observation, either

_STRAYS = 0.002  # the share at each end that may be hot pixels, stars or lamps
_UNLIKE = 5.0  # channels of a photograph are not this far apart in contrast
_ALTERNATING = 0.8


def contrast(values: np.ndarray) -> tuple[float, float]:
    """The darkest level, and the span from there to the brightest."""
    for low, high in (np.quantile(values, [_STRAYS, 1 - _STRAYS]), (values.min(), values.max())):
        if high - low > 1e-5 * max(abs(low), abs(high)):  # or it may be rounding
            return float(low), float(high - low)
    return float(low) - 0.5, 1.0


def value_step(values: np.ndarray) -> float:
    """The step between the values that occur, or 0 for real numbers."""
    steps = np.diff(np.unique(values))
    stepped = 1 < len(steps) < values.size / 2 and np.median(steps) < 1.5 * np.quantile(steps, 0.1)
    return float(np.median(steps)) if stepped else 0.0


def unlike_channels(observation: Observation) -> bool:
    """Whether the channels are separate measurements, and not the colours of one picture."""
    if len(image := observation.data[0]) != 3:
        return len(image) > 1
    missing = either(observation.mask, observation.hidden)
    values = np.nan_to_num(
        some_values(image, None if missing is None or missing.all() else missing)
    )
    spans = np.ptp(np.quantile(values, [_STRAYS, 1 - _STRAYS], axis=1), axis=0)
    return bool(spans.max() > _UNLIKE * spans.min())


def is_mosaic(plane: Tensor) -> bool:
    """Under a colour filter array a pixel is less like its neighbours than like theirs, across and
    down. No lens and no noise does that."""
    if min(plane.shape) < 16:
        return False
    lines = (x[:: len(x) // 64 | 1].nan_to_num() for x in (plane, plane.T))
    gaps = [(x[:, step:] - x[:, :-step]).abs_().mean() for x in lines for step in (1, 2)]
    near, far = torch.stack(gaps).view(2, 2).T
    return bool((far < _ALTERNATING * near).all())
