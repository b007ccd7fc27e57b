"""Concave functions θ of t ≥ 0 with θ(0) = 0.

They are θ1 to θ6 of Li, Pan and Zeng, "An Inexact Proximal MM Method for a Class of
Nonconvex Composite Image Reconstruction Models".
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from pnp.errors import InputError

_LEAST_EXPONENT = -40.0  # keeps weights clear of subnormal numbers, which are slow on a CPU


class Penalty(Protocol):
    def value(self, t: Tensor) -> Tensor:
        """θ(t), as a new tensor."""

    def slope(self, t: Tensor) -> Tensor:
        """θ′(t), as a new tensor."""


@dataclass(frozen=True)
class Absolute:
    """θ1 = t."""

    def value(self, t: Tensor) -> Tensor:
        return t.clone()

    def slope(self, t: Tensor) -> Tensor:
        return torch.ones_like(t)


@dataclass(frozen=True)
class _Shaped:
    epsilon: float

    def __post_init__(self) -> None:
        if not self.epsilon > 0:
            raise InputError(f"{type(self).__name__} needs a positive epsilon")


class Logarithm(_Shaped):
    """θ2 = ln(1 + t/ε)."""

    def value(self, t: Tensor) -> Tensor:
        return torch.log1p(t / self.epsilon)

    def slope(self, t: Tensor) -> Tensor:
        return 1 / (t + self.epsilon)


class Fraction(_Shaped):
    """θ3 = t/(t + ε)."""

    def value(self, t: Tensor) -> Tensor:
        return t / (t + self.epsilon)

    def slope(self, t: Tensor) -> Tensor:
        return self.epsilon / (t + self.epsilon) ** 2


class Exponential(_Shaped):
    """θ4 = (1 − exp(−εt))/(1 − exp(−ε))."""

    def value(self, t: Tensor) -> Tensor:
        return torch.expm1(self._exponent(t)) / math.expm1(-self.epsilon)

    def slope(self, t: Tensor) -> Tensor:
        return torch.exp(self._exponent(t)) * (-self.epsilon / math.expm1(-self.epsilon))

    def _exponent(self, t: Tensor) -> Tensor:
        return (-self.epsilon * t).clamp_min(_LEAST_EXPONENT)


@dataclass(frozen=True)
class Power(_Shaped):
    """θ5 = (t + ε)^q − ε^q, where q is `exponent`."""

    exponent: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.exponent <= 1:
            raise InputError("Power needs 0 < exponent ≤ 1")

    def value(self, t: Tensor) -> Tensor:
        return (t + self.epsilon) ** self.exponent - self.epsilon**self.exponent

    def slope(self, t: Tensor) -> Tensor:
        return self.exponent * (t + self.epsilon) ** (self.exponent - 1)


class Arctangent(_Shaped):
    """θ6 = (2/√3)·(atan((1 + 2εt)/√3) − π/6)."""

    def value(self, t: Tensor) -> Tensor:
        root, scaled = math.sqrt(3), self.epsilon * t
        return 2 / root * torch.atan(root * scaled / (2 + scaled))  # the two angles in one

    def slope(self, t: Tensor) -> Tensor:
        scaled = self.epsilon * t
        return self.epsilon / (1 + scaled + scaled**2)
