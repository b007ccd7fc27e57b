"""f(x) = λ·g(x), with g(x) = ½‖x − N(x, σ)‖², whole or tile by tile.

g is a sum over pixels. Each tile's share is taken from a window with a halo, and the share's
gradient is added back over that whole window. So the gradient belongs to the value at any halo, and
both equal the untiled ones once the halo reaches the receptive radius. On a B×C×Z×H×W volume, g
is the sum over its planes.
"""

from __future__ import annotations

import copy
from contextlib import nullcontext

import torch
from torch import Tensor

from pnp.blocks.grid import Blocks, partition, window
from pnp.networks.gradient import Pullback
from pnp.networks.native.workspace import Workspace
from pnp.networks.potential import Potential
from pnp.networks.unet import is_map
from pnp.operators import Box
from pnp.runtime import distributed
from pnp.runtime.devices import EXACT_GRADIENTS, dot, wide
from pnp.terms.base import Embedded, Point, Smooth

_CACHED_SIDE = 384  # beyond it, a CPU's activations in bfloat16 wait for memory


class GradientStepPrior(Smooth):
    """Make one with `Denoiser.prior`. A `halo` of None is the exact one.

    `backward_dtype` lowers the precision of backward passes, and of both passes in `denoise`.
    Values stay exact, so a line search still compares true objectives. If `shared`, all
    processes must make the same calls, and each takes its share of the tiles.
    """

    def __init__(
        self,
        potential: Potential,
        sigma: float | Tensor,
        strength: float = 1.0,
        tiles: Blocks = 1,
        halo: int | None = None,
        backward_dtype: torch.dtype | None = None,
        shared: bool = False,
    ) -> None:
        self.potential, self.sigma, self.strength = potential, sigma, strength
        self.tiles, self.halo = tiles, halo
        self.backward_dtype, self.shared = backward_dtype, shared
        self._workspace = Workspace()

    @property
    def rounds(self) -> bool:  # type: ignore[override]
        return self.backward_dtype is not None and self.potential.architecture is not None

    @torch.no_grad()
    def evaluate(self, x: Tensor, differentiate: bool = True) -> Point:
        if len(partition(x.shape, self.tiles)) == 1:
            return self._whole(x, self.sigma, differentiate, 1.0)
        total = torch.zeros_like(x) if differentiate else None
        value = self.values(x, total).sum()
        return Point(self, x, value, None if total is None else lambda: total)

    @torch.no_grad()
    def values(self, x: Tensor, total: Tensor | None = None) -> Tensor:
        """The term on each image of a batch. The gradient is added to `total`, which must be 0:
        tiles cannot all keep their forward pass, so each is differentiated at once."""
        cores, differentiate = partition(x.shape, self.tiles), total is not None
        radius, stride = self._receptive_field(x) if cores[1:] else (0, 1)
        halo = radius if self.halo is None else self.halo
        windows = [window(core, halo, stride, x.shape) for core in cores]
        self.passes += (1 + differentiate) * sum(w.of(x).numel() for w in windows) / x.numel()
        values = x.new_zeros(len(x), dtype=wide(x))
        mine = slice(distributed.rank(), None, distributed.size()) if self.shared else slice(None)
        for core, frame in zip(cores[mine], windows[mine], strict=True):
            r, pullback = self._forward(frame.of(x), self._sigma(frame), differentiate)
            share = core.within(frame).of(r).contiguous()
            values += (
                dot(share, share)
                if len(x) == 1
                else share.flatten(1).square().sum(1, dtype=wide(x))
            )
            if total is not None:
                pulled = self._backward(pullback, core.within(frame).spread(share, r.shape))
                frame.of(total).add_(pulled, alpha=self.strength)
        for part in (values, total) if self.shared else ():
            if part is not None:
                distributed.add_up(part)
        return self.strength / 2 * values

    def at(self, sigma: float | Tensor, strength: float) -> GradientStepPrior:
        """The same prior with other weights, working in the same memory."""
        other = copy.copy(self)
        other.sigma, other.strength = sigma, strength
        return other

    def with_potential(self, potential: Potential) -> GradientStepPrior:
        """Likewise with another network of the same architecture."""
        other = copy.copy(self)
        other.potential = potential
        return other

    def denoise(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        """x − ∇g(x) at this σ. No value is compared, so the forward pass may round too, if it
        gives the residual itself and not the image."""
        prior, shape = self.at(sigma, 1.0), self.potential.architecture
        if not (self.rounds and shape and shape.normalised):
            return prior.gradient(x).neg_().add_(x)
        if x.is_cpu and len(partition(x.shape, self.tiles)) == 1:
            prior.tiles = tuple(-(-side // _CACHED_SIDE) for side in x.shape[-2:])
        with torch.autocast(x.device.type, self.backward_dtype):
            return prior.gradient(x).neg_().add_(x)

    def restrict(self, x: Tensor, box: Box) -> Smooth:
        """g on the block's window. It is exact with twice the receptive radius: a block changes r
        as far as one radius away, and r there depends on pixels one radius further."""
        radius, stride = self._receptive_field(x)
        frame = window(box, 2 * radius if self.halo is None else self.halo, stride, x.shape)
        sigma, share = self._sigma(frame), frame.of(x).numel() / x.numel()
        return Embedded(
            lambda z, keep: self._whole(z, sigma, keep, share), frame.of(x), box.within(frame)
        )

    def _sigma(self, frame: Box) -> float | Tensor:
        return frame.of(self.sigma) if is_map(self.sigma) else self.sigma

    @torch.no_grad()
    def _whole(self, x: Tensor, sigma: float | Tensor, differentiate: bool, share: float) -> Point:
        r, pullback = self._forward(x, sigma, differentiate)
        self.passes += share

        @torch.no_grad()
        def gradient() -> Tensor:
            self.passes += share
            return self._backward(pullback, r).contiguous().mul_(self.strength)

        return Point(self, x, self.strength / 2 * dot(r, r), gradient if differentiate else None)

    def _receptive_field(self, x: Tensor) -> tuple[int, int]:
        return self.potential.receptive_field(x[:, :, 0] if x.ndim == 5 else x)

    def _forward(self, x: Tensor, sigma: float | Tensor, keep: bool) -> tuple[Tensor, Pullback]:
        if x.ndim < 5:
            with self._workspace.active():
                return self.potential.residual(x, sigma, keep)
        batch, _, depth = x.shape[:3]
        if isinstance(sigma, Tensor) and sigma.numel() > 1:
            sigma = sigma.repeat_interleave(depth, 0)

        def planes(volume: Tensor) -> Tensor:
            return volume.transpose(1, 2).flatten(0, 1)

        def stacked(images: Tensor) -> Tensor:
            return images.unflatten(0, (batch, depth)).transpose(1, 2)

        with self._workspace.active():
            r, pullback = self.potential.residual(planes(x), sigma, keep)
        return stacked(r), lambda cotangent: stacked(pullback(planes(cotangent)))

    def _backward(self, pullback: Pullback, cotangent: Tensor) -> Tensor:
        rounds, kind = self.rounds and not EXACT_GRADIENTS.get(), cotangent.device.type
        precision = torch.autocast(kind, self.backward_dtype) if rounds else nullcontext()
        with self._workspace.active(), precision:
            return pullback(cotangent)
