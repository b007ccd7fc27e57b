"""What the data of a caller's own operator say of the image's range and of the noise.

Both come from a smooth fit: least squares with a small weight on the image's squared gradient.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np
from torch import Tensor

from pnp.errors import InputError
from pnp.estimation.levels import contrast
from pnp.estimation.samples import some_values
from pnp.interop import probe
from pnp.likelihoods import noise_model
from pnp.model.noise import Evidence, Reading
from pnp.model.optics import Optics
from pnp.model.samples import Samples
from pnp.model.stated import Stated
from pnp.model.units import Units
from pnp.operators.differences import Differences
from pnp.operators.function import Function
from pnp.operators.weighted import Weighted
from pnp.solvers import QuasiNewton
from pnp.terms import Bounds, Differentiable, LeastSquares, Problem, Sum

_SMOOTHING = 0.003  # of ‖A‖²
_SWEEPS = {True: 10, False: 50}  # by whether the operator is linear, and so preconditions itself


def calibrate(data: Tensor, optics: Optics, stated: Stated) -> tuple[Optics, Units, Tensor]:
    """The units in which the image has a contrast of 1, and the operator and a guess in those.
    Where black and white mean something, it is the peak that becomes 1."""
    guess = _smooth_fit(data, optics)
    low, span = contrast(some_values(guess, None))
    span = max(-low, low + span) if stated.raw else span
    span = 1.0 if noise_model(stated.noise_model or "gaussian").absolute else span
    guess /= span
    if isinstance(operator := optics.operator, Function) and not operator.linear:
        optics = replace(optics, operator=operator.in_units(span, guess))
    return optics, Units(span=span), guess


def with_residual(seen: Evidence, optics: Optics, guess: Tensor, stated: Stated) -> Evidence:
    """With one level of noise for all samples, if one is wanted.

    What is left of the data without their smooth part is held against what is left of white noise.
    Detail only adds to it, so the least of several views is taken.
    """
    geometry, name = optics.geometry(data := seen.data), stated.noise_model or "gaussian"
    operator, seen = geometry.operator, replace(seen, gain=geometry.gain)
    if name in ("camera", "impulse") and (data.shape[-2] == 1 or not operator.linear):
        raise InputError(f"--noise-model {name} needs a linear operator whose data are images")
    if name == "camera" or not noise_model(name).reads(stated):
        return seen

    def views(y: Tensor, x: Tensor | None) -> list[float]:
        left = [y.diff(2).diff(2, dim=-2) if y.shape[-2] > 2 else y.diff(2)]
        if operator.linear:
            residual = operator.apply(_smooth_fit(y, optics) if x is None else x).sub_(y)
            left += [residual, operator.adjoint(residual)]
        return [view.abs().median().item() for view in left]

    pairs = zip(views(data, guess), views(probe(data), None), strict=True)
    level = min((size / unit for size, unit in pairs if unit > 0), default=0.0)
    cell = np.array([level, data.mean().item(), 1.0]).reshape(3, 1, 1, 1)
    return replace(seen, reading=Reading(cell[0], cell[1], cell[2], np.zeros(0), data.new_empty(0)))


def _smooth_fit(data: Tensor, optics: Optics) -> Tensor:
    """In the data's units. It is found in units in which the image is about 1."""
    geometry = optics.geometry(data)
    unit = data.abs().max().item() / geometry.gain or 1.0
    operator, x = geometry.operator, data.new_zeros(*geometry.planes or (), *geometry.shape)
    if isinstance(operator, Function) and not operator.linear:
        operator = operator.in_units(unit, x := operator.origin / unit)
    weight = _SMOOTHING * geometry.gain**2
    slopes = Weighted(x.new_tensor(weight**0.5), Differences())
    fit = Sum(Samples(operator, data / unit).squares(), LeastSquares(slopes, x.new_zeros(())))
    fit.terms[1].preconditioner = None
    solver = QuasiNewton(0.25 / (weight if operator.linear else geometry.gain**2))
    colour = Differentiable(lambda x: geometry.gain**2 * x.var(1).sum())
    # A grey fit comes first, so that colour which the operator does not see stays grey.
    for term in [Sum(fit, colour), fit] if x.shape[1] == 3 and operator.linear else [fit]:
        states = solver.iterate(Problem(term, Bounds()), x)
        x = next(itertools.islice(states, _SWEEPS[operator.linear], None)).x
    return x * unit
