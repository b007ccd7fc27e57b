"""Grey test images, with a stand-in where the paper's image is not given."""

from __future__ import annotations

import torch.nn.functional as F
from torch import Tensor

from pnp.errors import notes
from pnp.experiments.common import Request, sample_image


def find(request: Request, name: str) -> Tensor | None:
    return next((x for n in (name, f"{name}256") if (x := request.image(n)) is not None), None)


def grey_image(request: Request, name: str, size: int) -> tuple[str, Tensor]:
    """The name of what was found, and its middle square as 1×1×size×size."""
    if (image := find(request, name)) is None:
        notes.warning("no %s under --data; using scikit-image's camera in its place", name)
        name, image = "camera", sample_image("camera").to(request.device)
    side = min(image.shape[-2:])
    top, left = ((length - side) // 2 for length in image.shape[-2:])
    square = image.mean(1, keepdim=True)[..., top : top + side, left : left + side]
    return name, F.adaptive_avg_pool2d(square, size)
