"""A residual block and its transposed Jacobian, each in the fastest form that applies.

Without autograd, on a CPU, a block is two fused Winograd calls and keeps the activation's slope.
Otherwise it is made of PyTorch's operations and keeps the activation's input. Each pass works in
the type of the features that it is given.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from pnp.networks.native import winograd
from pnp.networks.native.library import pixels
from pnp.networks.native.workspace import cast, derived, features
from pnp.networks.unet import FUNCTIONS, Block
from pnp.runtime.devices import has_bfloat16

Transpose = Callable[[Tensor, bool], Tensor]
"""Applies a transposed Jacobian. It may overwrite its argument if the flag is true."""


class _Winograd(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, transposed: bool) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.transposed = transposed
        return winograd.convolve(x, weight, transposed=transposed)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, error: Tensor) -> tuple[Tensor, Tensor | None, None]:
        x, weight = ctx.saved_tensors
        pair = (error, x) if ctx.transposed else (x, error)
        to_weight = winograd.filter_gradient(*pair) if ctx.needs_input_grad[1] else None
        return winograd.convolve(error, weight, transposed=not ctx.transposed), to_weight, None


class _TimesSiluSlope(torch.autograd.Function):
    """t · silu′(z). PyTorch's own operation for it has no derivative."""

    @staticmethod
    def forward(ctx: Any, t: Tensor, z: Tensor) -> Tensor:
        ctx.save_for_backward(t, z)
        return torch.ops.aten.silu_backward(t, z)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, error: Tensor) -> tuple[Tensor, Tensor]:
        t, z = ctx.saved_tensors
        s = z.sigmoid()
        curvature = torch.ops.aten.sigmoid_backward(torch.addcmul(z, z, s, value=-2).add_(2), s)
        return torch.ops.aten.silu_backward(error, z), curvature.mul_(t).mul_(error)


_TIMES_SLOPE: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "elu": lambda t, z: torch.ops.aten.elu_backward(t, 1, 1, 1, False, z),
    "softplus": lambda t, z: torch.ops.aten.softplus_backward(t, z, 1, 20),
    "silu": _TimesSiluSlope.apply,
}


def _convolve(x: Tensor, weight: Tensor, transposed: bool = False) -> Tensor:
    if winograd.supports(x, weight):
        return _Winograd.apply(x, weight, transposed)
    return (F.conv_transpose2d if transposed else F.conv2d)(x, cast(weight, x), padding=1)


def _added(skip: Tensor, x: Tensor, weight: Tensor, transposed: bool = False) -> Tensor:
    """skip + the convolution of x. In bfloat16 on a CPU, oneDNN adds as it writes."""
    if torch.is_grad_enabled():
        return skip + _convolve(x, weight, transposed)
    if not (x.is_cpu and x.dtype == torch.bfloat16 and has_bfloat16(x.device)):
        return _convolve(x, weight, transposed).add_(skip)

    def filters() -> Tensor:
        return pixels((weight.transpose(0, 1).flip(2, 3) if transposed else weight).to(x.dtype))

    plain = (None, [1, 1], [1, 1], [1, 1], 1)  # the bias, padding, stride, dilation and groups
    return torch.ops.mkldnn._convolution_pointwise.binary(
        x, skip, derived(weight, ("fused", transposed), filters), *plain, "add", 1.0, None, [], None
    )


def _activated(block: Block, x: Tensor) -> tuple[Tensor, Tensor]:
    """The activation's input and output. A shift that all images share is a convolution's bias."""
    f, shift, weight = FUNCTIONS[block.activation], block.shift, block.first.weight
    if shift is None:
        return (z := _convolve(x, weight)), f(z)
    offset = derived(shift, ("offset", x.dtype), lambda: f(shift.to(x.dtype)))
    if torch.is_grad_enabled() or len(shift) > 1 or winograd.supports(x, weight):
        return (z := _convolve(x, weight) + shift.to(x.dtype)), f(z) - offset
    bias = derived(shift, ("bias", x.dtype), lambda: shift.flatten().to(x.dtype))
    return (z := F.conv2d(x, cast(weight, x), bias, padding=1)), f(z).sub_(offset)


def run_block(block: Block, x: Tensor, overwrite: bool, keep: bool) -> tuple[Tensor, Transpose]:
    """The block's output, in x's place if `overwrite`, and its transpose, usable if `keep`."""
    first, second, activation = block.first.weight, block.second.weight, block.activation
    if (
        torch.is_grad_enabled()
        or activation not in winograd.MODES
        or not winograd.supports(x, first)
    ):
        z, hidden = _activated(block, x)

        def differentiable(error: Tensor, overwrite: bool) -> Tensor:
            hidden = _TIMES_SLOPE[activation](_convolve(error, second, True), z.to(error.dtype))
            return _added(error, hidden, first, True)

        return _added(x, hidden, second), differentiable

    x = pixels(x)
    slope = features(*x.shape) if keep else None

    def fused(error: Tensor, overwrite: bool) -> Tensor:
        assert slope is not None
        if error.dtype != slope.dtype:
            hidden = _convolve(error, second, True).mul_(slope.to(error.dtype))
            return _added(error, hidden, first, True)
        error = pixels(error)
        hidden = winograd.convolve(
            error, second, transposed=True, mode="times_slope", slope=slope, out=slope
        )
        out = error if overwrite else None
        return winograd.convolve(hidden, first, transposed=True, skip=error, out=out)

    hidden = winograd.convolve(x, first, mode=activation, shift=block.shift, slope=slope)
    return winograd.convolve(hidden, second, skip=x, out=x if overwrite else None), fused
