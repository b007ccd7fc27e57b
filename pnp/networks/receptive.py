"""Measure the receptive radius and the stride of any network N(x, σ)."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from pnp.errors import InputError

_SIDES = (64, 128, 256, 512)
_CELL = 16  # outputs are probed a whole cell at a time, to meet every phase of the stride
_SIGMA = 0.1


def measure(network: nn.Module, like: Tensor) -> tuple[int, int]:
    """An upper bound on the radius, and the least shift with which the network commutes."""
    for side in _SIDES:
        noise = torch.rand(1, like.shape[1], side, side, generator=torch.Generator().manual_seed(0))
        x, middle = noise.to(like), slice(side // 2, side // 2 + _CELL)
        with torch.enable_grad():
            output = network(x.requires_grad_(), _SIGMA)[..., middle, middle]
            touched = torch.autograd.grad(output.square().sum(), x)[0].ne(0).any(1)[0].nonzero()
        first, last = (int(touched.min()), int(touched.max())) if len(touched) else (side // 2,) * 2
        if first > 0 and last < side - _CELL:
            stride = _stride(network, x.detach(), output.detach(), middle)
            return max(middle.start - first, last + 1 - middle.stop, 0) + stride - 1, stride
    raise InputError(
        f"the network's output depends on pixels over {_SIDES[-1] // 2 - 2 * _CELL} away, so it "
        "cannot be tiled exactly; use one block, or give Denoiser a radius and a stride"
    )


@torch.no_grad()
def _stride(network: nn.Module, x: Tensor, output: Tensor, middle: slice) -> int:
    for shift in (1, 2, 4, 8, _CELL):
        moved = network(x.roll((shift, shift), (2, 3)), _SIGMA).roll((-shift, -shift), (2, 3))
        if (moved[..., middle, middle] - output).norm() <= 1e-5 * output.norm():
            return shift
    raise InputError("the network commutes with no shift up to 16; give Denoiser its stride")
