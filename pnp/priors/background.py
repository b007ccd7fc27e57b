"""Where the background of a measurement lies."""

from __future__ import annotations

import statistics

import torch.nn.functional as F
from torch import Tensor

from pnp.operators.smoothing import local_mean

_POOL, _WINDOW = 4, 9  # the sky is the least mean of 4×4 pixels among 9×9 such squares
_FINEST, _SURROUNDS, _PLANES = 1.5, (5.0, 40.0), 16


def lower_envelope(image: Tensor) -> Tensor:
    """A smooth surface beneath a B×C×H×W image's local means, which follows a sloping sky."""
    means, reach = F.avg_pool2d(image, _POOL, ceil_mode=True), _WINDOW // 2
    least = -F.max_pool2d(-means, _WINDOW, 1, reach)
    smooth = F.avg_pool2d(F.pad(least, (reach,) * 4, mode="replicate"), _WINDOW, 1)
    return F.interpolate(smooth, image.shape[-2:], mode="bilinear")


def local_means(data: Tensor) -> Tensor:
    """Over boxes of a few hundred pixels, or voxels, of B×C×(Z×)H×W data."""
    box = (3, 8, 8) if data.ndim == 5 else (12, 12)
    counts = [max(size // side, 1) for size, side in zip(data.shape[2:], box, strict=True)]
    pool = F.avg_pool3d if data.ndim == 5 else F.avg_pool2d
    return pool(data, [size // count for size, count in zip(data.shape[2:], counts, strict=True)])


def skewness(volume: Tensor) -> float:
    """Of its detail: positive for bright things on a dark ground, and negative for the reverse."""
    planes = volume.flatten(0, -3)
    planes = planes[:: -(-len(planes) // _PLANES)]
    smooth = local_mean(planes, _FINEST)
    details = [(smooth - local_mean(planes, std)).cpu().double() for std in _SURROUNDS]
    return statistics.fmean(x.pow(3).mean() / (x.square().mean() + 1e-12) ** 1.5 for x in details)
