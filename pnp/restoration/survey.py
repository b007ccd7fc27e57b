"""From an observation to a scene: what the user states is obeyed, and the rest is estimated."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from pnp.errors import InputError, NothingKnown, notes
from pnp.estimation import levels
from pnp.estimation.evidence import Evidence
from pnp.estimation.highlights import find_lights
from pnp.estimation.impulses import salt_and_pepper, strewn_values
from pnp.estimation.outliers import find_outliers
from pnp.likelihoods import noise_model
from pnp.likelihoods.base import Noise
from pnp.likelihoods.poisson import Poisson
from pnp.operators.base import by_planes
from pnp.priors.base import Prior
from pnp.restoration.fitting import fitted
from pnp.restoration.observation import Findings, Observation, Source, Units
from pnp.restoration.optics import Optics
from pnp.restoration.options import Options
from pnp.restoration.scene import Scene
from pnp.terms import Bounds

_ALL_NOISE = 0.23  # of the contrast: white noise alone comes to 0.17
_THUMBNAIL = 96**2  # pixels: what looks like grain in a smaller picture is its detail
_WHITE = {False: 1 - 1e-6, True: 250 / 255}  # lossy compression scatters white


def survey(
    observation: Observation, options: Options, optics: Optics, prior: Prior, findings: Findings
) -> Scene:
    """Estimates that are in `findings` already are not made again."""
    data, source = observation.data, observation.source
    geometry = prior.geometry(optics.geometry(data))
    plain = options.literal or noise_model(options.stated_noise or "gaussian").absolute
    missing = _missing(observation, optics, plain)
    if not plain and data.ndim == 4 and options.operator is None:
        strewn = findings.once("strewn", strewn_values, data, missing)
        missing = _with_impulses(data, missing, strewn) if strewn else missing
    clipped = _clipped(data, findings.once("white", _white, data, options, source, plain), options)
    units = Units()
    if not (plain or prior.absolute):
        units = findings.once("units", lambda: Units(*levels.contrast(_planes(data), missing)))
    data = data.sub_(units.low).div_(units.span)
    seen = _evidence(data, missing, options, source, units)
    noise, level, facts = findings.once("noise", _noise, seen, options, prior)
    if not plain:
        missing = _with_outliers(data, missing, noise, optics)
    if (curve := noise.stabiliser(options.blurred, prior.curved)) is not None:
        data, level = by_planes(curve.encode, data, out=data), curve.level
        units = replace(units, stabiliser=curve)
    if missing is not None:
        data.masked_fill_(missing, 0)
    kept = findings.once("kept", _kept, missing, observation, options)
    scene = Scene(
        options,
        geometry,
        data,
        noise,
        level / geometry.gain,
        geometry.passband * kept,
        units,
        missing,
        clipped,
        strength=_given(options.strength, units.span ** (prior.degree - 2)),
        sigma=_given(options.sigma, 1 / units.span),
        bounds=_bounds(options, source, units, noise),
        facts=facts,
        pixels=findings.setdefault("pixels", geometry.frame.area),
        black=units.level_of(source.levels.to_unit(0.0)),
        steps=source.steps and source.steps._replace(sizes=source.steps.sizes / units.span),
        encoded=source.encoded,
    )
    return _without_glare(fitted(scene, source, optics, prior, findings))


def _planes(data: Tensor) -> Tensor:
    return torch.atleast_3d(data).flatten(0, -3)


def _given(value: float | str | None, factor: float) -> float | None:
    return None if value is None or isinstance(value, str) else value * factor


def _either(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    return first if second is None else second if first is None else first | second


def _kept(missing: Tensor | None, observation: Observation, options: Options) -> float:
    """The share of pixels that are known. Transparent ones are not to be restored, so they make
    no inpainting of a job."""
    if missing is None or (observation.hidden is not None and options.mask is None):
        return 1.0
    return 1 - missing.count_nonzero().item() / missing.numel()


def _missing(observation: Observation, optics: Optics, plain: bool) -> Tensor | None:
    """Pixels that are masked, transparent, NaN, infinite or marked as no data. The last three are
    overwritten."""
    data, hidden = observation.data, observation.hidden
    hidden = None if hidden is None or hidden.all() else hidden
    missing = _either(optics.missing(data.device), hidden)
    if not data.sum().isfinite():
        broken = ~_planes(by_planes(torch.isfinite, data)).all(0)
        if count := int((broken if missing is None else broken & ~missing).count_nonzero()):
            notes.info("%d pixels are NaN or infinite, and are treated as missing", count)
        missing = _either(missing, broken)
    if missing is not None:
        if missing.all():
            raise NothingKnown("every pixel is NaN, infinite, transparent or masked")
        _blank(data, missing)
    if not plain and (marked := levels.no_data(_planes(data), missing)) is not None:
        notes.info("%d pixels hold a mark for no data, and are treated as missing", marked.sum())
        _blank(data, missing := marked if missing is None else missing | marked)
    return missing if missing is not None and missing.any() else None


def _with_impulses(
    data: Tensor, missing: Tensor | None, values: tuple[float, ...]
) -> Tensor | None:
    hit = salt_and_pepper(data, missing, values)
    if (lost := hit if missing is None else missing | hit).all() or not hit.any():
        return missing
    share = hit.count_nonzero().item() / hit.numel()
    tip = "; --noise-model impulse keeps their other colours" * (share > 0.5 and data.shape[1] > 1)
    notes.info(
        "salt and pepper hit %.2g%% of the pixels, which count as missing%s", 100 * share, tip
    )
    _blank(data, lost)
    return lost


def _blank(data: Tensor, missing: Tensor) -> None:
    """Give missing pixels a typical value, so that what they stored reaches no estimate."""
    data.masked_fill_(missing, levels.typical(_planes(data), missing))


def _white(data: Tensor, options: Options, source: Source, plain: bool) -> float | None:
    """The level from which samples are clipped: white, or a lower one where they pile up."""
    automatic = options.boundary == "open" and options.blurred and not plain
    if options.highlights == "exact" or (options.highlights == "auto" and not automatic):
        return None
    white, top = _WHITE[source.blocks > 0], float(data.max())
    beyond = top > 1 + 1e-6 and options.highlights == "auto"
    if top >= white and not beyond:
        return white
    if (found := levels.saturation(_planes(data))) is None:
        return None if beyond else white
    counts = source.levels.black + found * (source.levels.white - source.levels.black)
    notes.info("the sensor saturates at %.6g, which is taken as a lower bound", counts)
    return found


def _clipped(data: Tensor, white: float | None, options: Options) -> Tensor | None:
    """A window that holds greater values than its image's sample did is not clipped."""
    if white is None or (top := float(data.max())) < white:
        return None
    return None if top > max(white, 1) + 1e-6 and options.highlights == "auto" else data >= white


