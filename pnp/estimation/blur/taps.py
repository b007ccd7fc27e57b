"""Move, resize and measure kernels. Their sides are odd, and the middle tap shifts nothing."""

from __future__ import annotations

import math

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

_NEGLIGIBLE = 0.002  # the share of a kernel that may be cut from each side
_SPECK = 0.025  # a separate part with less than this share is noise


def offsets(side: int, like: Tensor) -> Tensor:
    return torch.arange(side, device=like.device, dtype=like.dtype) - side // 2


def centre_of_mass(kernel: Tensor) -> tuple[float, float]:
    """Down and across from the middle tap."""
    down, across = (kernel.sum(1 - axis) @ offsets(kernel.shape[axis], kernel) for axis in (0, 1))
    return float(down), float(across)


def widths(kernel: Tensor) -> tuple[float, float]:
    """The standard deviations along the kernel's narrowest and widest directions."""
    places = torch.cartesian_prod(*(offsets(side, kernel) for side in kernel.shape))
    spread = torch.cov(places.T, correction=0, aweights=kernel.flatten().clamp_min(0))
    narrow, wide = torch.linalg.eigvalsh(spread.cpu()).clamp_min(0).sqrt().tolist()
    return narrow, wide


def likeness(first: Tensor, second: Tensor) -> float:
    """The cosine between two kernels at their best shift: 1 if they are the same."""
    grid = tuple(a + b for a, b in zip(first.shape, second.shape, strict=True))
    products = torch.fft.irfft2(spectrum(first, grid) * spectrum(second, grid).conj(), grid)
    return float(products.max() / (first.norm() * second.norm()))


def framed(kernel: Tensor, shape: tuple[int, ...], middle: tuple[int, int] = (0, 0)) -> Tensor:
    """Padded or cut to this odd shape, round the tap that is `middle` from the present middle."""
    rows, columns = ((new - old) // 2 for new, old in zip(shape, kernel.shape[-2:], strict=True))
    down, across = middle
    return F.pad(kernel, (columns - across, columns + across, rows - down, rows + down))


def stacked(kernels: list[Tensor]) -> Tensor:
    """Padded to one shape."""
    shape = tuple(max(sides) for sides in zip(*(k.shape for k in kernels), strict=True))
    return torch.stack([framed(kernel, shape) for kernel in kernels])


def centred(kernel: Tensor, margin: int, limit: int) -> Tensor:
    """Round the tap nearest its centre of mass, with `margin` empty taps if `limit` allows them."""
    middle, shape = [round(place) for place in centre_of_mass(kernel)], []
    for axis in (0, 1):
        mass = kernel.sum(1 - axis)
        kept = torch.minimum(mass.cumsum(0), mass.flip(0).cumsum(0).flip(0)) > _NEGLIGIBLE
        reach = int((offsets(len(mass), mass)[kept] - middle[axis]).abs().max())
        shape.append(2 * min(reach + margin, (limit - 1) // 2) + 1)
    kernel = framed(kernel, tuple(shape), (middle[0], middle[1]))
    return kernel / kernel.sum()


def pruned(kernel: Tensor, faint: float) -> Tensor:
    """Without separate specks, and haze below `faint` times the typical tap, which is Σk²."""
    values, around = kernel.cpu().numpy(), np.ones((3, 3))
    labels, _ = ndimage.label(values > faint * (values**2).sum(), around)
    masses = np.bincount(labels.ravel(), (values * (labels > 0)).ravel())
    kept = (masses >= min(_SPECK * masses.sum(), masses.max()))[labels]
    kernel = kernel * torch.from_numpy(ndimage.binary_dilation(kept, around)).to(kernel)
    return kernel / kernel.sum()


def detached(kernel: Tensor) -> float:
    """The share that lies apart from its largest piece."""
    values = kernel.cpu().numpy()
    labels = ndimage.label(values > 0, np.ones((3, 3)))[0]
    return float(1 - np.bincount(labels.ravel(), values.ravel()).max() / values.sum())


def enlarged(kernel: Tensor, factor: float) -> Tensor:
    """For an image `factor` times as large, with its centre of mass on the middle tap."""
    rows, columns = (
        interpolation(side, factor, place, kernel)
        for side, place in zip(kernel.shape, centre_of_mass(kernel), strict=True)
    )
    kernel = rows @ kernel @ columns.T
    return kernel / kernel.sum()


def interpolation(side: int, factor: float, middle: float, like: Tensor) -> Tensor:
    """Each old tap is shared among the new taps that are near where it lands."""
    new = offsets(2 * math.ceil((side // 2 + 1) * factor) + 1, like)
    distance = (new[:, None] - (offsets(side, like) - middle) * factor).abs()
    shares = (1 - distance / max(factor, 1)).clamp_min(0)
    return shares / shares.sum(0).clamp_min(1e-6)


def spectrum(kernel: Tensor, grid: tuple[int, ...]) -> Tensor:
    """The half spectrum of periodic convolution with the kernel."""
    rows, columns = kernel.shape[-2:]
    placed = F.pad(kernel, (0, grid[1] - columns, 0, grid[0] - rows))
    return torch.fft.rfft2(placed.roll((-(rows // 2), -(columns // 2)), (-2, -1)))


def near_origin(plane: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The samples of a periodic plane at the offsets of a kernel of this shape."""
    rows, columns = (
        (torch.arange(side, device=plane.device) - side // 2) % period
        for side, period in zip(shape, plane.shape[-2:], strict=True)
    )
    return plane[..., rows[:, None], columns]
