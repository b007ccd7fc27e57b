"""Muon for convolutions, beside Adam.

Muon (Jordan et al., "Muon: An optimizer for hidden layers in neural networks") replaces the
momentum of a layer by the nearest orthogonal matrix. PyTorch's own takes only matrices, and always
works in bfloat16, which most CPUs emulate slowly.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

from pnp.runtime.devices import has_bfloat16

_MOMENTUM, _SQUARES = 0.9, 0.99
_ENDS_RATE = 0.2


def orthogonalise(matrices: Tensor) -> Tensor:
    """Five Newton–Schulz steps, which bring all but the tiniest singular values near 1, on each of
    N matrices."""
    fastest = torch.bfloat16 if has_bfloat16(matrices.device) else torch.float32
    x = (matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-20)).to(fastest)
    for _ in range(5):
        gram = x @ x.mT
        x = x.baddbmm(gram.baddbmm(gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x.to(matrices.dtype)


class Optimizer:
    """Adam for all layers, or Muon for the hidden ones. `state` holds all that it remembers.

    Each call updates many layers at once, since a GPU takes longer to start one than to do it.
    """

    def __init__(self, network: nn.Module, muon: bool, weight_decay: float) -> None:
        self._weights, self._weight_decay = dict(network.named_parameters()), weight_decay
        self._adam_rate = _ENDS_RATE if muon else 1.0
        self.state = {}
        self._hidden: dict[torch.Size, list[str]] = {}
        for name, weight in self._weights.items():
            self.state[f"momentum.{name}"] = torch.zeros_like(weight)
            if muon and "body." in name and name.endswith(".weight"):
                self._hidden.setdefault(weight.shape, []).append(name)
            else:
                self.state[f"squares.{name}"] = torch.zeros_like(weight)

    @torch.no_grad()
    def step(self, index: int, rate: float) -> None:
        """Update the weights from their gradients; `index` counts from 0."""
        for names in self._hidden.values():
            weights, gradients, momenta = self._begin(names, rate)
            rows = torch.stack(gradients).lerp_(torch.stack(momenta), _MOMENTUM).movedim(2, -1)
            updates = orthogonalise(rows.flatten(2)).view(rows.shape).movedim(-1, 2)
            torch._foreach_sub_(weights, updates.unbind(), alpha=rate)
        names = [name for name in self._weights if f"squares.{name}" in self.state]
        rate *= self._adam_rate
        weights, gradients, momenta = self._begin(names, rate)
        squares = [self.state[f"squares.{name}"] for name in names]
        torch._foreach_lerp_(squares, torch._foreach_mul(gradients, gradients), 1 - _SQUARES)
        spreads = torch._foreach_sqrt(torch._foreach_div(squares, 1 - _SQUARES ** (index + 1)))
        torch._foreach_add_(spreads, 1e-8)
        torch._foreach_addcdiv_(weights, momenta, spreads, -rate / (1 - _MOMENTUM ** (index + 1)))

    def _begin(self, names: list[str], rate: float) -> tuple[list[Tensor], ...]:
        """These layers' decayed weights, their gradients, and their updated momenta."""
        weights: list[Tensor] = [self._weights[name] for name in names]
        gradients = [weight.grad for weight in weights if weight.grad is not None]
        momenta = [self.state[f"momentum.{name}"] for name in names]
        torch._foreach_lerp_(momenta, gradients, 1 - _MOMENTUM)
        torch._foreach_mul_(weights, 1 - rate * self._weight_decay)
        return weights, gradients, momenta