def _evidence(
    data: Tensor, missing: Tensor | None, options: Options, source: Source, units: Units
) -> Evidence:
    full, count = 1 / units.span, 1 / (source.levels.white - source.levels.black) / units.span
    zero, sharp = -units.low * full - source.levels.black * count, options.kernel is None
    lossy = source.blocks * full, source.compression * full
    return Evidence(data, missing, sharp, full, zero, count, *lossy)


def _noise(
    seen: Evidence, options: Options, prior: Prior
) -> tuple[Noise, float, dict[str, object]]:
    thumbnail = options.scale > 1 and not seen.blocks and seen.image[0].numel() < _THUMBNAIL
    expected = "poisson" if prior.counting else "gaussian" if prior.textured or thumbnail else None
    name = options.stated_noise or expected or seen.kind
    if name == "poisson" and options.gamma == "srgb" and options.blurred:
        if options.stated_noise or prior.counting:
            raise InputError("--gamma srgb does not go with counted photons, which are linear")
        name = "gaussian"
    noise = noise_model(name).estimate(seen, options)
    if options.noise == "auto":
        notes.info("noise: %s", noise.describe(seen))
    parameters = noise.facts(seen)
    level = parameters.pop("noise")
    photons = isinstance(noise, Poisson) and (options.stated_noise or noise.gain < 2 * seen.count)
    white = name in ("gaussian", "poisson") and not photons
    if options.noise == "auto" and white and noise.level > _ALL_NOISE:
        notes.warning("nearly all of this picture was taken for noise; if it is not, give --noise")
    level = level if options.noise == "auto" or level > options.noise * 1.001 else options.noise  # type: ignore[operator]
    used = noise.under_blur() if options.blurred else noise.alone()
    return noise, used, {"noise": level, "noise_model": name, "noise_parameters": parameters}


def _with_outliers(
    data: Tensor, missing: Tensor | None, noise: Noise, optics: Optics
) -> Tensor | None:
    options = optics.options
    uniform = options.kernel is not None and options.scale == 1 and not options.varying
    kernel = optics.kernel if uniform and optics.single else None
    if (strays := find_outliers(data, missing, noise.spread, optics.soft, kernel)) is not None:
        notes.info("%d pixels seem hot, dead or hit, and are treated as missing", strays.sum())
    return _either(missing, strays)


def _bounds(options: Options, source: Source, units: Units, noise: Noise) -> Bounds | None:
    """As asked, or else what the data imply: no fewer than no photons."""
    if options.bounds is not None:
        ends = map(source.levels.to_unit, options.bounds)
        return Bounds(*map(units.level_of, ends))
    if isinstance(noise, Poisson) and options.blurred:
        return Bounds(units.level_of(units.low + units.span * noise.offset), math.inf)
    return None


def _without_glare(scene: Scene) -> Scene:
    """Lamps are painted into the guess, and the pixels in their glare are not trusted."""
    if scene.clipped is None or scene.options.kernel is None or not scene.operator.planar:
        return scene
    lights = find_lights(scene.operator, scene.data, scene.clipped, scene.guess(), scene.level)
    missing = lights.glare if scene.missing is None else lights.glare | scene.missing
    if not lights.glare.any() or missing.all():
        return scene
    scene.data.masked_fill_(missing, 0)
    return replace(scene, missing=missing, lamps=lights.lamps)
