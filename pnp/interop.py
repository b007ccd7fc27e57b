"""Adapters to and from deepinv, which is imported only when one of them needs it."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from pnp.errors import InputError, RunError, notes, out_of_memory
from pnp.operators import Operator
from pnp.operators.function import Function
from pnp.operators.packed import as_real
from pnp.runtime.devices import dot

__all__ = ["Physics", "as_operator", "as_prior"]

_PROBES = 3
_SEEDS = 7_654_321  # far from those that a caller drew the noise with
_ROUGH, _WRONG = 1e-2, 0.2  # relative errors of an adjoint
_SOLVED = 1e-3
UNFIT = (RuntimeError, IndexError, AssertionError, ValueError, TypeError, AttributeError)
"""What a caller's operator may raise for a tensor of the wrong shape or type."""


def import_deepinv() -> Any:
    try:
        import deepinv
    except ImportError as error:
        raise RunError("this needs deepinv; install it with: pip install deepinv") from error
    return deepinv


class WrongShape(InputError):
    """The data are not laid out as the operator gives them."""


def as_operator(thing: Any, like: Any, start: Tensor | None = None) -> Operator:
    """Our `Operator`, a deepinv physics or a function, as an operator that gives data such as
    `like`. A function or a nonlinear physics takes images such as `start`, or else such as `like`.

    Its adjoint, and any closed-form solve that it claims, are tested on random images first.
    """
    physics = hasattr(thing, "A_dagger")
    if not isinstance(thing, Operator) and not callable(thing):
        kind = type(thing).__name__
        raise InputError(f"expected a pnp Operator, a deepinv physics or a function; got {kind}")
    if physics and isinstance(thing, import_deepinv().physics.LinearPhysics):
        thing = Physics(thing)
    data = thing.observation(like) if isinstance(thing, Physics) else like
    if not isinstance(data, Tensor) or not data.numel():
        raise InputError("the data must be an array or a tensor that is not empty")
    own, data = isinstance(thing, Operator), data.nan_to_num(0, 0, 0)
    hint = "" if own or start is not None else "; give a start of the image's shape"
    try:
        image = thing.adjoint(data) if own else data if start is None else start.to(data.device)
        operator = thing if own else Function(thing.A if physics else thing, image)
        made = operator.apply(image)
    except InputError:
        raise
    except UNFIT as error:
        if out_of_memory(error):
            raise
        words = f"the operator fails on data of {tuple(data.shape)}: {error}"
        raise WrongShape(words + hint) from error
    if (made.shape, made.dtype) != (data.shape, data.dtype):
        kinds = [f"{t.dtype} data of {tuple(t.shape)}" for t in (made, data)]
        raise WrongShape(f"the operator gives {kinds[0]}, not {kinds[1]}{hint}")
    if not own:
        operator.linear = _is_linear(operator, image)
    elif not isinstance(operator, Physics):  # which has tested itself in `apply`
        _check_adjoint(operator, image, name := type(operator).__name__)
        if operator.exact and not _solves(operator, image):
            raise InputError(f"{name}.solve does not invert I + step·AᵀA; set exact = False")
    return operator


def in_two_channels(physics: Any, data: Any) -> tuple[Any, bool]:
    """Complex k-space as deepinv's MRI takes it, and whether it had to be converted."""
    if not (isinstance(data, Tensor) and data.is_complex() and hasattr(physics, "im_to_kspace")):
        return data, False
    coils = physics.coil_maps.shape[1:2] if hasattr(physics, "coil_maps") else ()
    if data.shape[-len(sides := (*coils, *physics.mask.shape[2:])) :] != sides:
        raise InputError(f"expected k-space whose last axes are {sides}; got {tuple(data.shape)}")
    return torch.stack([part.reshape(-1, *sides) for part in (data.real, data.imag)], 1), True


