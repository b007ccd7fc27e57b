"""The network N(x, σ) as a plain module. `gradient.py` runs the same layers faster."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeGuard

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pnp.networks.architecture import Architecture
from pnp.runtime.devices import dense

FUNCTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "elu": F.elu,
    "softplus": F.softplus,
    "silu": F.silu,
}
INPUT_GAIN = 0.3
"""A normalised network sees noise of σ at this size."""

_KNEE = 4.0  # in σ: where an equivariant network's residual turns from linear to logarithmic
_LEAST_SIGMA = 1e-12


class Block(nn.Module):
    """x + conv(f(conv x)). With a `shift` s, f(z) is activation(z + s) − activation(s): it has
    the thresholds that a bias gives, and still maps zero to zero."""

    def __init__(self, width: int, shape: Architecture) -> None:
        super().__init__()
        self.activation = shape.activation
        self.shift = nn.Parameter(torch.zeros(1, width, 1, 1)) if shape.equivariant else None
        self.first = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.second = nn.Conv2d(width, width, 3, padding=1, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        f, z, shift = FUNCTIONS[self.activation], self.first(x), self.shift
        return x + self.second(f(z) if shift is None else f(z + shift) - f(shift))


class Level(nn.Module):
    """One scale, with the coarser ones inside it: x + decode(up(inner(down(encode x))))."""

    def __init__(self, shape: Architecture, scale: int = 0) -> None:
        super().__init__()
        widths, blocks = shape.widths[scale:], shape.blocks[scale]
        self.encode = nn.Sequential(*(Block(widths[0], shape) for _ in range(blocks)))
        self.inner = Level(shape, scale + 1) if widths[1:] else None
        if self.inner is not None:
            self.down = nn.Conv2d(widths[0], widths[1], 2, stride=2, bias=False)
            self.up = nn.ConvTranspose2d(widths[1], widths[0], 2, stride=2, bias=False)
            self.decode = nn.Sequential(*(Block(widths[0], shape) for _ in range(blocks)))

    def forward(self, x: Tensor) -> Tensor:
        y = self.encode(x)
        if self.inner is not None:
            y = self.decode(self.up(self.inner(self.down(y))))
        return x + y


class UNet(nn.Module):
    """N(x, σ) on B×C×H×W images of any size; σ is a number or one number an image. Where the
    architecture `takes_maps`, it may also be a B×1×H×W map.

    The affine maps `to_cells` and `to_pixels` have their transposes beside them, for the
    written-out backward pass.
    """

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = a = architecture
        self.folded = a.channels * a.fold**2
        extra, self.padding = (0, 0) if a.equivariant else (2, 0) if a.normalised else (1, 1)
        self.head = nn.Conv2d(self.folded + extra, a.widths[0], 3, padding=self.padding, bias=False)
        self.body = Level(a)
        self.tail = nn.Conv2d(a.widths[0], self.folded, 3, padding=1, bias=False)

    def forward(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        level = noise_level(sigma, x)
        features = F.conv2d(self.to_cells(x, level), self.head_filters(), padding=self.padding)
        cells, _ = self.compress(self.tail(self.body(self.levelled(features, level))))
        output = self.to_pixels(cells, x, level)
        return x - output if self.architecture.normalised else output

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> UNet:
        """Moving the network lays its filters out for their new device."""
        return super()._apply(lambda tensor: dense(fn(tensor)), recurse)

    def to_cells(self, x: Tensor, level: Tensor) -> Tensor:
        """The head's input: x scaled, padded and folded, and planes that tell σ."""
        a = self.architecture
        if a.equivariant:  # the filters ignore an offset, but would round worse under one
            x = x - x[..., :1, :1].detach()
        x = x if is_map(level) else x / self._unit(level)
        padded = F.pad(x, self._margins(x, a.normalised), mode="replicate")
        cells = F.pixel_unshuffle(padded, a.fold) if a.fold > 1 else padded
        if a.equivariant:
            return cells.contiguous(memory_format=torch.channels_last)
        constants = [torch.ones_like(level), 10 * level - 1] if a.normalised else [level]
        planes = [constant.expand(len(x), 1, *cells.shape[2:]) for constant in constants]
        return torch.cat([cells, *planes], 1).contiguous(memory_format=torch.channels_last)

    def to_cells_transposed(self, cells: Tensor, x: Tensor, level: Tensor) -> Tensor:
        """It overwrites `cells`. PyTorch's transpose of the padding is refused on CUDA under
        deterministic algorithms, so the margins are added to the edges here."""
        left, right, top, bottom = self._margins(x, self.architecture.normalised)
        pulled = self._unfold(cells)
        for axis, before, after in ((2, top, bottom), (3, left, right)):
            padded, size = pulled, x.shape[axis]
            pulled = padded.narrow(axis, before, size)
            for edge, start, count in ((0, 0, before), (-1, before + size, after)):
                if count:
                    margin = padded.narrow(axis, start, count)
                    margin = margin if count == 1 else margin.sum(axis, keepdim=True)
                    pulled.narrow(axis, edge, 1).add_(margin)
        return pulled if is_map(level) else pulled / self._unit(level)

    def levelled(self, features: Tensor, level: Tensor) -> Tensor:
        """A map of σ divides the head's output. Dividing its input would turn brightness into
        edges. This is its own transpose."""
        if not is_map(level):
            return features
        unit = F.pad(level, self._margins(level, False), mode="replicate")
        return features / self._unit(unit)

    def compress(self, cells: Tensor) -> tuple[Tensor, Tensor | None]:
        """The tail's output through asinh if the network is equivariant, and that map's slope."""
        if not self.architecture.equivariant:
            return cells, None
        ratio = cells / (knee := _KNEE * INPUT_GAIN)
        return knee * ratio.asinh(), (1 + ratio.square()).rsqrt()

    def to_pixels(self, cells: Tensor, x: Tensor, level: Tensor) -> Tensor:
        """The tail's output unfolded, cropped to x's size and scaled back."""
        return self._unfold(cells)[..., : x.shape[2], : x.shape[3]] * self._unit(level)

    def to_pixels_transposed(self, output: Tensor, level: Tensor) -> Tensor:
        padded, fold = (
            F.pad(output * self._unit(level), self._margins(output, False)),
            self.architecture.fold,
        )
        cells = F.pixel_unshuffle(padded, fold) if fold > 1 else padded
        return cells.contiguous(memory_format=torch.channels_last)

    def _unfold(self, cells: Tensor) -> Tensor:
        fold = self.architecture.fold
        return F.pixel_shuffle(cells.contiguous(), fold) if fold > 1 else cells.contiguous()

    def _unit(self, level: Tensor) -> Tensor | float:
        """The intensity that the features count as one. It stays positive at σ = 0."""
        if self.architecture.equivariant:
            return level.clamp_min(_LEAST_SIGMA) / INPUT_GAIN
        return (level**2 + 0.02**2).sqrt() / INPUT_GAIN if self.architecture.normalised else 1.0

    def _margins(self, x: Tensor, ring: bool) -> list[int]:
        """Padding up to a multiple of the stride, and one more cell all round if `ring`."""
        stride, cell = self.architecture.stride, self.architecture.fold * ring
        return [cell, cell + -x.shape[3] % stride, cell, cell + -x.shape[2] % stride]

    def head_filters(self) -> Tensor:
        """If normalised, each colour's taps sum to zero, so that brightness does not change g."""
        weight, a = self.head.weight, self.architecture
        if not a.normalised:
            return weight
        taps = weight[:, : self.folded].unflatten(1, (a.channels, -1))
        taps = taps - taps.mean((2, 3, 4), keepdim=True)
        return dense(torch.cat([taps.flatten(1, 2), weight[:, self.folded :]], 1))


def is_map(sigma: float | Tensor) -> TypeGuard[Tensor]:
    """Whether σ differs from place to place."""
    return isinstance(sigma, Tensor) and sigma.ndim == 4 and sigma.shape[2:] != (1, 1)


def noise_level(sigma: float | Tensor, x: Tensor) -> Tensor:
    """σ as a 1×1×1×1, B×1×1×1 or B×1×H×W tensor beside x."""
    if isinstance(sigma, Tensor):
        return sigma.to(x) if is_map(sigma) else sigma.to(x).reshape(-1, 1, 1, 1)
    return x.new_full((1, 1, 1, 1), float(sigma))
