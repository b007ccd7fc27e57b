"""The residual r(x) = x − N(x, σ) and its transposed Jacobian, so g = ½‖r‖² and ∇g = Jᵀr.

For our UNet the backward pass is written out, and keeps one tensor a residual block where autograd
keeps three. With autograd enabled the same code is differentiable, which is how priors are trained.
Any other module goes through autograd, and so does ours on a device where `selfcheck` faults it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from pnp.networks.layers import Transpose, run_block
from pnp.networks.native.direct import convolve, convolve_transposed
from pnp.networks.native.workspace import derived
from pnp.networks.selfcheck import checked_backend
from pnp.networks.unet import Level, UNet, noise_level
from pnp.runtime.devices import dense

Pullback = Callable[[Tensor], Tensor]
"""c ↦ Jᵀc. It frees the forward pass as it goes, so it can be called once."""


def residual(
    network: nn.Module, x: Tensor, sigma: float | Tensor, keep: bool = True
) -> tuple[Tensor, Pullback]:
    """r(x), and its pullback, which is usable only if `keep`."""
    if type(network) is not UNet:
        return autograd_residual(network, x, sigma, keep)
    backend = (
        checked_backend(x.device, written_residual, autograd_residual) if _is_real(x) else "written"
    )
    if backend == "written":
        return written_residual(network, x, sigma, keep)
    return autograd_residual(network if backend == "autograd" else _OnCpu(network), x, sigma, keep)


def written_residual(
    network: UNet, x: Tensor, sigma: float | Tensor, keep: bool = True
) -> tuple[Tensor, Pullback]:
    """The same as `residual`, by the written-out backward pass."""
    level, direct = noise_level(sigma, x), network.architecture.normalised
    tape: list[Transpose] | None = [] if keep else None
    with _lowered_features(x) as dtype:
        head = derived(network.head.weight, "head", network.head_filters)
        features = convolve(network.to_cells(x, level), head, padding=network.padding)
        features = _forward(network.body, network.levelled(features, level).to(dtype), tape)
        cells = convolve(features.to(x.dtype), network.tail.weight, padding=1)
        cells, slope = network.compress(cells)
        output = network.to_pixels(cells, x, level)

    def pullback(cotangent: Tensor) -> Tensor:
        if not tape:
            raise RuntimeError("this forward pass was not kept, or has been used already")
        with _lowered_features(x) as dtype:
            cells = network.to_pixels_transposed(cotangent, level)
            cells = cells if slope is None else cells * slope
            features = convolve_transposed(cells, network.tail.weight, padding=1).to(dtype)
            features = network.levelled(_backward(network.body, features, tape).to(x.dtype), level)
            filters = head if network.architecture.equivariant else dense(head[:, : network.folded])
            cells = convolve_transposed(features, filters, padding=network.padding)
            pulled = network.to_cells_transposed(cells, x, level)
        return pulled if direct else cotangent - pulled

    return (output if direct else x - output), pullback


def autograd_residual(
    network: nn.Module, x: Tensor, sigma: float | Tensor, keep: bool = True
) -> tuple[Tensor, Pullback]:
    """The same as `residual`, for any module N(x, σ)."""
    tracked = torch.is_grad_enabled()
    with torch.set_grad_enabled(keep or tracked):
        source = x if tracked and x.requires_grad else x.detach().requires_grad_(keep)
        r = source - network(source, sigma)

    def pullback(cotangent: Tensor) -> Tensor:
        return torch.autograd.grad(r, source, cotangent, create_graph=tracked)[0]

    return (r if tracked else r.detach()), pullback


class _OnCpu(nn.Module):
    """A network whose own device computes it wrongly."""

    def __init__(self, network: UNet) -> None:
        super().__init__()
        self.network = network

    def forward(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        weights = {name: weight.cpu() for name, weight in self.network.named_parameters()}
        return torch.func.functional_call(self.network, weights, (x.cpu(), sigma)).to(x.device)


def _is_real(x: Tensor) -> bool:
    """A stand-in for tracing has no numbers to check."""
    return type(x) is Tensor and not x.is_meta


@contextmanager
def _lowered_features(x: Tensor) -> Iterator[torch.dtype]:
    """The features' type. Autocast may choose it, but must not reach the pixels, where 8 bits
    would act as noise."""
    kind = x.device.type
    if not (torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)):
        yield x.dtype
        return
    dtype = torch.get_autocast_dtype(kind) if x.dtype == torch.float32 else x.dtype
    with torch.autocast(kind, enabled=False):
        yield dtype


def _add(own: Tensor, other: Tensor) -> Tensor:
    return own + other if torch.is_grad_enabled() else own.add_(other)


def _run(blocks: nn.Sequential, x: Tensor, owned: bool, tape: list[Transpose] | None) -> Tensor:
    for index, block in enumerate(blocks):
        x, transpose = run_block(block, x, owned or index > 0, tape is not None)  # type: ignore[arg-type]
        if tape is not None:
            tape.append(transpose)
    return x


def _unwind(blocks: nn.Sequential, error: Tensor, owned: bool, tape: list[Transpose]) -> Tensor:
    for index in range(len(blocks)):
        error = tape.pop()(error, owned or index > 0)
    return error


def _forward(level: Level, x: Tensor, tape: list[Transpose] | None) -> Tensor:
    y = _run(level.encode, x, False, tape)
    if level.inner is not None:
        y = convolve(y, level.down.weight, stride=2)
        y = convolve_transposed(_forward(level.inner, y, tape), level.up.weight, stride=2)
        y = _run(level.decode, y, True, tape)
    return _add(y, x)


def _backward(level: Level, error: Tensor, tape: list[Transpose]) -> Tensor:
    y = error
    if level.inner is not None:
        y = convolve(_unwind(level.decode, y, False, tape), level.up.weight, stride=2)
        y = convolve_transposed(_backward(level.inner, y, tape), level.down.weight, stride=2)
    return _add(_unwind(level.encode, y, y is not error, tape), error)
