"""Degrade each clean image of a folder, restore it by each method, and print the mean scores."""

from __future__ import annotations

import argparse
import dataclasses
import itertools
import statistics
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pnp.cli.flags import add_settings, keywords
from pnp.cli.sweep import combinations
from pnp.cli.terminal import tell
from pnp.errors import InputError, RunError, describe, muted, notes
from pnp.io.figures import check_figure
from pnp.io.settings import Settings, choice, listed, path, setting
from pnp.io.tables import SUFFIXES, Table
from pnp.io.values import parse_switch
from pnp.restoration.options import DegradeOptions, Options

if TYPE_CHECKING:
    from torch import Tensor

    from pnp.experiments.evaluation import Evaluation, Run
    from pnp.io.images.levels import Levels

Cases = dict[str, dict[str, Any]]
"""Keywords by their label."""
Runs = dict[tuple[str, str, str], "Run"]
"""By image, degradation and method."""

_EXAMPLES = """
Any flag of the degradation or the method may be repeated, or hold a list with commas.

examples:
  pnp evaluate clean --kernel gaussian:1.6 --noise 0.03 --solver auto,gs-pnp -o table.csv
  pnp evaluate clean --noise 15/255,25/255 --weights colour,mine.safetensors -o table.tex
  pnp evaluate clean --scale 2,4 --noise 0.01 --prior gs,tv --estimate noise --plot curves.pdf"""
_LEFT_OUT = ("axes", "depth", "region", "reference", "report", "plot", "save_kernel", "save_mask")
_DEGRADATION = {f.name: f for f in dataclasses.fields(DegradeOptions) if f.name not in _LEFT_OUT}
_METHOD = {
    field.name: field
    for field in dataclasses.fields(Options)
    if field.metadata["help"] and field.name not in (*_LEFT_OUT, *_DEGRADATION)
}
_LABELS = ("image", "degradation", "method")
_FACTS = ("total_seconds", "stop_reason", "noise", "strength", "sigma")


@dataclasses.dataclass(frozen=True)
class _Options(Settings):
    output: tuple[Path, ...] | None = setting(
        None,
        lambda value: tuple(map(path, value if isinstance(value, list | tuple) else [value])),
        "FILE",
        "a .csv of every run, or the means as .md or .tex; may be repeated",
    )
    plot: Path | None = setting(None, path, "FILE", "draw the convergence on the first image")
    recursive: bool = setting(False, parse_switch, "", "take sub-folders too")
    estimate: tuple[str, ...] | None = setting(
        None,
        listed(choice("noise", "kernel")),
        "LIST",
        "noise, kernel or both: what the methods are not told (default: they are told all)",
    )
    depth: str = setting(
        "float",
        choice("float", "same", "8", "16"),
        "DEPTH",
        "of the observations: float keeps the noise unclipped; or same, 8 or 16",
    )
    lpips: bool = setting(False, parse_switch, "", "score LPIPS too, which needs the lpips extra")
    resume: bool = setting(True, parse_switch, "", "reuse the runs that are kept beside the output")


_Flags: type[Settings] = dataclasses.make_dataclass(
    "_Flags",
    [
        (name, Any, setting(field.default, **field.metadata))
        for name, field in (_DEGRADATION | _METHOD).items()
    ],
    bases=(_Options,),
    frozen=True,
)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s CLEAN_FOLDER [-o FILE] [options]"
    parser.description = f"{parser.description}\n{_EXAMPLES}"
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.add_argument("folder", type=path, metavar="CLEAN_FOLDER", help="or one clean image")
    groups = {"the degradation": " ".join(_DEGRADATION), "the method": " ".join(_METHOD)}
    add_settings(parser, _Flags, groups=groups, repeated=["output", *_DEGRADATION, *_METHOD])


def run(arguments: argparse.Namespace) -> int:
    given = _Flags.given(keywords(arguments, _Flags), arguments.config)
    options = _Options(**{name: given[name] for name in _Options.names() if name in given})
    degradations = combinations({n: v for n, v in given.items() if n in _DEGRADATION}, "none")
    methods = combinations({n: v for n, v in given.items() if n in _METHOD}, "auto")
    images, evaluation = _prepared(arguments, options, degradations, methods)
    runs: Runs = {}
    try:
        for key in (keys := list(itertools.product(images, degradations, methods))):
            damage = degradations[key[1]] | {"depth": options.depth}
            runs[key] = own = _attempt(evaluation, images[key[0]], damage, methods[key[2]])
            title = f"{', '.join(key)} ({len(runs)}/{len(keys)})"
            if "error" in own:
                tell(f"pnp: failed: {title}: {own['error']}")
            else:
                notes.info("%s: %.2f dB in %.1f s", title, own["psnr"], own["seconds"])
    finally:
        if any("error" not in own for own in runs.values()):
            _write(runs, options)
    if statuses := [own["status"] for own in runs.values() if "error" in own]:
        all_bad = statuses == [2] * len(runs)
        raise (InputError if all_bad else RunError)(f"{len(statuses)} of {len(runs)} runs failed")
    return 0


