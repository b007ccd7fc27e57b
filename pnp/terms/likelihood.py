"""Σ w·ρ(Ax, b): any smooth loss ρ on any operator A."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pnp.operators import Box, Operator
from pnp.operators.base import is_large
from pnp.operators.weighted import Weighted
from pnp.runtime.devices import wide
from pnp.terms.base import Additive, Point, Smooth
from pnp.terms.curves import Curve

Loss = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""(prediction, data) ↦ ρ and ∂ρ/∂prediction, sample by sample, as new tensors. Scale it so that
it is about ½(prediction − data)² near its least."""

_PIECE = 1 << 18


@dataclass(frozen=True, eq=False)
class Likelihood(Smooth):
    """With a `curve`, A acts on the light that x encodes. `weights` are w, and broadcast against
    the data. Where `clipped` is true, the data are a lower bound. `rest` is added to Ax."""

    operator: Operator
    data: Tensor
    loss: Loss
    curve: Curve | None = None
    weights: Tensor | None = None
    clipped: Tensor | None = None
    rest: Tensor | float = 0.0

    @property
    def preconditioner(self) -> Operator | None:  # type: ignore[override]
        if not self.operator.linear:
            return None
        return (
            self.operator if self.weights is None else Weighted(self.weights.sqrt(), self.operator)
        )

    def evaluate(self, x: Tensor, differentiate: bool = True) -> Point:
        if self.operator.planar and is_large(x):
            return self._by_planes(x)
        prediction, pull = self.operator.linearised(self._light(x))
        value, slopes = self._measure(prediction.add_(self.rest))

        def gradient() -> Tensor:
            pulled = pull(slopes)
            return pulled if self.curve is None else pulled.mul_(self.curve.slope(x))

        return Point(self, x, value, gradient if differentiate else None)

    def restrict(self, x: Tensor, box: Box) -> Likelihood:
        operator, window, rest = self.operator.restrict(self._light(x), box)
        part = self if window is None else self._part(window.of)
        return replace(part, operator=operator, rest=part.rest + rest)

    def _light(self, x: Tensor) -> Tensor:
        return x if self.curve is None else self.curve.decode(x)

    def _measure(self, prediction: Tensor) -> tuple[Tensor, Tensor]:
        """The value, and the slopes, which take the prediction's place a strip at a time."""
        height, values = prediction.shape[-2], []
        rows = max(_PIECE * height // prediction.numel(), 1) if prediction.is_cpu else height
        for top in range(0, height, rows):
            strip = Box(top, 0, min(top + rows, height), prediction.shape[-1])
            part = self._part(strip.of)
            losses, slopes = self.loss(strip.of(prediction), part.data)
            if part.clipped is not None:
                above = (slopes > 0).logical_and_(part.clipped)
                losses, slopes = losses.masked_fill_(above, 0), slopes.masked_fill_(above, 0)
            if part.weights is not None:
                losses, slopes = losses.mul_(part.weights), slopes.mul_(part.weights)
            strip.of(prediction).copy_(slopes)
            values.append(losses.sum(dtype=wide(losses)))
        return torch.stack(values).sum(), prediction

    def _by_planes(self, x: Tensor) -> Point:
        """Nothing is kept: a gradient applies A again, which saves several images of memory."""

        def points(differentiate: bool) -> Iterator[Point]:
            for index, plane in enumerate(x.flatten(0, -3)):
                part = self._part(lambda t, i=index: t.flatten(0, -3)[i] if t.ndim > 2 else t)  # type: ignore[misc]
                yield part.evaluate(plane, differentiate)

        def add_gradient(total: Tensor) -> None:
            for plane, point in zip(total.view(-1, *x.shape[-2:]), points(True), strict=True):
                plane += point.gradient()

        return Additive(self, x, torch.stack([p.value for p in points(False)]).sum(), add_gradient)

    def _part(self, cut: Callable[[Tensor], Tensor]) -> Likelihood:
        weights, clipped = (t if t is None else cut(t) for t in (self.weights, self.clipped))
        rest = cut(self.rest) if isinstance(self.rest, Tensor) else self.rest
        return replace(self, data=cut(self.data), weights=weights, clipped=clipped, rest=rest)


def squares(prediction: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
    residual = prediction - data
    return residual.square().div_(2), residual


def squares_in(curve: Curve) -> Loss:
    """½(encode(prediction) − data)²: the noise came after the light was encoded."""

    def loss(prediction: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
        encoded = curve.encode(prediction)
        residual = encoded - data
        return residual.square().div_(2), residual.div_(curve.slope(encoded))

    return loss


def divergence(mean: Tensor, counts: Tensor, least: float) -> tuple[Tensor, Tensor]:
    """The Poisson term mean − counts + counts·log(counts/mean), for counts ≥ `least` > 0, and its
    slope. Below `least` it goes on as a parabola, so that it is finite everywhere."""
    held = mean.clamp_min(least)
    below, excess = mean - held, held - counts
    slope, bend = excess / held, below * counts / least**2
    value = excess - counts * torch.log1p(excess / counts)
    return value.addcmul_(below, slope + bend / 2), slope.add_(bend)
