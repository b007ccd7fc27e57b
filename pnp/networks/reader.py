"""The network that reads noise from pixels: a level for each cell, and one spectrum.

Each cell is divided by its own roughness, so the answer scales with the picture. A cell first
gives a level and a confidence from what it holds. The picture's `context` is a confident mean of
those, overall and at each brightness, and each cell then answers again in the light of it. So a
textured cell takes its level from plain ones.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pnp.operators.opponent import opponent
from pnp.runtime.devices import has_bfloat16

CELL = 16
OCTAVES = 4
BANDS = 4 * OCTAVES
"""In each octave, from the finest: the brightness across, down and diagonally, and the colour."""

CLEAN = 0.02
"""A cell with no noise is read as this share of its roughness, since zero has no logarithm."""

_LEAST = 1e-6  # of the contrast
_TONES, _WIDTH, _POOLED = 12, 128, 48


class Hints(NamedTuple):
    """What is known beside the pixels, one number an image: whether the scene is `blurred`, and,
    in the pixels' units or 0, the `step` between values and the level of a JPEG's `blocks`."""

    blurred: Tensor
    step: Tensor
    blocks: Tensor


class Cells(NamedTuple):
    """B×n×h×w each. `roughness` is a logarithm, and `known` the share of valid pixels."""

    features: Tensor
    roughness: Tensor
    brightness: Tensor
    known: Tensor


class _Residual(nn.Module):
    def __init__(self, width: int, second: int = 3) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1, padding_mode="replicate")
        self.second = nn.Conv2d(width, width, second, padding=second // 2)

    def forward(self, x: Tensor) -> Tensor:
        return x.add(self.second(F.relu(self.first(x))), alpha=0.5)


class Reader(nn.Module):
    """Images are B×(1 or 3)×H×W of contrast 1, with sides that are multiples of `CELL`."""

    def __init__(self) -> None:
        super().__init__()
        self.filters = nn.ParameterList(
            torch.empty(n, 3, 4, 4).uniform_(-0.25, 0.25) for n in (24, 16, 16)
        )
        stages = (
            (nn.Conv2d(2 * 24 + 2, 32, 1), nn.ReLU(), nn.Conv2d(32, 48, 2, 2)),
            (nn.Conv2d(48 + 2 * 16, 48, 1), _Residual(48), nn.Conv2d(48, 96, 2, 2)),
            (nn.Conv2d(96 + 56 + 12, 96, 1), _Residual(96), nn.Conv2d(96, _WIDTH, 2, 2)),
            (_Residual(_WIDTH, 1), _Residual(_WIDTH, 1)),
            (nn.Conv2d(2 * _POOLED + 2, _WIDTH, 1), nn.SiLU(), nn.Conv2d(_WIDTH, 64, 1)),
            (nn.Conv2d(_WIDTH + 64 + 4, _WIDTH, 1), nn.SiLU(), _Residual(_WIDTH, 1), nn.SiLU()),
        )
        self.body = nn.ModuleList(nn.Sequential(*stage) for stage in stages)
        self.alone = nn.Conv2d(_WIDTH, 2 + 2 * _POOLED, 1)
        self.level, self.spectrum = nn.Conv2d(_WIDTH, 4, 1), nn.Conv2d(64, BANDS, 1)

    def cells(self, y: Tensor, known: Tensor, hints: Hints) -> Cells:
        """What each cell holds. `known` is B×1×H×W, and the holes in y are filled smoothly."""
        blurred, step, blocks = (hint.view(-1, 1, 1, 1) for hint in hints)
        grey, y = y.shape[1] == 1, opponent(y.expand(-1, 3, -1, -1).contiguous())
        corners = F.pixel_unshuffle(y, 2).unflatten(1, (3, 4))
        changes = (corners[:, :, 1:] - corners[:, :, :1]).square().mean(1)
        detail = changes.mean(1, keepdim=True) / 2
        least = (0.2 * step).clamp_min(_LEAST)
        roughness = F.avg_pool2d((detail + least**2).log() / 2, CELL // 2)
        scale = F.interpolate(roughness, scale_factor=CELL // 2, mode="bilinear")
        marks = [(changes == 0).to(y).mean(1, keepdim=True), 1 - F.avg_pool2d(known, 2)]
        brightness, responses, energies = F.avg_pool2d(y[:, :1], 8) / 3**0.5, [], []
        for octave, taps in enumerate(self.filters):
            padded = F.pad(y, (1, 1, 1, 1), "replicate").contiguous(
                memory_format=torch.channels_last
            )
            r = F.conv2d(padded, taps - taps.mean((2, 3), keepdim=True), stride=2) * (-scale).exp()
            power = r.square()
            energies.append(F.avg_pool2d(power, 4 >> octave).add(1e-3).log() / 3)
            if octave < 2:
                size = power + 1
                responses.append([r * size.rsqrt(), size.log() / 2 - 0.4])
                y, scale = 2 * F.avg_pool2d(y, 2), F.avg_pool2d(scale, 2)
        scalars = [
            scale / 4 + 1,
            2 * brightness.clamp(-1, 2) - 1,
            *(F.avg_pool2d(m, 4) for m in marks),
        ]
        scalars += [blurred, torch.full_like(blurred, grey)]
        for hint in (step, blocks):
            given, size = hint > 0, hint.clamp_min(_LEAST).log()
            scalars += [given.to(y), given * (size - scale) / 2, given * (size / 4 + 1)]
        with torch.autocast("cpu", enabled=self.training and has_bfloat16(y.device)):
            x = self.body[0](_joined(*responses[0], *marks))
            x = self.body[1](_joined(x, *responses[1]))
            x = self.body[2](_joined(x, *energies, *(s.expand_as(scale) for s in scalars)))
            features = self.body[3](x).to(y.dtype)
        return Cells(features, roughness, F.avg_pool2d(brightness, 2), F.avg_pool2d(known, CELL))

    def context(self, cells: Cells) -> Tensor:
        """B×n×1×1. It is a mean over cells, so the contexts of parts average to the whole's."""
        own, weight, pooled, plain = self._alone(cells)
        tones = weight * _tones(cells.brightness)
        parts = (
            weight,
            weight * own,
            weight * pooled,
            tones,
            tones * own,
            cells.known * plain,
            cells.known,
        )
        return torch.cat(parts, 1).mean((2, 3), keepdim=True)

    def forward(self, cells: Cells, context: Tensor) -> tuple[Tensor, Tensor]:
        """The logarithms of each cell's level, B×1×h×w, and of the spectrum over a white one's."""
        sizes = (1, 1, _POOLED, _TONES, _TONES, _POOLED, 1)
        total, overall, pooled, weights, levels, plain, known = context.split(sizes, 1)
        total, known = total + 1e-12, known + 1e-12
        overall, tones, own = overall / total, _tones(cells.brightness), self._alone(cells)[0]
        support = (tones * weights / total).sum(1, keepdim=True) + 1e-4
        alike = ((tones * levels / total).sum(1, keepdim=True) + 1e-4 * overall) / support
        whole = self.body[4](
            _joined(pooled / total, plain / known, (total / known).log() / 3, overall / 4 + 1)
        )
        gaps = [alike - own, overall - own, alike - cells.roughness, support.log() / 4]
        x = _joined(
            cells.features, whole.expand(-1, -1, *own.shape[2:]), *(g.asinh() for g in gaps)
        )
        shift, shares = self.level(self.body[5](x)).split((1, 3), 1)
        level = (shares.softmax(1) * torch.cat([own, alike, overall.expand_as(own)], 1)).sum(
            1, keepdim=True
        )
        return level + shift / 2, self.spectrum(F.silu(whole)).flatten(1)

    def _alone(self, cells: Cells) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        own, sureness, pooled, plain = self.alone(cells.features).split((1, 1, _POOLED, _POOLED), 1)
        return own + cells.roughness, cells.known * (4 * (sureness / 4).tanh()).exp(), pooled, plain


