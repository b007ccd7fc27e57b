"""A network with all that is needed to use it as g(x) = ½‖x − N(x, σ)‖² on any image."""

from __future__ import annotations

from torch import Tensor, nn

from pnp.networks.gradient import Pullback, residual
from pnp.networks.receptive import measure
from pnp.networks.unet import UNet
from pnp.runtime.devices import without_tf32


class Potential:
    """Our UNets know their receptive field. Another module's is given, or measured when needed."""

    def __init__(
        self, network: nn.Module, radius: int | None = None, stride: int | None = None
    ) -> None:
        self.network = network
        self.architecture = shape = network.architecture if isinstance(network, UNet) else None
        if shape is not None:
            radius, stride = shape.radius if radius is None else radius, stride or shape.stride
        self._radius, self._stride = radius, stride

    def receptive_field(self, like: Tensor) -> tuple[int, int]:
        """The radius and the stride, as in `Architecture`."""
        if self._radius is None or self._stride is None:
            radius, stride = measure(self.network, like)
            self._radius = radius if self._radius is None else self._radius
            self._stride = self._stride or stride
        return self._radius, self._stride

    def residual(self, x: Tensor, sigma: float | Tensor, keep: bool) -> tuple[Tensor, Pullback]:
        """r with g = ½‖r‖², and its pullback, both in float32's whole precision."""
        with without_tf32():
            r, pullback = self._residual(x, sigma, keep)
        return r, without_tf32()(pullback)

    def _residual(self, x: Tensor, sigma: float | Tensor, keep: bool) -> tuple[Tensor, Pullback]:
        """Other channel counts go plane by plane.

        A colour network sees a plane as three equal channels. Their noise does not average out, so
        it is told of √3 times as much, and r is scaled so that g counts the plane once.
        """
        batch, channels, height, width = x.shape
        if self.architecture is None or (copies := self.architecture.channels) == channels:
            return residual(self.network, x, sigma, keep)
        gain = copies**0.5
        if isinstance(sigma, Tensor) and sigma.ndim and len(sigma) > 1:
            sigma = sigma.repeat_interleave(channels, 0)
        planes = x.reshape(-1, 1, height, width).expand(-1, copies, -1, -1)
        r, pullback = residual(self.network, planes.contiguous(), sigma * gain, keep)

        def pull(cotangent: Tensor) -> Tensor:
            return (
                pullback(cotangent.reshape(-1, copies, height, width) / gain).sum(1).view(x.shape)
            )

        return r.reshape(batch, -1, height, width) / gain, pull
