"""What the experiments share: presets, source images and the machine's name."""

from __future__ import annotations

import platform
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
import yaml
from torch import Tensor

from pnp.errors import notes
from pnp.io.images import find_images, read_image
from pnp.runtime.devices import processor
from pnp.runtime.files import bundled


@dataclass(frozen=True)
class Request:
    """What `pnp reproduce` was asked. `data` is a folder of the paper's images, if any is given."""

    name: str
    output: Path
    device: torch.device
    quick: bool = False
    data: Path | None = None
    weights: str | None = None

    def preset(self) -> dict[str, Any]:
        """`configs/reproduce-NAME.yaml`; in quick mode its `quick` section is merged on top."""
        path = bundled("configs") / f"reproduce-{self.name}.yaml"
        preset = yaml.safe_load(path.read_text(encoding="utf-8"))
        quick = preset.pop("quick")
        return _merged(preset, quick) if self.quick else preset

    def image(self, name: str) -> Tensor | None:
        """The image of that name anywhere under `data`, as 1×C×H×W, if there is one."""
        paths = [] if self.data is None else find_images(self.data, recursive=True)
        matches = [path for path in paths if path.stem.lower() == name.lower()]
        return load_image(matches[0]).to(self.device) if matches else None


def _merged(base: dict[str, Any], top: dict[str, Any]) -> dict[str, Any]:
    nested = {k: _merged(base[k], v) for k, v in top.items() if isinstance(base.get(k), dict)}
    return base | top | nested


def load_image(path: Path) -> Tensor:
    """The first page of a file, as 1×C×H×W on the unit scale."""
    return torch.from_numpy(read_image(path).page(0))[None]


def sample_image(name: str = "astronaut") -> Tensor:
    """One of the images that scikit-image ships, as 1×C×H×W."""
    import skimage.data

    pixels = np.atleast_3d(getattr(skimage.data, name)())
    return (torch.from_numpy(pixels.copy()).permute(2, 0, 1)[None] / 255).contiguous()


def hardware(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    name, threads = processor().get("cpu_name") or platform.machine(), torch.get_num_threads()
    return f"{name}, {threads} thread{'s' * (threads > 1)}" if device.type == "cpu" else str(device)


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
