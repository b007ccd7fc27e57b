"""The two steps that find a kernel: a cartoon of the scene, and the kernel that blurs it best.

An ordinary prior likes a blurred image better than a sharp one, so it cannot find a kernel. A count
of edges can, because a step has fewer than a ramp. The cartoon x minimises ‖k ∗ x − y‖² + λ‖∇x‖₀
by half-quadratic splitting (Xu, Zheng and Jia, "Unnatural L0 Sparse Representation for Natural
Image Deblurring"), and k is then fitted to its strong edges.
"""

from __future__ import annotations

import math

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.fft import fftfreq, irfft2, rfft2, rfftfreq

from pnp.estimation.blur import taps
from pnp.estimation.blur.plane import Plane
from pnp.operators.fourier import fast_length

CONTRAST = 0.22  # every picture is scaled to this
_THRESHOLDS = tuple(0.25**step for step in range(1, 7))  # on the squared slope
_USUAL_PRICE = 1.5
_STRONG = 1.5  # times the picture's typical slope
_SOFTNESS = 0.4  # the width in pixels of a sharp photograph's edges, which is no part of the blur
_RIDGE, _ISOLATION, _ITERATIONS = 0.04, 0.2, 20


class Cartoon:
    """For regions of one size, and kernels up to this shape. Slopes are T×2×H×W.
    There is one kernel for all regions, or one for each."""

    def __init__(self, regions: list[Plane], shape: tuple[int, ...], contrast: float) -> None:
        gain = CONTRAST / contrast
        values = torch.stack([region.values for region in regions]) * gain
        height, width = values.shape[1:]
        self._grid = fast_length(height + shape[0] + 4), fast_length(width + shape[1] + 4)
        margins = 0, self._grid[1] - width, 0, self._grid[0] - height
        self._valid = F.pad(torch.stack([region.valid for region in regions]), margins)
        self._observed = _bridged(_bridged(values, 1, self._grid[0]), 2, self._grid[1])
        self._seen = slopes(self._observed)
        pairs = [self._valid & self._valid.roll(-1, axis) for axis in (1, 2)]
        self._weights = torch.stack(pairs, 1).to(values)
        self.power = float((self._seen**2 * self._weights).sum() / self._weights.sum().clamp_min(1))
        down, across = _sines(self._grid, values.device)
        self._laplacian = laplacian(self._grid, values.device)
        self._softness = (1 - 2 * _SOFTNESS**2 * down) * (1 - 2 * _SOFTNESS**2 * across)
        self._trust = slope_trust(self._laplacian, regions[0].noise * gain)

    def edges(self, kernel: Tensor, price: float) -> Tensor:
        """The strong slopes of the cartoon, where λ is `price` times the mean squared slope.

        Pixels that are not valid, and the margins, then take the values that the cartoon implies.
        """
        response = taps.spectrum(kernel, self._grid) * self._softness
        data, gain = rfft2(self._observed) * response.conj(), response.real**2 + response.imag**2
        weight = price * max(self.power, 1e-8)
        spectrum = data / (gain + weight * self._laplacian)
        for threshold in _THRESHOLDS:
            steps = _above(slopes(irfft2(spectrum, self._grid)), threshold)
            spectrum = torch.add(data, rfft2(_slopes_adjoint(steps)), alpha=weight / threshold)
            spectrum *= torch.add(gain, self._laplacian, alpha=weight / threshold).reciprocal_()
        implied = irfft2(spectrum * response, self._grid)
        self._observed = torch.where(self._valid, self._observed, implied)
        return _above(slopes(irfft2(spectrum, self._grid)), _STRONG**2 * self.power)

    def explained(self, kernel: Tensor) -> float:
        """The share of the picture's slopes that this kernel's cartoon accounts for."""
        edges = self.edges(kernel, _USUAL_PRICE)
        response = taps.spectrum(kernel, self._grid) * self._softness
        model = irfft2(rfft2(edges) * response.unsqueeze(-3), self._grid) * self._weights
        seen, found = (
            irfft2(rfft2(field) * self._trust, self._grid).flatten()
            for field in (self._seen * self._weights, model)
        )
        return float(F.cosine_similarity(seen, found, 0)) ** 2

    def misfit(self, kernel: Tensor, edges: Tensor) -> tuple[Tensor, Tensor]:
        """Each region's pull and lags: how far the blurred edges are from its slopes."""
        sharp = rfft2(edges).mul_(self._softness)
        blurred = irfft2(sharp * taps.spectrum(kernel, self._grid).unsqueeze(-3), self._grid)
        residual = rfft2((self._seen - blurred).mul_(self._weights))
        axes = (0, 1) if kernel.ndim == 2 else (1,)
        pull = (residual * sharp.conj()).sum(axes) * self._trust
        power = (sharp.real**2 + sharp.imag**2).sum(axes) * self._trust
        return pull_and_lags(pull, power, self._grid, kernel.shape[-2:])


