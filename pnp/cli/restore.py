"""Deblur, enlarge, inpaint or denoise degraded images. No clean image is needed."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from pnp.cli.flags import add_settings, keywords
from pnp.cli.progress import progress
from pnp.cli.terminal import tell
from pnp.errors import InputError, RunError, describe, notes
from pnp.restoration.options import FileOptions

if TYPE_CHECKING:
    from pnp.restoration.jobs import Job
    from pnp.restoration.restorer import Restorer

_EXAMPLES = """
examples:
  pnp restore noisy.jpg -o clean.jpg                          remove noise
  pnp restore shaken.jpg -o sharp.jpg --kernel auto           find a blur, and undo it
  pnp restore soft.png -o sharp.png --kernel gaussian:1.6     undo a known blur
  pnp restore small.png -o large.png --scale 2                enlarge
  pnp restore scan.png -o mended.png --mask auto              find dust and scratches, and fill them
  pnp restore scan.png -o mended.png --mask mask.png          fill scratches and holes
  pnp restore stack.tif -o sharp.tif --kernel bead.tif        deconvolve a z-stack
  pnp restore photos -o restored --recursive                  a folder with its sub-folders"""
_GROUPS = {
    "files": "output suffix recursive skip_existing series depth exposure region",
    "how much": "amount effort",
    "remove noise": "noise noise_model gain offset read_noise frames",
    "deblur": "kernel kernel_size refine_kernel save_kernel kernel_grid kernel_step kernel_as_is "
    "gamma highlights boundary",
    "enlarge": "scale sampling",
    "fill holes": "mask invert_mask grow_mask save_mask",
    "microscope stacks": "axes voxel index",
    "the prior": "prior weights activation strength sigma isotropic bounds",
    "the solver": "solver step max_sweeps tol final_denoise",
    "memory and speed": "device memory blocks halo precision",
    "check the result": "reference report plot",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s INPUT... -o OUTPUT [options]"
    parser.description = f"{parser.description}\n{_EXAMPLES}"
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="image files, or folders of them"
    )
    add_settings(parser, FileOptions, groups=_GROUPS)


def run(arguments: argparse.Namespace) -> int:
    given = FileOptions.given(keywords(arguments, FileOptions), arguments.config)
    options = FileOptions(**given)
    jobs = _checked_jobs(arguments, options, given)
    batch = jobs[0].batch

    from pnp.restoration.restorer import Restorer
    from pnp.runtime import distributed

    # Processes with their own files may finish hours apart.
    with distributed.joined(options.device, patient=batch) as device:
        rank, size = distributed.rank(), distributed.size()
        if options.skip_existing:
            waiting = distributed.gather([job for job in jobs if not job.finished])[0]
            notes.info("skipping %d of %d outputs as finished", len(jobs) - len(waiting), len(jobs))
            jobs = waiting
        restorer = Restorer(options, device, shared=size > 1 and not batch)
        mine = jobs[rank::size] if batch else jobs
        outcomes = _restore_all(mine, restorer, write=batch or rank == 0)
        if batch:
            outcomes = [outcome for theirs in distributed.gather(outcomes) for outcome in theirs]
    return _conclude(outcomes, options, batch) if rank == 0 and outcomes else 0


def _checked_jobs(
    arguments: argparse.Namespace, options: FileOptions, given: dict[str, Any]
) -> list[Job]:
    """Everything that can be refused before torch is imported."""
    from pnp.io.images import check_distinct, read_header
    from pnp.optics import check_kernel
    from pnp.restoration.jobs import check_places, find_jobs, side_inputs

    jobs = find_jobs(arguments.inputs, options, given)
    check_places(options)
    extras = [path for job in jobs for path in (job.plot, job.kernel, job.mask)]
    inputs = [path for job in jobs for path in (job.source, job.reference) if path is not None]
    check_distinct(
        [job.target for job in jobs] + [path for path in (*extras, options.report) if path],
        [*inputs, *side_inputs(options, arguments.config)],
        origins=[job.source for job in jobs],
    )
    if not jobs[0].batch:
        read_header(jobs[0].source, options.series)
    if options.kernel is not None and not (options.automatic or options.varying):
        check_kernel(options.kernel)
    return jobs


def _restore_all(jobs: list[Job], restorer: Restorer, write: bool) -> list[dict[str, Any]]:
    """A report for each job. In a batch, a bad file gives one with an `error`, and we go on."""
    from pnp.restoration.files import restore_file

    outcomes: list[dict[str, Any]] = []
    for index, job in enumerate(jobs, 1):
        title = f"{job.source.name} ({index}/{len(jobs)})" if job.batch else job.source.name
        try:
            with progress(title) as update:
                report = restore_file(job, restorer, update, write)
        except KeyboardInterrupt:
            if not outcomes:
                raise
            outcomes.append({"input": str(job.source), "stop_reason": "interrupted"})
            break
        except Exception as error:
            if not job.batch or (known := describe(error)) is None:
                raise
            report = {"input": str(job.source), "stop_reason": "failed"}
            report |= {"error": known[1], "status": known[0]}
        outcomes.append(report)
        if report["stop_reason"] != "failed":
            notes.info(_summary(report))
        if report["stop_reason"] == "interrupted":
            break
    return outcomes


def _summary(report: dict[str, Any]) -> str:
    ending = report["stop_reason"].replace("max_sweeps", "stopped")
    text = f"wrote {report['output']}: {ending} after "
    sweeps = len(report["history"])
    text += (
        "one step" if report["stop_rule"] == "one step" else f"{sweeps} sweep{'s' * (sweeps != 1)}"
    )
    text += f", {report['seconds']:.1f} s"
    if report["blocks"] > 1:
        text += f", in {report['blocks']} {'windows' if 'windows' in report else 'blocks'}"
    if "psnr" in report:
        text += f"; PSNR {report['psnr']:.2f} dB"
        text += "" if report["ssim"] is None else f", SSIM {report['ssim']:.4f}"
    return text


def _list_results(reports: list[dict[str, Any]]) -> None:
    """What was done to each file of a batch, and what it was warned of."""
    notes.info("summary: %d file%s written", len(reports), "s" * (len(reports) != 1))
    for report in sorted(reports, key=lambda report: report["input"]):
        facts = [report["task"]]
        if report.get("noise"):
            facts.append(f"noise {report['noise']:.2g}")
        if not report["changed"]:
            facts.append("unchanged")
        if report["stop_reason"] == "interrupted":
            facts.append("unfinished")
        facts += [f"warned that {text}" for text in report["warnings"]]
        notes.info("  %s -> %s: %s", report["input"], report["output"], "; ".join(facts))


def _conclude(outcomes: list[dict[str, Any]], options: FileOptions, batch: bool) -> int:
    from pnp.restoration import reports

    if options.report is not None:
        several = {"version": reports.VERSION, "images": outcomes}
        reports.write_report(options.report, several if batch else outcomes[0])
    failures = [outcome for outcome in outcomes if outcome["stop_reason"] == "failed"]
    if failures and not batch:
        raise RunError(f"{failures[0]['input']}: {reports.FAILURE}")
    if batch:
        _list_results(
            [outcome for outcome in outcomes if "output" in outcome and outcome not in failures]
        )
    for failure in failures:
        reason = failure.get("error", reports.FAILURE).removeprefix(f"{failure['input']}: ")
        tell(f"pnp: failed: {failure['input']}: {reason}")
    if any(outcome["stop_reason"] == "interrupted" for outcome in outcomes):
        tell("pnp: interrupted; the output is the best image so far")
        return 130
    if failures:
        all_bad = len(failures) == len(outcomes) and all(f.get("status") == 2 for f in failures)
        raise (InputError if all_bad else RunError)(
            f"{len(failures)} of {len(outcomes)} files failed"
        )
    return 0
