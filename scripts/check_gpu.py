"""Check and time pnp on one device, and write all figures to one JSON file.

Each part has its own process and time limit, so one that fails or hangs does not stop the rest.
"""

import argparse
import contextlib
import functools
import json
import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import psutil
import torch
from PIL import Image

import pnp
from pnp.cli.main import main as command
from pnp.experiments import baseline, cases, common, memory, probe, speed
from pnp.runtime.devices import choose_device
from pnp.training.run import complete, train

Part = Callable[[torch.device, bool, Path], Any]
"""From the device, whether to be quick and a scratch folder, to figures. It raises if it fails."""

BLUR: dict[str, Any] = {"kernel": "gaussian:1.6", "noise": 0.01}


def doctor(device: torch.device, quick: bool, folder: Path) -> str:
    assert command(["doctor", "--device", str(device)]) == 0, "pnp doctor failed"
    return common.hardware(device)


def tests(device: torch.device, quick: bool, folder: Path) -> None:
    import pytest

    assert pytest.main(["-q", "-m", "gpu"]) == 0, "the GPU tests failed"


def blocks(weights: str) -> Part:
    def part(device: torch.device, quick: bool, folder: Path) -> list[dict[str, object]]:
        sides, counts = ((32,), (4,)) if quick else ((1024, 4096), (1, 4, 16))
        plot = folder / "memory.png"
        table = memory.against_blocks(weights, device, sides, counts, None, "phila-v1", 1, plot)
        ours = [row for row in table.rows if row[1] == "phila-v1"]
        assert len(ours) == len(sides) * len(counts), "a measurement failed"
        return [dict(zip(table.columns, row, strict=True)) for row in table.rows]

    return part


def race(device: torch.device, quick: bool, folder: Path) -> dict[str, Any]:
    side, steps = (32, {"Gaussian": 1.8}) if quick else (1024, {})  # or else it tries three
    found = speed.run_race("astronaut", "Gaussian", side, "colour", device, steps)
    seconds = {name: found[name]["seconds"] for name in speed.SOLVERS}
    seconds[baseline.rival()] = found["deepinv"]["seconds"]
    arrived = {name: value for name, value in seconds.items() if value < float("inf")}
    return {"seconds to the objective": arrived, "dB and seconds to the end": found["quality"]}


def agreement(device: torch.device, quick: bool, folder: Path) -> dict[str, float]:
    clean = cases.resized(common.sample_image(), 32 if quick else 256)[0]
    blurred = pnp.degrade(clean, **BLUR)
    restore = functools.partial(pnp.restore, blurred, reference=clean, **BLUR)
    own = restore(device=str(device)).report["psnr"]
    exact = restore(device="cpu", precision="full").report["psnr"]
    assert abs(own - exact) <= 0.05, f"{own:.2f} dB, against the CPU's {exact:.2f}"
    return {"dB": own, "the CPU's dB": exact}


def restorations(device: torch.device, quick: bool, folder: Path) -> dict[str, Any]:
    """Whole commands after start-up, on 12 megapixels."""
    figures, image = {}, _photograph(folder, 32 if quick else 3464)
    assert command(["degrade", image, "-o", data := f"{folder}/data.png", *_flags(BLUR)]) == 0
    blur = {"kernel": BLUR["kernel"]}
    jobs = {"first call": {}, "denoise": {}, "deblur": blur, "in 4 GB": blur | {"memory": "4GB"}}
    for index, (name, options) in enumerate(jobs.items()):
        if on_cuda := device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(device)
        flags, began = _flags(options | {"device": device}), time.perf_counter()
        assert command(["restore", data, "-o", f"{folder}/{index}.png", "-q", *flags]) == 0, name
        peak = torch.cuda.max_memory_allocated(device) if on_cuda else None
        figures[name] = {"seconds": time.perf_counter() - began, "peak bytes on the GPU": peak}
    assert (peak or 0) <= 4e9, f"--memory 4GB took {peak} bytes"
    return figures


def training(device: torch.device, quick: bool, folder: Path) -> dict[str, float]:
    _photograph(folder, 512)
    batch, patch, steps = (2, 16, 6) if quick else (64, 128, 150)
    given = {"data": folder, "output": folder / "prior.safetensors", "device": str(device)}
    times: list[float] = []
    recipe = complete(given | {"batch": batch, "patch": patch, "steps": steps})
    outcome = train(recipe, lambda *progress: times.append(time.perf_counter()))
    each = (times[-1] - times[steps // 3]) / (steps - 1 - steps // 3)
    return outcome.history[-1] | {"megapixels a second": batch * patch**2 / each / 1e6}


PARTS: dict[str, tuple[Part, int]] = {  # with the seconds that each may take: 470 in all
    "doctor": (doctor, 30),
    "tests": (tests, 60),
    "agreement": (agreement, 25),
    "restorations": (restorations, 70),
    "training": (training, 45),
    "race": (race, 50),
    "memory of colour": (blocks("colour"), 85),
    "memory of GS-DRUNet": (blocks(probe.RANDOM_OFFICIAL), 105),
}


def _flags(options: dict[str, Any]) -> list[str]:
    return [f"--{name}={value}" for name, value in options.items()]


def _photograph(folder: Path, side: int) -> str:
    pixels = cases.resized(common.sample_image(), side)[0].permute(1, 2, 0).mul(255).round()
    Image.fromarray(pixels.byte().numpy()).save(path := folder / "clean.png", compress_level=1)
    return str(path)


def _child(part: Part, device: str, quick: bool, folder: Path) -> None:
    try:
        outcome = {"passed": True, "figures": part(choose_device(device), quick, folder)}
    except Exception as error:
        outcome = {"passed": False, "error": f"{type(error).__name__}: {error}"}
    (folder / "outcome.json").write_text(json.dumps(outcome))


def run_part(part: Part, limit: float, device: str, quick: bool) -> dict[str, Any]:
    """This process must never touch CUDA, or its forks could not."""
    with tempfile.TemporaryDirectory() as name:
        began, path = time.perf_counter(), Path(name, "outcome.json")
        fork = multiprocessing.get_context("fork")
        (child := fork.Process(target=_child, args=(part, device, quick, Path(name)))).start()
        child.join(limit)
        error = f"it took over {limit:g} s" if child.is_alive() else f"status {child.exitcode}"
        if child.is_alive():
            for process in (own := psutil.Process(child.pid), *own.children(recursive=True)):
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()
        outcome = (
            json.loads(path.read_text()) if path.exists() else {"passed": False, "error": error}
        )
    return outcome | {"seconds": round(time.perf_counter() - began, 1)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="cuda, cuda:N or cpu")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to try this script")
    parser.add_argument("--patience", type=float, default=1, help="multiplies the time limits")
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/check_gpu.json"))
    asked, parts = parser.parse_args(), {}
    asked.output.parent.mkdir(parents=True, exist_ok=True)
    for name, (part, limit) in PARTS.items():
        parts[name] = run_part(part, limit * asked.patience, asked.device, asked.quick)
        asked.output.write_text(json.dumps({"torch": torch.__version__, "parts": parts}, indent=1))
    for name, outcome in parts.items():
        print(f"{name:<20} {outcome['seconds']:6} s  {outcome.get('error', 'passed')}")
    print(f"the figures are in {asked.output}")
    return int(not all(outcome["passed"] for outcome in parts.values()))


if __name__ == "__main__":
    sys.exit(main())
