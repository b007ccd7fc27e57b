"""The network that tells dust, hairs, scratches, cracks and hot pixels from the picture."""

from __future__ import annotations

import itertools

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pnp.operators.opponent import opponent

STRIDE = 8
_WIDTHS = (24, 32, 64)
_ENCODE, _DECODE = ((1,), (2, 2), (2, 2, 2)), ((1,), (1, 2))  # convolutions in each residual block


class DamageNet(nn.Module):
    """A U-Net that starts at half size. It takes B×(1 or 3)×H×W, from about 0 to 1 and with sides
    that are multiples of `STRIDE`, and gives B×1×H×W, the log odds that each pixel is damaged."""

    def __init__(self) -> None:
        super().__init__()
        steps = list(itertools.pairwise(_WIDTHS))
        self.head, self.tail = nn.Conv2d(12, _WIDTHS[0], 4, 2, 1), nn.Conv2d(_WIDTHS[0], 20, 1)
        parts: dict[str, list[nn.Module]] = {
            "encode": [_stage(*pair) for pair in zip(_WIDTHS, _ENCODE, strict=True)],
            "down": [nn.Conv2d(fine, coarse, 2, 2) for fine, coarse in steps],
            "up": [nn.Conv2d(coarse, fine, 1) for fine, coarse in steps],
            "decode": [_stage(*pair) for pair in zip(_WIDTHS, _DECODE, strict=False)],
        }
        self.body = nn.ModuleDict({name: nn.Sequential(*part) for name, part in parts.items()})

    def forward(self, y: Tensor) -> Tensor:
        encode, down, up, decode = (list(part.children()) for part in self.body.values())
        x, skips = self.head(features := _features(y)), []
        for block, halve in zip(encode, down, strict=False):
            skips.append(block(x))
            x = halve(skips[-1])
        x = encode[-1](x)
        for block, narrow in zip(decode[::-1], up[::-1], strict=True):
            x = block(skips.pop() + F.interpolate(narrow(x), scale_factor=2))
        odds, gains = F.pixel_shuffle(self.tail(F.relu(x)), 2).split((1, 4), 1)
        return odds - 4 + ((gains + 0.5) * features[:, :4]).sum(1, keepdim=True)


class _Residual(nn.Sequential):
    def forward(self, x: Tensor) -> Tensor:
        return x + super().forward(x)


def _stage(width: int, depths: tuple[int, ...]) -> nn.Module:
    def block(depth: int) -> nn.Module:
        layers = ((nn.ReLU(), nn.Conv2d(width, width, 3, 1, 1)) for _ in range(depth))
        return _Residual(*itertools.chain(*layers))

    return nn.Sequential(*map(block, depths))


def _features(y: Tensor) -> Tensor:
    """How far each pixel stands above and below what is wider than 2 and than 8 pixels (top-hat
    transforms), the same beside its surroundings', and then tone and colour with their detail."""
    y = opponent(y.clamp(-0.5, 1.5).expand(-1, 3, -1, -1).contiguous() - 0.5)
    both = torch.cat([y[:, :1], -y[:, :1]], 1)
    eroded = _least(both, 1)
    thin = both + _least(-eroded, 1)
    wide = both + _least(_least(-_least(eroded, 3), 3), 1)
    hats, detail = torch.cat([thin, wide], 1), y - _around(y, 4)
    alone = wide / (wide + 4 * _around(wide, 8) + 0.03)
    features = [4 * hats / (hats + 0.3), 4 * alone - 0.5, y, 3 * detail / (detail.abs() + 0.2)]
    return torch.cat(features, 1).contiguous(memory_format=torch.channels_last)


def _least(x: Tensor, gap: int) -> Tensor:
    """Of 3×3 pixels that lie this far apart."""
    x = F.pad(x, (gap,) * 4, "replicate")
    for axis in (2, 3):
        a, b, c = (x.narrow(axis, i * gap, x.shape[axis] - 2 * gap) for i in range(3))
        x = a.minimum(b).minimum(c)
    return x


def _around(x: Tensor, side: int) -> Tensor:
    return F.interpolate(F.avg_pool2d(x, side), scale_factor=side, mode="bilinear")
