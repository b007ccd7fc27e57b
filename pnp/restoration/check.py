"""Check a result against its data. Back off where the model was ours, and otherwise warn."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from pnp.errors import notes
from pnp.estimation.samples import some_values
from pnp.restoration import stages
from pnp.restoration.stages import Work

_POOR, _LOOSE, _AMPLE = 1.6, 0.35, 0.5
_SUSPECT, _STRIPED = 3.4, 7.2  # of `_unsupported`
_GATHERED = 0.7  # of `_in_the_gaps`; text and speckle stay below it
_GENTLER, _RETRIES = 2.5, 2
_CLEARED, _VANISHED = 0.8, 0.69  # small print fades too, by about a quarter
_NEEDED = 1.4  # if the residual grows by more, the data needed that detail
_SMALL = 256**2  # pixels: in a larger picture, the spectrum has shown a wrong kernel already
_UNDERSHOT = 0.03  # of the samples
_VISIBLE = 0.01  # of the contrast: a smaller residual harms no picture
_STRAYS = 0.005  # the share of the residual that does not count


def checked(work: Work) -> tuple[Work, dict[str, Any]]:
    """The work, perhaps done again with more noise, and its `fit` for the report."""
    scene, options, result = work.scene, work.scene.options, work.result
    assert result is not None
    if result.stop_reason == "stalled":
        notes.warning(
            "the solver stalled before it converged; drop --step, or try another --solver"
        )
    if result.stop_reason in ("failed", "interrupted"):
        return work, {"fit": None}
    fit = _fit(work)
    if result.stop_reason not in ("converged", "completed") or scene.noise.absolute:
        return work, {"fit": fit}
    chosen = [
        name for name in ("strength", "sigma", "bounds") if getattr(options, name) is not None
    ]
    chosen += [] if options.noise == "auto" else ["noise"]
    flags, flat = " and ".join(f"--{name}" for name in chosen), scene.data.ndim == 4
    if fit > _POOR and fit * scene.level > _VISIBLE:
        cause = (
            "the kernel or the noise" if options.kernel is not None else "the noise or the prior"
        )
        remedy = f"check {flags}" if chosen else "check --kernel, or try another --noise-model"
        notes.warning(
            "the result differs from the data by %.1f times the noise, so %s does not suit this "
            "image; %s",
            fit,
            cause,
            remedy,
        )
        if not (chosen or work.prior.counting) and scene.blurred and scene.trust is None:
            work.x = work.result = None
            work = _again(work, fit)
    elif fit < _LOOSE and "noise" in chosen and fit * scene.level > _VISIBLE:
        notes.warning(
            "the image has much less noise than --noise says, so detail is lost; lower or drop it"
        )
    elif scene.kind == "deblur" and not (options.literal or work.prior.counting) and flat:
        work = _calmed(work, flags)
    return work, {"fit": fit}


def _again(work: Work, factor: float) -> Work:
    """After Ctrl-C, a finished result is kept if there is one."""
    scene = replace(work.scene, level=factor * work.scene.level)
    work.assemble()  # lets go of the network's memory
    try:
        return stages.run(Work(scene, work.prior, work.plan, work.watch))
    except KeyboardInterrupt:
        if work.result is None:
            raise
        work.result = replace(work.result, stop_reason="interrupted")
        return work


def _calmed(work: Work, flags: str) -> Work:
    """Allow for more noise as long as that clears a pattern away. Real fine detail stays, and is
    then kept as it first came out. So it is if far more is allowed for than the residual shows."""
    excess = _unsupported(work)
    for retry in range(0 if flags else _RETRIES):
        share = _CLEARED
        if _darker_than_black(work) > _UNDERSHOT:
            measure, fault = _darker_than_black, "rang below black"
        elif excess >= _SUSPECT and _fit(work) >= _AMPLE:
            measure, fault = _unsupported, "showed a pattern that the data do not"
            if not _in_the_gaps(work):
                share = _VANISHED
                if retry or work.scene.pixels > _SMALL:
                    break
        else:
            break
        other = _again(work, _GENTLER)
        assert work.result is not None and other.result is not None
        if other.result.stop_reason == "interrupted":
            work.result = replace(work.result, stop_reason="interrupted")
            return work
        if other.result.stop_reason == "failed" or not measure(other) < share * measure(work):
            break
        if share == _VANISHED and _GENTLER * _fit(other) > _NEEDED * _fit(work):
            break
        notes.info("the result %s, so the blur is undone gently", fault)
        other.seconds += work.seconds
        work, excess = other, _unsupported(other)
    if excess > _STRIPED:
        notes.warning(
            "the result has much fine detail that the data hardly show, and it may be false; %s",
            f"check {flags}" if flags else "check --kernel, or give a higher --noise",
        )
    return work


def _unsupported(work: Work) -> float:
    """What the blur hides of the result, over what a second blur would hide of the blurred one.

    It is small for any scene, whose spectrum falls, and large for amplified noise and stripes. It
    is 0 where the hidden part is no larger than the noise.
    """
    scene, x = work.scene, work.x
    assert x is not None
    operator, once = scene.geometry.operator, scene.geometry.operator.apply(x)
    if (hidden := (scene.geometry.frame.of(x) - once).norm()) < scene.level * once.numel() ** 0.5:
        return 0.0
    return (hidden / operator.apply(scene.extended(once)).sub_(once).norm()).item()


def _in_the_gaps(work: Work) -> bool:
    """Whether the hidden detail gathers where the blur passes under a tenth, as against where it
    passes up to a third. White detail scores 1, a scene's less, and amplified noise more."""
    geometry, x = work.scene.geometry, work.x
    assert x is not None

    def share(detail: Tensor) -> Tensor:
        gaps = geometry.operator.solve(detail, 100.0)
        return gaps.norm() / geometry.operator.solve(detail, 8.0).sub_(gaps).norm()

    hidden = geometry.frame.spread(geometry.frame.of(x) - geometry.operator.apply(x), x.shape)
    white = torch.randn(x.shape[-2:], generator=torch.Generator().manual_seed(0)).to(x)
    return bool(share(hidden) > _GATHERED * share(white.expand_as(x).contiguous()))


