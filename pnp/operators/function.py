"""Any function that autograd can follow, as an operator."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from pnp.errors import InputError
from pnp.operators.base import Operator, Restriction
from pnp.operators.box import Box


class Function(Operator):
    """It takes images such as `origin`, from which a solve sets out unless it is `linear`."""

    def __init__(
        self, function: Callable[[Tensor], Tensor], origin: Tensor, linear: bool = False
    ) -> None:
        self._function, self.origin, self.linear = function, origin, linear

    def apply(self, x: Tensor) -> Tensor:
        if not isinstance(y := self._function(x), Tensor):
            raise InputError(f"the operator gives {type(y).__name__}; write it in PyTorch")
        return y.clone(memory_format=torch.contiguous_format)

    def adjoint(self, y: Tensor) -> Tensor:
        if not self.linear:
            raise InputError("this prior, solver or search needs a linear operator; drop it")
        return self.linearised(self.origin)[1](y)

    @torch.enable_grad()
    def linearised(self, x: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        y = self._function(source := x.detach().requires_grad_())
        if not y.requires_grad:
            raise InputError("autograd cannot follow the operator; write it in PyTorch")

        def pull(slopes: Tensor) -> Tensor:
            (pulled,) = torch.autograd.grad(y, source, slopes, retain_graph=True)
            return pulled.clone(memory_format=torch.contiguous_format)

        return y.detach().clone(memory_format=torch.contiguous_format), pull

    def restrict(self, x: Tensor, box: Box) -> Restriction:
        def on_block(block: Tensor) -> Tensor:
            box.of(whole := x.clone()).copy_(block)
            return self._function(whole)

        if self.linear:
            return super().restrict(x, box)
        return Restriction(Function(on_block, box.of(x)), None, 0.0)

    def in_units(self, unit: float, origin: Tensor) -> Function:
        """The same map, when images and data are both counted in this unit."""
        return Function(lambda x: self._function(unit * x) / unit, origin)
