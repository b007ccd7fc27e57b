"""PSNR, SSIM and LPIPS of C×H×W images on the unit scale."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

from torch import Tensor

from pnp.errors import RunError
from pnp.runtime.devices import dot

_STRIP = 256
_WINDOW = 7
_ALEXNET_SIDE = 31


def psnr(image: Tensor, reference: Tensor) -> float:
    """In dB. The image is clipped to [0, 1] first, if the reference lies there."""
    bounded = bool(reference.min() >= 0) and bool(reference.max() <= 1)
    total = 0.0
    for ours, theirs in zip(image.split(_STRIP, -2), reference.split(_STRIP, -2), strict=True):
        error = (ours.clamp(0, 1) if bounded else ours) - theirs
        total += dot(error, error).item()
    return -10 * math.log10(max(total / image.numel(), 1e-30))


def ssim(image: Tensor, reference: Tensor) -> float | None:
    """scikit-image's SSIM, strip by strip; None for an image smaller than its window."""
    from skimage.metrics import structural_similarity

    rows = image.shape[-2] - _WINDOW + 1
    if min(image.shape[-2:]) < _WINDOW:
        return None
    total = 0.0
    for top in range(0, rows, _STRIP):
        strip = slice(top, top + _STRIP + _WINDOW - 1)
        pair = (x[:, strip].clamp(0, 1).cpu().numpy() for x in (image, reference))
        total += structural_similarity(*pair, data_range=1, channel_axis=0) * min(
            _STRIP, rows - top
        )
    return float(total / rows)


def lpips(image: Tensor, reference: Tensor) -> float | None:
    """Of 1×C×H×W images; None unless they are grey or RGB, and large enough for AlexNet."""
    if image.shape[1] not in (1, 3) or min(image.shape[-2:]) < _ALEXNET_SIDE:
        return None
    pair = (x.float().cpu().clamp(0, 1).expand(-1, 3, -1, -1) for x in (image, reference))
    return lpips_network()(*pair).item()


@functools.cache
def lpips_network() -> Callable[..., Tensor]:
    """TorchMetrics' LPIPS on AlexNet, whose weights torchvision downloads once."""
    try:
        from torchmetrics.image.lpip import LearnedPerceptualImagePatchSimilarity

        return LearnedPerceptualImagePatchSimilarity("alex", normalize=True)
    except ImportError as error:
        raise RunError("LPIPS needs its extra: pip install 'pnp-restore[lpips]'") from error
    except OSError as error:
        raise RunError(
            f"LPIPS needs AlexNet's weights, which could not be fetched ({error}); "
            "run it once with a connection, or copy them into TORCH_HOME"
        ) from error


def scores(image: Tensor, reference: Tensor | None) -> dict[str, float | None]:
    """For a report."""
    if reference is None:
        return {}
    image, reference = image.flatten(0, -3), reference.flatten(0, -3)
    return {"psnr": psnr(image, reference), "ssim": ssim(image, reference)}
