"""Put an observation under its degradation, as the problem that a solver meets."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from pnp.estimation.halos import unsharpened
from pnp.estimation.highlights import find_lights
from pnp.estimation.kernel_fit import edge_energy
from pnp.model.degradation import Degradation
from pnp.model.holes import filled
from pnp.model.observation import Observation, Source, either
from pnp.model.optics import Geometry
from pnp.model.problem import InverseProblem
from pnp.model.quantised import Steps
from pnp.model.samples import Samples

_TRUST = (0.25, 4.0)


def pose(
    observation: Observation, degradation: Degradation, geometry: Geometry, pixels: int = 0
) -> InverseProblem:
    """`pixels` are those of the whole result, if this is a window of it."""
    units, validity = degradation.units, degradation.validity
    data = units.inwards(observation.data)
    overlay = (
        None if validity.overlaid is None else observation.data.masked_select(validity.overlaid)
    )
    trust = _trust(data, degradation)
    if validity.missing is not None:
        data.masked_fill_(validity.missing, 0)
    samples = Samples(
        geometry.operator,
        data,
        validity.missing,
        validity.clipped,
        trust,
        degradation.light,
        units.stabiliser,
    )
    problem = InverseProblem(
        degradation,
        geometry,
        samples,
        degradation.level / geometry.gain,
        geometry.passband * degradation.known,
        pixels or geometry.frame.area,
        steps=_steps(observation.source, degradation),
        overlay=overlay,
    )
    return _without_glare(problem)


def softened(problem: InverseProblem) -> InverseProblem:
    """Without the halos and jagged edges that enlarging would sharpen."""
    if not (amount := problem.degradation.sharpening):
        return problem
    data, missing = unsharpened(problem.filled(), amount), problem.samples.missing
    data = data if missing is None else data.masked_fill_(missing, 0)
    return replace(problem, samples=replace(problem.samples, data=data))


def _steps(source: Source, degradation: Degradation) -> Steps | None:
    """They bind a result that is the file's own pixels, with the noise that was read taken out."""
    units, whole = degradation.units, degradation.validity.missing is None
    if source.steps is None or degradation.noise.map is None or degradation.task != "denoise":
        return None
    steps = source.steps.widened(degradation.level * units.span, source.blocks)
    return steps._replace(sizes=steps.sizes / units.span) if whole else None


def _trust(data: Tensor, degradation: Degradation) -> Tensor | None:
    """Each pixel's weight is the usual variance over its own."""
    noise, error = degradation.noise, degradation.kernel_error
    if noise.map is None and not error.edges:
        return None
    variance: Tensor | float = degradation.level**2 - error.level**2
    if noise.map is not None and data.ndim == 4:
        variance = (noise.spread(data) / noise.spread(data.new_zeros(()))) ** 2 * variance
    if error.edges:
        energy = edge_energy(
            filled(data, degradation.validity.missing)[0], degradation.optics.kernel
        )
        variance = energy.mul_(error.level**2 / error.edges).add_(variance)
    else:
        variance = variance + error.level**2
    return (
        (degradation.level**2 / variance).clamp_(*_TRUST) if isinstance(variance, Tensor) else None
    )


def _without_glare(problem: InverseProblem) -> InverseProblem:
    """Lamps are painted into the guess, and the pixels in their glare are not trusted."""
    samples, operator = problem.samples, problem.samples.masked_operator
    optics = problem.degradation.optics  # a reduction's negative taps make the search diverge
    if samples.clipped is None or optics.psf is None or optics.scale != 1 or not operator.planar:
        return problem
    lights = find_lights(operator, samples.data, samples.clipped, problem.guess(), problem.level)
    missing = either(lights.glare, samples.missing)
    if missing is None or not lights.glare.any() or missing.all():
        return problem
    samples = replace(samples, data=samples.data.masked_fill_(missing, 0), missing=missing)
    return replace(problem, samples=samples, lamps=lights.lamps)
