"""The shape of a UNet, and what follows from it without building one."""

from __future__ import annotations

from dataclasses import dataclass

from pnp.errors import InputError

ACTIVATIONS = ("elu", "softplus", "silu")


@dataclass(frozen=True)
class Architecture:
    """A UNet with `blocks[k]` residual blocks of `widths[k]` channels at scale k.

    The defaults are the official GS-DRUNet. `fold` × `fold` pixels enter the first scale as one.
    A `normalised` network sees x/σ through zero-mean filters, and predicts x − N(x) itself.
    If it is also `equivariant`, it sees nothing else and maps zero to zero, so constants are fixed
    points and D(a·x + b, a·σ) = a·D(x, σ) + b. Its residual then grows only as a logarithm, which
    keeps a step within a few σ whatever the image holds.
    """

    channels: int = 3
    widths: tuple[int, ...] = (64, 128, 256, 512)
    blocks: tuple[int, ...] = (2, 2, 2, 2)
    activation: str = "elu"
    fold: int = 1
    normalised: bool = False
    equivariant: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "widths", tuple(self.widths))
        object.__setattr__(self, "blocks", tuple(self.blocks))
        if not self.widths or len(self.widths) != len(self.blocks):
            raise InputError("widths and blocks need one entry each for every scale")
        counts = (self.channels, self.fold, *self.widths, *self.blocks)
        if not all(isinstance(count, int) and count >= 1 for count in counts):
            raise InputError("channels, fold, widths and blocks must be positive integers")
        if self.activation not in ACTIVATIONS:
            raise InputError(f"activation {self.activation!r} is none of {', '.join(ACTIVATIONS)}")
        if self.equivariant and not self.normalised:
            raise InputError("an equivariant network must be normalised")

    @property
    def cells(self) -> list[int]:
        """The side of one feature, in pixels, at each scale."""
        return [self.fold << scale for scale in range(len(self.widths))]

    @property
    def takes_maps(self) -> bool:
        """Whether σ may differ from pixel to pixel."""
        return self.equivariant and self.fold == 1

    @property
    def stride(self) -> int:
        """The network commutes with shifts by multiples of this many pixels."""
        return self.cells[-1]

    @property
    def convolutions(self) -> list[int]:
        """The number of 3×3 convolutions in the residual blocks of each scale."""
        return [4 * count for count in self.blocks[:-1]] + [2 * self.blocks[-1]]

    @property
    def radius(self) -> int:
        """No pixel further away than this changes an output pixel."""
        inner = sum(n * cell for n, cell in zip(self.convolutions, self.cells, strict=True))
        return 2 * self.fold + inner + self.stride - 1

    @property
    def floats_kept(self) -> float:
        """Numbers a pixel that a forward pass keeps for the backward pass."""
        scales = zip(self.convolutions, self.widths, self.cells, strict=True)
        return sum(n / 2 * width / cell**2 for n, width, cell in scales)