def stated_noise(physics: Any, data: Any, ones: Tensor) -> tuple[dict[str, Any], Tensor]:
    """A physics' noise model as keywords of `restore`, and the weight of each real sample that
    makes the noise even. Without a model that we know, there are no keywords."""
    model = getattr(physics, "noise_model", None)
    if type(model).__name__ in ("PoissonNoise", "PoissonGaussianNoise"):
        gain, read = (torch.as_tensor(getattr(model, name, 0.0)) for name in ("gain", "sigma"))
        if not getattr(model, "normalize", True):
            raise InputError("multiply the counts by the gain, and set the noise's normalize")
        ones = ones * _per_sample(gain.mean() / gain, ones)
        return {"gain": gain.mean().item(), "read_noise": read.mean().item()}, ones
    if type(model).__name__ == "SaltPepperNoise":
        return {"noise_model": "impulse"}, ones
    stacked = not isinstance(data, Tensor)
    members = zip(physics.physics_list, data, strict=True) if stacked else [(physics, data)]
    parts = [_deviations(getattr(member, "noise_model", None), y) for member, y in members]
    deviations = torch.cat([part.reshape(len(part), -1) for part in parts], 1).view_as(ones)
    if not (level := deviations.nanmedian().item()) > 0 or (deviations == 0).any():
        return {}, ones
    return {"noise": level}, level / deviations


def _deviations(model: Any, y: Tensor) -> Tensor:
    """Each real sample's standard deviation, or 0 if it is not known."""
    name, real = type(model).__name__, as_real(y)
    if name == "LogPoissonNoise":
        return (model.mu * real / 2).exp() / (model.mu * model.N0**0.5)
    sigma = model.sigma.to(real) if name == "GaussianNoise" else real.new_zeros(())
    return _per_sample(sigma / 2**0.5 if y.is_complex() else sigma, real)


def _per_sample(values: Tensor, like: Tensor) -> Tensor:
    """From one value, or one for each image."""
    return values.to(like)[(...,) + (None,) * (like.ndim - values.ndim)].expand_as(like)


class Physics(Operator):
    """A deepinv `LinearPhysics` as our operator.

    Its own prox is used where that is a closed form and passes a test, and conjugate gradients
    otherwise. `exact` overrides the guess, for a subclass whose `prox_l2` is one. The measurements
    of stacked physics lie end to end in one tensor, which `observation` makes.
    """

    def __init__(self, physics: Any, exact: bool | None = None) -> None:
        self._deepinv = import_deepinv()
        kinds = self._deepinv.physics
        if not isinstance(physics, kinds.LinearPhysics):
            raise InputError(f"{type(physics).__name__} is no deepinv LinearPhysics")
        self.physics, self._zero = physics, dict[tuple[object, ...], Tensor]()
        self.exact = isinstance(physics, kinds.DecomposablePhysics) if exact is None else exact
        self._shapes: list[torch.Size] = []
        self._examined = False

    def observation(self, measured: Any) -> Tensor:
        """What the physics measured, as the tensor that this operator gives."""
        if isinstance(measured, Tensor):
            return _owned(measured)
        parts = [_owned(part) for part in measured]
        self._shapes = [part.shape[1:] for part in parts]
        return torch.cat([part.flatten(1) for part in parts], 1)[:, None, None]

    def _examine(self, like: Tensor) -> None:
        """Refuse a wrong adjoint, and give up a wrong prox."""
        self._examined = True
        try:
            _check_adjoint(self, like, type(self.physics).__name__)
        except Exception:
            self._examined = False
            raise
        self.exact = self.exact and not self._shapes and _solves(self, like)

    def apply(self, x: Tensor) -> Tensor:
        if not self._examined:
            self._examine(x)
        return self.observation(self.physics.A(x))

    def adjoint(self, y: Any) -> Tensor:
        if self._shapes and isinstance(y, Tensor):
            parts = y.flatten(1).split([shape.numel() for shape in self._shapes], 1)
            y = self._deepinv.utils.TensorList(
                [part.reshape(-1, *shape) for part, shape in zip(parts, self._shapes, strict=True)]
            )
        return _owned(self.physics.A_adjoint(y))

    def solve(self, rhs: Tensor, step: float | Tensor) -> Tensor:
        key = (rhs.shape, rhs.dtype, rhs.device)
        if self.exact and key not in self._zero:
            self._zero[key] = torch.zeros_like(self.apply(rhs))
        if not self.exact:
            return rhs.clone()
        return _owned(self.physics.prox_l2(rhs, self._zero[key], gamma=step))


