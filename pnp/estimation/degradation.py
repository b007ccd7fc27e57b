"""From an observation to its degradation: what is stated is obeyed, and the rest is estimated."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from pnp import likelihoods
from pnp.errors import InputError, notes
from pnp.estimation import levels, measured
from pnp.estimation.boundary import with_boundary
from pnp.estimation.kernel_fit import with_kernel_fit
from pnp.estimation.noise import noise_model, read_noise
from pnp.estimation.outliers import without_outliers
from pnp.estimation.samples import some_values
from pnp.estimation.sky import is_star_field, within_sky
from pnp.estimation.validity import find_defects, find_validity
from pnp.model.degradation import Degradation, Validity
from pnp.model.holes import filled
from pnp.model.noise import Evidence
from pnp.model.observation import WHOLE, Observation, Part
from pnp.model.optics import Optics
from pnp.model.stated import Stated
from pnp.model.units import Units
from pnp.terms import Bounds

_SOFT = 0.7  # a kernel that passes less of the frequencies leaves no texture as fine as noise
_WHOLE = 0.98  # of the pixels: with fewer, filling the holes is the task


def estimate(
    observation: Observation, optics: Optics, stated: Stated, facts: Mapping[str, Any] | None = None
) -> list[Degradation]:
    """One for each part that is restored alone. `facts` tell of a kernel that was estimated."""
    degradations = []
    for part, channel in _parts(observation, optics, stated):
        own, seen = _with_noise(observation.part(part), part, optics.channel(channel), stated)
        own = replace(
            own, facts={**own.facts, **(facts or {})}, validity=_validity_under_blur(own, seen)
        )
        degradations.append(with_kernel_fit(own, seen, observation.source, stated))
    return degradations


def in_window(degradation: Degradation, observation: Observation) -> Degradation:
    """The same model, with the maps of a window of its part of the image."""
    if degradation.optics.boundary == "dark":  # which a window's is not
        degradation = replace(degradation, optics=replace(degradation.optics, boundary="open"))
    validity = find_validity(observation, degradation.defects)
    seen = _evidence(observation, validity, degradation.units, degradation.optics, degradation.step)
    if degradation.noise.map is not None:
        seen = _read(seen, observation, degradation.optics, degradation.points, degradation.context)
    own = replace(degradation, validity=validity, noise=degradation.noise.in_window(seen))
    return replace(own, validity=_validity_under_blur(own, seen))


def _parts(
    observation: Observation, optics: Optics, stated: Stated
) -> list[tuple[Part, int | None]]:
    """Each with its channel. Separate measurements have their own contrast and noise, and so have
    the four colours of a mosaic."""
    data, source = observation.data, observation.source
    free = not (stated.literal or stated.together)
    if data.ndim == 4 and data.shape[1] == 1 and free:
        if source.mosaic and optics.blurred:
            raise InputError(
                "this is a colour sensor's mosaic; demosaic it before a --kernel or --scale"
            )
        if source.mosaic or (not optics.blurred and levels.is_mosaic(data[0, 0])):
            notes.info("this is a colour sensor's mosaic, so each of its colours is restored alone")
            corners = itertools.product(range(min(2, data.shape[2])), range(min(2, data.shape[3])))
            return [(np.s_[..., top::2, left::2], None) for top, left in corners]
    free = free and stated.noise_model in (None, "poisson") and not (stated.raw or source.blocks)
    if data.ndim == 5 or (free and levels.unlike_channels(observation)):
        return [(np.s_[:, index : index + 1], index) for index in range(data.shape[1])]
    return [(WHOLE, None)]


def _with_noise(
    observation: Observation, part: Part, optics: Optics, stated: Stated
) -> tuple[Degradation, Evidence]:
    defects = find_defects(observation, optics, stated)
    validity = find_validity(observation, defects)
    units, step, guess = Units(levels=observation.source.levels), 0.0, None
    if optics.operator is not None:
        optics, units, guess = measured.calibrate(observation.data, optics, stated)
    elif not stated.literal:
        values = some_values(observation.data, validity.missing)
        units = units if stated.raw else Units(*levels.contrast(values), units.levels)
        black = units.levels.to_unit(0.0)
        optics = with_boundary(optics, observation.data - black)
        units = replace(units, low=black) if optics.boundary == "dark" else units
        step = levels.value_step(values) / units.span
    seen = _evidence(observation, validity, units, optics, step)
    counts, points = _is_measurement(seen, observation, optics, stated)
    name = stated.noise_model or ("poisson" if counts else None)
    if guess is not None:
        seen = measured.with_residual(seen, optics, guess, stated)
    if seen.reading is None and (name is None or likelihoods.noise_model(name).reads(stated)):
        seen = _read(seen, observation, optics, points)
    name = name or ("camera" if observation.source.blocks else noise_model(seen.read))
    if name == "poisson" and stated.gamma == "srgb" and optics.blurred:
        if stated.noise_model or counts:
            raise InputError("--gamma srgb does not go with counted photons, which are linear")
        name = "camera"
    noise = likelihoods.noise_model(name).estimate(seen, stated)
    if stated.noise is None:
        notes.info("noise: %s", noise.describe(units))
    parameters = noise.facts(units)
    level = parameters.pop("noise")
    facts = {"noise": stated.noise or level, "noise_model": name, "noise_parameters": parameters}
    if not (stated.linear or counts):
        units = replace(units, stabiliser=noise.stabiliser(optics.blurred))
    linear = not (observation.source.encoded or observation.source.blocks)
    measures = linear and not observation.source.photograph
    degradation = Degradation(
        optics,
        units,
        noise,
        part,
        defects=defects,
        validity=validity,
        task=_task(optics, _known(validity.missing, observation), observation),
        known=_known(validity.missing, observation),
        step=step,
        context=seen.reading and seen.reading.context,
        counts=counts,
        points=points,
        linear=linear,
        keeps_flux=stated.counts is None and measures and optics.scale == 1 and not counts,
        bounds=stated.bounds
        and Bounds(*map(units.level_of, map(units.levels.to_unit, stated.bounds))),
        guess=guess,
        facts=facts,
    )
    return degradation, seen


def _evidence(
    observation: Observation, validity: Validity, units: Units, optics: Optics, step: float
) -> Evidence:
    """What missing samples stored reaches no estimate."""
    data, missing = (observation.data - units.low).div_(units.span), validity.missing
    denoising = _task(optics, _known(missing, observation), observation) == "denoise"
    return Evidence(filled(data, missing), missing, units, denoising, step)


def _read(
    seen: Evidence,
    observation: Observation,
    optics: Optics,
    points: bool,
    context: Tensor | None = None,
) -> Evidence:
    stated = optics.psf is not None and optics.scale == 1 and not optics.relative_error
    soft = stated and optics.geometry(seen.data).passband < _SOFT
    blocks = observation.source.tabled / seen.units.span
    seen = replace(seen, reading=read_noise(seen, blocks, soft, context))
    sky = points or observation.source.sky
    return replace(seen, reading=within_sky(seen, points)) if sky else seen


def _is_measurement(
    seen: Evidence, observation: Observation, optics: Optics, stated: Stated
) -> tuple[bool, bool]:
    """Whether the light is to be counted, and whether it comes from points on a plain sky."""
    if stated.counts is False or seen.data.ndim == 5:
        return stated.counts is not False, False
    deblurred = optics.psf is not None and optics.blurred and optics.scale == 1
    points = deblurred and is_star_field(seen.data[0], optics.spot)
    counts = stated.counts or (deblurred and (points or observation.source.sky))
    if counts and not stated.counts:
        notes.info("this is the sky, so --prior roughness keeps its flux; --prior gs would not")
    return counts, points


def _known(missing: Tensor | None, observation: Observation) -> float:
    """The share of samples. Transparent ones are not to be restored, so they are no holes."""
    if missing is None or (observation.hidden is not None and observation.mask is None):
        return 1.0
    return 1 - missing.count_nonzero().item() / missing.numel()


def _task(optics: Optics, known: float, observation: Observation) -> str:
    if optics.blurred:
        return "enlarge" if optics.scale > 1 else "deblur"
    return "denoise" if observation.mask is None and known > _WHOLE else "inpaint"


def _validity_under_blur(degradation: Degradation, seen: Evidence) -> Validity:
    before = degradation.validity
    if not degradation.defects.outliers:
        return before
    after = without_outliers(
        before, seen.data, degradation.optics, degradation.noise.spread(seen.data)
    )
    if after.missing is not None and after is not before:
        new = after.missing if before.missing is None else after.missing & ~before.missing
        notes.info(
            "%d pixels cannot have come through the blur, and stay out of the fit",
            new.count_nonzero(),
        )
    return after
