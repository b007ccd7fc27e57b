"""Run the stages and check the result. Back off where the model was ours, and otherwise warn."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from pnp.errors import notes
from pnp.restoration import stages, symptoms
from pnp.restoration.stages import Work

_POOR, _LOOSE, _AMPLE = 1.6, 0.35, 0.5  # of the fit
_SUSPECT, _STRIPED = 3.4, 7.2  # of the unsupported detail
_UNDERSHOT = 0.03  # of the samples
_GENTLER, _RETRIES = 2.5, 2
_FADED = 0.8  # of a doubt's measure


class _Doubt(NamedTuple):
    """It is borne out if a gentler solve makes its `measure` fade."""

    fault: str
    measure: Callable[[Work], float]


_RINGING = _Doubt("rang below black", symptoms.darker_than_black)
_STRIPES = _Doubt(  # with a floor, merely allowing for more noise would make any detail fade
    "showed a pattern that the data do not", lambda work: symptoms.unsupported(work, floor=0)
)


def run_checked(work: Work) -> tuple[Work, dict[str, Any]]:
    """The finished work, or another that allowed for more noise, and the first's `fit`."""
    scene, options, result = work.scene, work.scene.options, stages.run(work).result
    assert result is not None
    if result.stop_reason == "stalled":
        notes.warning(
            "the solver stalled before it converged; drop --step, or try another --solver"
        )
    if result.stop_reason in ("failed", "interrupted"):
        return work, {"fit": None}
    fit = symptoms.fit(work)
    if result.stop_reason not in ("converged", "completed") or scene.noise.absolute:
        return work, {"fit": fit}
    chosen = [
        name for name in ("strength", "sigma", "bounds") if getattr(options, name) is not None
    ]
    chosen += [] if options.noise == "auto" else ["noise"]
    flags, flat = " and ".join(f"--{name}" for name in chosen), scene.data.ndim == 4
    if fit > _POOR and fit * scene.level > symptoms.VISIBLE:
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
    elif fit < _LOOSE and "noise" in chosen and fit * scene.level > symptoms.VISIBLE:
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
    """Allow for more noise as long as that bears a doubt out. Real fine detail stays, and is then
    kept as it first came out."""
    excess = symptoms.unsupported(work)
    for _ in range(0 if flags else _RETRIES):
        if (doubt := _doubt(work, excess)) is None:
            break
        other = _again(work, _GENTLER)
        assert work.result is not None and other.result is not None
        if other.result.stop_reason == "interrupted":
            work.result = replace(work.result, stop_reason="interrupted")
            return work
        if other.result.stop_reason == "failed":
            break
        if doubt.measure(other) >= _FADED * doubt.measure(work):
            break
        notes.info("the result %s, so the blur is undone gently", doubt.fault)
        other.seconds += work.seconds
        work, excess = other, symptoms.unsupported(other)
    if excess > _STRIPED:
        notes.warning(
            "the result has much fine detail that the data hardly show, and it may be false; %s",
            f"check {flags}" if flags else "check --kernel, or give a higher --noise",
        )
    return work


def _doubt(work: Work, excess: float) -> _Doubt | None:
    """Detail raises none if far more noise is allowed for already than the residual shows."""
    if symptoms.darker_than_black(work) > _UNDERSHOT:
        return _RINGING
    if excess < _SUSPECT or symptoms.fit(work) < _AMPLE:
        return None
    return _STRIPES if symptoms.in_the_gaps(work) else None  # else it is print or fine texture
