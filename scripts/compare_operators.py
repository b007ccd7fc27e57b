"""Compare `pnp.restore` with deepinv's DPIR on seven of deepinv's physics, with the same denoiser.

python scripts/compare_operators.py FOLDER [SIDE]

Each image in the folder is reduced to SIDE² pixels, a power of two. The table is in Markdown.
"""

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from deepinv import optim, physics
from PIL import Image
from torch import Tensor

import pnp


def problems(side: int) -> Iterator[tuple[str, Any, int, float]]:
    """Each with its image's channels, and its noise."""
    torch.manual_seed(0)
    central = (torch.arange(side) - side // 2).abs() < side / 16
    mask = (central | (torch.rand(side) < 0.2)).float().expand(side, side)
    line = torch.linspace(-1, 1, side)
    coils = torch.stack([1 / (line + 1j * line[:, None] - 1.5 * 1j**k) for k in range(4)])
    grey, colour, quarter = (1, side, side), (3, side, side), side**2 // 4
    yield "MRI", physics.MRI(mask), 2, 0.02
    yield "MRI, 4 coils", physics.MultiCoilMRI(mask, coils / coils.norm(dim=0)), 2, 0.02
    yield "Tomography", physics.Tomography(side // 2, side, normalize=True), 1, 0.005
    yield "Demosaicing", physics.Demosaicing(colour), 3, 0.02
    yield "Pansharpening", physics.Pansharpen(colour), 3, 0.02
    yield "Single pixel", physics.SinglePixelCamera(quarter, grey), 1, 0.02
    yield "Compressed sensing", physics.CompressedSensing(quarter, grey), 1, 0.02


def read(path: Path, side: int, channels: int) -> Tensor:
    picture = Image.open(path).convert("RGB" if channels == 3 else "L").resize((side, side))
    x = torch.from_numpy(np.atleast_3d(np.array(picture))).permute(2, 0, 1)[None] / 255
    return torch.cat([x, 0 * x], 1) if channels == 2 else x.contiguous()


def ours(operator: Any, data: Any, noise: float, unit: float = 1.0) -> Tensor:
    return pnp.restore(data * unit, operator=operator, noise=noise * unit).image / unit


@torch.no_grad()
def score(method: Callable[[], Tensor], clean: Tensor) -> tuple[float, float]:
    """PSNR, and seconds of the processor."""
    began = time.process_time()
    return -10 * (method() - clean).square().mean().log10().item(), time.process_time() - began


def main(folder: str, side: str = "64") -> None:
    print("| Physics | DPIR, dB | ours, dB | DPIR, s | ours, s | other units, dB |")
    print("|---" * 6 + "|")
    for name, operator, channels, noise in problems(int(side)):
        dpir = optim.DPIR(noise, pnp.load_denoiser("colour" if channels == 3 else "grey"))
        rows = []
        for path in sorted(Path(folder).iterdir()):
            clean = read(path, int(side), channels)
            for part in getattr(operator, "physics_list", [operator]):
                part.set_noise_model(physics.GaussianNoise(noise))
            data = operator(clean)
            restore = partial(ours, operator, data, noise)
            rows.append((*score(partial(dpir, data, operator), clean), *score(restore, clean)))
        moved = max(abs(score(partial(restore, u), clean)[0] - rows[-1][2]) for u in (1e-4, 1e3))
        means = np.mean(rows, 0)[[0, 2, 1, 3]]
        print(f"| {name} |", *(f"{value:.2f} |" for value in (*means, moved)), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