def _darker_than_black(work: Work) -> float:
    """The share of samples that are so by more than the noise, in a picture for display. It is 0
    if parts of the scene are truly black, for errors there are clipped with no harm."""
    scene, x = work.scene, work.x
    assert x is not None
    if not scene.encoded or scene.units.stabiliser is not None:
        return 0.0
    margin = max(scene.noise.level, _VISIBLE)
    if (scene.data.amax(1) < scene.black + margin).float().mean() > _UNDERSHOT:
        return 0.0
    dark = scene.geometry.frame.of(x) < scene.black - max(scene.level, _VISIBLE)
    return dark.count_nonzero().item() / dark.numel()


def _fit(work: Work) -> float:
    """The root mean square of the residual, over the noise's."""
    scene, x = work.scene, work.x
    assert x is not None
    curve, units = scene.light or scene.units.stabiliser, scene.units
    if curve is not None and scene.blurred:
        predicted = curve.encode(scene.geometry.operator.apply(curve.decode(x)))
    else:
        predicted = scene.geometry.operator.apply(x)
    if (beyond := scene.beyond()) is not None:
        predicted += beyond
    spread = (
        scene.noise.spread(predicted)
        if units.stabiliser is None
        else scene.noise.stabilised(units.stabiliser)
    )
    residual = predicted.sub_(scene.data).div_(spread)
    if scene.clipped is not None:
        residual.masked_fill_(scene.clipped & (residual > 0), 0)
    sizes = some_values(torch.atleast_3d(residual).flatten(0, -3), scene.missing).ravel() ** 2
    sizes.sort()
    kept = sizes[: math.ceil((1 - _STRAYS) * len(sizes))]
    with_error = (
        max(scene.level * scene.geometry.gain / scene.noise.under_blur(), 1)
        if units.stabiliser is None
        else 1
    )
    return math.sqrt(kept.mean()) / with_error
