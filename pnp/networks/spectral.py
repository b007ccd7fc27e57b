"""A gradient-step prior for noise of any spectrum.

The spectrum only moves σ and the blocks' shifts. So for one spectrum it is a plain UNet, which
runs on the fast kernels and in exact tiles.
"""

from __future__ import annotations

import copy

import torch
from torch import Tensor, nn

from pnp.networks.reader import BANDS
from pnp.networks.unet import Block, UNet


class SpectralPrior(nn.Module):
    def __init__(self, network: UNet) -> None:
        super().__init__()
        self.network = network
        self._sizes = [block.first.out_channels for block in _blocks(network)]
        self.shifts = nn.Sequential(
            nn.Linear(BANDS, 64), nn.SiLU(), nn.Linear(64, sum(self._sizes))
        )
        self.gain = nn.Linear(BANDS, 1)

    def for_spectrum(self, spectrum: Tensor) -> tuple[UNet, Tensor]:
        """For B×BANDS spectra: a UNet that shares our filters, and σ over the noise's level."""
        network = copy.deepcopy(self.network, {id(p): p for p in self.network.parameters()})
        moves = self.shifts(spectrum)[..., None, None].split(self._sizes, 1)
        for block, move in zip(_blocks(network), moves, strict=True):
            shift = block.shift + move
            del block.shift
            block.shift = shift
        return network, self.gain(spectrum).exp().view(-1, 1, 1, 1)

    @classmethod
    @torch.no_grad()
    def untrained(cls, network: UNet) -> SpectralPrior:
        """It starts as the network is, at the noise's level in the middle octaves."""
        prior = cls(network)
        for parameter in (*prior.shifts[2].parameters(), *prior.gain.parameters()):
            parameter.zero_()
        prior.gain.weight[0, 4:12] = torch.tensor([0.17, 0.17, 0.06, 0.1]).repeat(2)
        return prior


def _blocks(network: UNet) -> list[Block]:
    return [module for module in network.modules() if isinstance(module, Block)]