def _owned(result: Any) -> Tensor:
    """A copy, because a physics may return its argument and solvers write into results."""
    if not isinstance(result, Tensor):
        raise InputError("the physics must map a tensor to tensors")
    return result.detach().clone(memory_format=torch.contiguous_format)


def probe(like: Tensor, seed: int = 1) -> Tensor:
    """White noise, the same on every call and device."""
    kind = torch.complex64 if like.is_complex() else torch.float32
    random = torch.Generator().manual_seed(_SEEDS + seed)
    return torch.randn(like.shape, generator=random, dtype=kind, device="cpu").to(like)


def _inner(a: Tensor, b: Tensor) -> Tensor:
    return dot(as_real(a), as_real(b))


@torch.no_grad()
def _is_linear(operator: Operator, like: Tensor) -> bool:
    """By superposition, at the image's own size."""
    size = like.abs().max().item() or 1.0
    x, y = size * probe(like, 0), size * probe(like, 1)
    try:
        whole = operator.apply(x - 2 * y)
        error = whole - operator.apply(x) + 2 * operator.apply(y)
    except (ValueError, AssertionError):  # it has a domain
        return False
    return bool(error.norm() < _SOLVED / 10 * whole.norm())


@torch.no_grad()
def _check_adjoint(operator: Operator, like: Tensor, name: str) -> None:
    """Compare ⟨Ax, y⟩ with ⟨x, Aᵀy⟩, for y = Ax and for unrelated y, each on its usual scale."""
    errors = []
    for seed in range(_PROBES):
        x = probe(like, seed)
        image = operator.apply(x)
        y = probe(image, _PROBES + seed) if seed else image
        if (back := operator.adjoint(y)).shape != x.shape:
            shapes = tuple(back.shape), tuple(x.shape)
            raise InputError(f"{name}'s adjoint gives the shape {shapes[0]}, and not {shapes[1]}")
        scale = image.norm() if seed else _inner(image, image)
        errors.append((_inner(image, y) - _inner(x, back)).abs() / scale.clamp_min(1e-30))
    error = torch.stack(errors).max().item()
    if not error <= _WRONG:
        raise InputError(f"{name}'s adjoint is wrong: ⟨Ax, y⟩ differs from ⟨x, Aᵀy⟩; correct it")
    if error > _ROUGH:
        notes.warning(
            "%s's adjoint is off by about %.0f%%, so the solver may stall; give an exact one",
            name,
            100 * error,
        )


@torch.no_grad()
def _solves(operator: Operator, like: Tensor) -> bool:
    """Whether `solve` inverts I + step·AᵀA, at a step that gives both terms a say."""
    rhs = probe(like, 0)
    step = 2 * (rhs.norm() / operator.adjoint(operator.apply(rhs)).norm().clamp_min(1e-12)).item()
    x = operator.solve(rhs, step)
    if x.shape != rhs.shape:
        return False
    error = operator.adjoint(operator.apply(x)).mul_(step).add_(x).sub_(rhs)
    return bool(error.norm() <= _SOLVED * rhs.norm())


def as_prior(denoiser: Any) -> Any:
    """A deepinv `Prior` with the denoiser's potential and gradient, for deepinv's optimisers."""

    class GradientStep(import_deepinv().optim.Prior):  # type: ignore[misc]
        def __init__(self) -> None:
            super().__init__()
            self.denoiser, self.explicit_prior = denoiser, True

        def fn(self, x: Tensor, sigma: float, *args: Any, **kwargs: Any) -> Tensor:
            return self.denoiser.potential(x, sigma)

        def grad(self, x: Tensor, sigma: float, *args: Any, **kwargs: Any) -> Tensor:
            return self.denoiser.potential_grad(x, sigma)

    return GradientStep()