def _prepared(
    arguments: argparse.Namespace, options: _Options, degradations: Cases, methods: Cases
) -> tuple[dict[str, Path], Evaluation]:
    """The images by name, once all that can be refused at the start has been."""
    from pnp.experiments.evaluation import Evaluation
    from pnp.io.images import find_images
    from pnp.io.paths import check_distinct, check_place
    from pnp.io.source import is_folder
    from pnp.optics import check_kernel
    from pnp.restoration.jobs import side_inputs
    from pnp.runtime.files import hidden_beside
    from pnp.solving.quality import lpips_network

    folder, outputs = arguments.folder, list(options.output or ())
    if folder.exists() and not is_folder(folder):
        images = {folder.name: folder}
    else:
        found = find_images(folder, options.recursive)
        images = {image.relative_to(folder).as_posix(): image for image in found}
    if not images:
        raise InputError(f"{folder}: this folder holds no image")
    for output in outputs:
        check_place(output)
        if output.suffix.lower() not in SUFFIXES:
            raise InputError(f"-o {output}: the name must end in one of {' '.join(SUFFIXES)}")
    if options.plot is not None:
        check_figure(options.plot)
        outputs.append(options.plot)
    store = hidden_beside(outputs[0].with_suffix(""), "runs") if outputs else None
    evaluation = Evaluation(store, options.resume, options.estimate or (), options.lpips)
    inputs: list[Any] = list(images.values())
    for degradation, method in itertools.product(degradations.values(), methods.values()):
        damage = DegradeOptions(**degradation)
        if damage.kernel is not None and not damage.varying:
            check_kernel(damage.kernel)
        for own in (damage, Options(**evaluation.keywords(degradation, method))):
            inputs += side_inputs(own, arguments.config)
    check_distinct(outputs, inputs)
    if options.lpips:
        lpips_network()
    return images, evaluation


def _attempt(
    evaluation: Evaluation, image: Path, degradation: dict[str, Any], method: dict[str, Any]
) -> Run:
    """A bad file, or a method that does not suit, gives a run with an `error`, and we go on."""
    try:
        clean, levels = _clean(image, DegradeOptions(**degradation))
        return evaluation.run(clean, degradation, method, levels)
    except Exception as error:
        if (known := describe(error)) is None:
            raise
        return {"stop_reason": "failed", "status": known[0], "error": known[1]}


def _clean(image: Path, damage: DegradeOptions) -> tuple[Tensor, Levels]:
    """On the unit scale, unless the file's own type or counts matter."""
    from pnp.io.images.levels import UNIT
    from pnp.restoration.file_stack import FileStack

    with muted():
        stack = FileStack(image)
    if len(stack) > 1:
        raise InputError(f"{image}: it has {len(stack)} pages, and only pictures are evaluated")
    own = damage.counted or damage.depth != "float"
    return (stack.pages, stack.levels) if own else (stack.unit(0), UNIT)


def _write(runs: Runs, options: _Options) -> None:
    scores = ["psnr", "ssim", *["lpips"] * options.lpips, "seconds", "sweeps"]
    columns = [*scores, *_FACTS, "error"]
    rows = [
        [*key, *map(own.get, columns), "; ".join(own.get("warnings", ()))]
        for key, own in runs.items()
    ]
    each, means = Table("runs", "", [*_LABELS, *columns, "warnings"], rows), _means(runs, scores)
    print(means.markdown(), flush=True)
    for output in options.output or ():
        (each if output.suffix.lower() == ".csv" else means).write(output)
    if options.plot is not None:
        _plot(runs, options.plot)


def _means(runs: Runs, scores: list[str]) -> Table:
    """The rows of a degradation cover the same images. A method that lacks one has no mean."""
    done, rows = {key: own for key, own in runs.items() if "error" not in own}, []
    for degradation, method in dict.fromkeys(key[1:] for key in runs):
        images = dict.fromkeys(key[0] for key in done if key[1] == degradation)
        own = [done.get((image, degradation, method), {}) for image in images]
        columns = ([one.get(score) for one in own] for score in scores)
        means = [statistics.fmean(c) if c and None not in c else None for c in columns]  # type: ignore[arg-type]
        rows.append([degradation, method, sum(map(bool, own)), *means])
    return Table("means", "Means; PSNR in dB", ["degradation", "method", "images", *scores], rows)


def _plot(runs: Runs, file: Path) -> None:
    from pnp.experiments.trials import convergence

    done = {key: own for key, own in runs.items() if "error" not in own}
    first, panels = next(iter(done))[0], dict[str, Any]()
    for (image, degradation, method), own in done.items():
        if image == first:
            panels.setdefault(f"{image}\n{degradation}", {})[method] = own["history"]
    problems = {
        (key[1], *map(own.get, ("prior", "weights", "strength", "sigma")))
        for key, own in done.items()
        if key[0] == first
    }
    convergence(file, panels, shared=len(problems) == len(panels))