class Misfit:
    """q(k) = ½ dᵀHd − pullᵀd with d = k − `kernel`, where H convolves with `lags`.

    Its gradient at `kernel` is exact. H counts the pixels that are not valid too.
    """

    def __init__(self, kernel: Tensor, pull: Tensor, lags: Tensor) -> None:
        scale = lags.max().clamp_min(1e-12)
        self._kernel, self._grid = kernel, tuple(fast_length(side) for side in lags.shape)
        self._hessian = taps.spectrum(lags / scale, self._grid).real
        self._target = pull / scale + self._times(kernel, self._hessian)

    def best(self, ridge: float = _RIDGE, isolation: float = _ISOLATION) -> Tensor:
        """The minimiser with no negative tap, by FISTA. Taps far from the others cost extra."""
        near = F.avg_pool2d(self._kernel[None], 3, 1, 1)[0]
        cost = isolation * self._kernel.square().sum() / (1 + 30 * near / near.max())
        bound = self._hessian.max() + ridge
        remainder, push = 1 - (self._hessian + ridge) / bound, (self._target - cost) / bound
        ahead = new = self._kernel
        for step in range(_ITERATIONS):
            old, new = new, (self._times(ahead, remainder) + push).clamp_min_(0)
            ahead = torch.lerp(old, new, 1 + step / (step + 3))
        return torch.where(new.sum() > 0, new / new.sum(), self._kernel)

    def _times(self, kernel: Tensor, response: Tensor) -> Tensor:
        rows, columns = kernel.shape[-2:]
        return irfft2(rfft2(kernel, self._grid).mul_(response), self._grid)[..., :rows, :columns]


def pull_and_lags(
    pull: Tensor, power: Tensor, grid: tuple[int, ...], shape: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    """For the `Misfit` of kernels of this shape, from half spectra on the picture's grid."""
    lags = taps.near_origin(irfft2(power, grid), tuple(2 * side - 1 for side in shape))
    return taps.near_origin(irfft2(pull, grid), shape), lags


def _sines(grid: tuple[int, ...], device: torch.device) -> tuple[Tensor, Tensor]:
    down, across = fftfreq(grid[0], device=device)[:, None], rfftfreq(grid[1], device=device)
    return (down * math.pi).sin() ** 2, (across * math.pi).sin() ** 2


def laplacian(grid: tuple[int, ...], device: torch.device) -> Tensor:
    """The power of the slopes of each frequency in a half spectrum."""
    return 4 * torch.add(*_sines(grid, device))


def slope_trust(power: Tensor, noise: float) -> Tensor:
    """The weight of the slopes at each frequency. The finest are mostly noise."""
    return 1 / (1 + 0.5 * (1 + (noise / 0.01) ** 2) * power)


def _bridged(x: Tensor, axis: int, length: int) -> Tensor:
    """Lengthened by a ramp from its last line to its first, so that it repeats without a step."""
    gap = length - x.shape[axis]
    ramp = torch.linspace(0, 1, gap, device=x.device).reshape((gap,) + (1,) * (x.ndim - 1 - axis))
    return torch.cat([x, torch.lerp(x.narrow(axis, -1, 1), x.narrow(axis, 0, 1), ramp)], axis)


def slopes(x: Tensor) -> Tensor:
    return torch.stack([x.roll(-1, 1), x.roll(-1, 2)], 1).sub_(x[:, None])


def _slopes_adjoint(field: Tensor) -> Tensor:
    down, across = field.unbind(1)
    return down.roll(1, 1).sub_(down).add_(across.roll(1, 2)).sub_(across)


def _above(field: Tensor, threshold: float) -> Tensor:
    """Only the slopes whose squared length passes the threshold, in place."""
    down, across = field.unbind(1)
    return field.mul_((down * down).addcmul_(across, across).gt_(threshold)[:, None])
