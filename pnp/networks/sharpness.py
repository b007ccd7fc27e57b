"""The network that reads how much harder a small picture is than a bicubic reduction leaves it."""

from __future__ import annotations

import torch
from torch import Tensor, nn

SMALLEST_SIDE = 32


class Sharpness(nn.Module):
    """Halos and jagged edges show only in places, so it takes a weighted mean of what it sees."""

    def __init__(self) -> None:
        super().__init__()
        self.taps = nn.Parameter(torch.empty(16, 1, 5, 5).uniform_(-0.2, 0.2))
        self.body = nn.Sequential(
            nn.Conv2d(32, 32, 2, 2),
            nn.ReLU(),
            nn.Conv2d(32, 32, 3),
            nn.ReLU(),
            nn.Conv2d(32, 33, 1),
        )
        self.head = nn.Sequential(nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 1))

    def forward(self, grey: Tensor) -> Tensor:
        """For B×1×H×W in any units, the amount of unsharp masking; it may be negative."""
        slope = grey.diff(1, 2).square().mean((2, 3)) + grey.diff(1, 3).square().mean((2, 3))
        taps = self.taps - self.taps.mean((2, 3), keepdim=True)
        r = torch.conv2d(grey / (slope.sqrt() + 1e-12)[..., None, None], taps)
        x = torch.cat([r.asinh(), (r.square() + 0.01).log() / 3], 1)
        seen, weight = self.body(x.contiguous(memory_format=torch.channels_last)).split((32, 1), 1)
        seen, weight = seen.flatten(2), weight.flatten(2).softmax(2)
        return self.head(torch.cat([seen.mean(2), (seen * weight).sum(2)], 1))[:, 0]