def above_clean(level: Tensor, roughness: Tensor) -> Tensor:
    """The standard deviation that a logarithm from the reader stands for."""
    return ((2 * level).exp() - (1.5 * CLEAN * roughness.exp()) ** 2).clamp_min(1e-16).sqrt()


def to_pixels(level: Tensor) -> Tensor:
    """A smooth map from the cells' values."""
    return F.interpolate(level, scale_factor=CELL, mode="bilinear")


def describe(noise: Tensor, roughness: Tensor) -> tuple[Tensor, Tensor]:
    """What the reader should say of this noise."""
    power = F.avg_pool2d(noise.square().mean(1, keepdim=True), CELL)
    level = (power + (CLEAN * roughness.exp()) ** 2).log() / 2
    even = noise / (to_pixels(power) + power.mean((2, 3), keepdim=True) / 4 + 1e-20).sqrt()
    even = even / (even.square().mean((1, 2, 3), keepdim=True) + 1e-20).sqrt()
    x, bands = opponent(even) if noise.shape[1] == 3 else even.expand(-1, 3, -1, -1), []
    for _ in range(OCTAVES):  # Haar's details
        a, b, c, d = F.pixel_unshuffle(x, 2).unflatten(1, (3, 4)).unbind(2)
        details = torch.stack([a - b + c - d, a + b - c - d, a - b - c + d], 2)
        energy, x = details.square().mean((3, 4)) / 4, (a + b + c + d) / 2
        bands += [energy[:, 0], energy[:, 1:].mean((1, 2))[:, None]]
    return level, (torch.cat(bands, 1) + 0.01).log() / 2


def _tones(brightness: Tensor) -> Tensor:
    """How near each cell is to each of some tones, which lie closer together in the shadows."""
    centres = torch.arange(_TONES, device=brightness.device).view(1, -1, 1, 1)
    return (-((brightness.clamp(0, 1).sqrt() * (_TONES - 1) - centres) ** 2)).exp()


def _joined(first: Tensor, *others: Tensor) -> Tensor:
    parts = [part.to(first.dtype) for part in (first, *others)]
    return torch.cat(parts, 1).contiguous(memory_format=torch.channels_last)
