import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image

from pnp.cli.main import build_parser
from pnp.solving.solve import Solve
from pnp.solving.watching import Watcher

ROOT = Path(__file__).parents[2]
SCRIPT = [sys.executable, str(ROOT / "scripts/restore.py")]


def save(path, side=24):
    Path(path).parent.mkdir(exist_ok=True)
    Image.fromarray(skimage.data.astronaut()).resize((side, side)).save(path)


def listing():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_degrade_then_restore_with_a_report_and_a_plot(cli):
    save("clean.png", 40)
    model = ("--kernel", "gaussian:1.2", "--noise", "5/255")
    assert cli("degrade", "clean.png", "-o", "in.npy", *model, "--seed", 3)[0] == 0
    extras = ("--reference", "clean.png", "--report", "r.json", "--plot", "p.png")
    status, output, errors = cli("restore", "in.npy", "-o", "new/out.png", *model, *extras)
    assert (status, output) == (0, "") and "PSNR" in errors and "\r" not in errors
    report = json.loads(Path("r.json").read_text())
    keys = "solver noise strength sigma blocks halo peak_memory_bytes seconds ssim version"
    assert report["stop_reason"] == "converged" and set(keys.split()) <= report.keys()
    for key, sign in (("objective", -1), ("seconds", 1), ("network_passes", 1)):
        assert all(sign * np.diff([record[key] for record in report["history"]]) >= 0)
    before = np.load("in.npy") - np.array(Image.open("clean.png")) / 255
    assert report["psnr"] > 1 - 10 * np.log10(np.mean(before**2))
    assert Image.open("p.png").width > 1000


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("absent.png -o out.png", "absent.png"),
        ("text.png -o out.png", "text.png"),
        ("in.png -o out.png --kernel zero.npy", "zero.npy"),
        ("in.png -o out.png --strenght 1", "did you mean --strength"),
        ("in.png -o out.png --scale 0.5", "--scale"),
        ("in.png -o out.png --solver newton", "--solver"),
        ("in.png -o out.png --blocks 0", "--blocks"),
        ("in.png -o out.png --blocks 99x1", "--blocks"),
        ("in.png -o out.png --memory 1MB", "the least that works"),
        ("in.png -o out.png --device cuda:99", "--device"),
        ("in.png -o out.png --weights text.png", "text.png"),
        ("in.png -o out.png --config absent.yaml", "absent.yaml"),
        ("in.png -o out.png --plot plot.doc", "plot.doc"),
        ("in.png", "-o"),
        ("in.png -o out.doc", "out.doc"),
        ("in.png -o in.png", "overwrite"),
        ("in.png -o .", "overwrite"),
        ("in.png -o out.png --report in.png", "overwrite"),
        ("in.png -o zero.npy --mask zero.npy", "overwrite"),
        ("in.png other/in.png -o results", "(of in.png) and results/in.png (of other/in.png)"),
        ("in.png -o out.png --report /dev/stdout", "a pipe or a device"),
        ("in.png -o out.png --grow-mask 2", "need a --mask"),
        ("in.png -o out.png --series 2", "holds 1 series"),
        ("in.png other/in.png -o out.png", "folder"),
    ],
)
def test_bad_input_exits_2_with_one_line_and_writes_nothing(cli, arguments, cause):
    save("in.png")
    save("other/in.png")
    Path("text.png").write_text("no image")
    np.save("zero.npy", np.zeros((3, 3)))
    before = listing()
    status, _, errors = cli("restore", *arguments.split())
    assert status == 2 and cause in errors and errors.count("\n") == 1
    assert listing() == before


def test_a_folder_goes_on_past_a_bad_file_and_skips_finished_ones(cli):
    save("in/a.png")
    save("in/c.jpg")
    Path("in/b.png").write_text("no image")
    command = ("restore", "in", "-o", "out", "--max-sweeps", 1, "--report", "r.json")
    status, _, errors = cli(*command)
    assert status == 1 and "b.png" in errors.splitlines()[-2]
    assert sorted(os.listdir("out")) == ["a.png", "c.jpg"]
    assert len(json.loads(Path("r.json").read_text())["images"]) == 3
    save("in/b.png")
    Path("out/a.png").write_text("kept")
    assert cli(*command, "--skip-existing")[0] == 0
    assert Path("out/a.png").read_text() == "kept" and Image.open("out/b.png").size == (24, 24)


def test_an_interrupted_output_is_not_taken_for_finished(cli, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    save("in/a.png")
    save("in/b.png")
    with monkeypatch.context() as patch:
        patch.setattr(Watcher, "__call__", interrupt)
        assert cli("restore", "in", "-o", "out", "--kernel", "box:3")[0] == 130
    early = Path("out/a.png").read_bytes()
    assert (
        cli(
            "restore", "in", "-o", "out", "--kernel", "box:3", "--skip-existing", "--max-sweeps", 3
        )[0]
        == 0
    )
    assert Path("out/a.png").read_bytes() != early and sorted(os.listdir("out")) == [
        "a.png",
        "b.png",
    ]


def test_a_solve_that_is_not_finite_exits_1_and_writes_no_image(cli):
    from pnp.networks.cards import load_model
    from pnp.networks.weights import save_network

    network = load_model("colour").network
    for weight in network.parameters():
        weight.data.mul_(1e6)
    save_network(Path("wild.safetensors"), network)
    save("in.png")
    status, _, errors = cli(
        "restore", "in.png", "-o", "out.png", "--weights", "wild.safetensors", "--report", "r.json"
    )
    assert status == 1 and "not finite" in errors and not Path("out.png").exists()
    assert json.loads(Path("r.json").read_text())["stop_reason"] == "failed"


@pytest.mark.slow
def test_ctrl_c_writes_the_best_image_so_far(tmp_path):
    save(tmp_path / "in.png", 48)
    flags = "in.png -o out.png --kernel box:3 --tol 0 --max-sweeps 100000 --report r.json"
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    child = subprocess.Popen(
        SCRIPT + flags.split(), cwd=tmp_path, stderr=subprocess.PIPE, text=True
    )
    signal.signal(signal.SIGINT, before)
    try:
        assert "noise" in child.stderr.readline()
        time.sleep(3)
        child.send_signal(signal.SIGINT)
        assert "Traceback" not in child.communicate(timeout=60)[1] and child.returncode == 130
    finally:
        child.kill()
    assert Image.open(tmp_path / "out.png").size == (48, 48)
    assert json.loads((tmp_path / "r.json").read_text())["stop_reason"] == "interrupted"


@pytest.mark.slow
@pytest.mark.skipif(
    sys.platform != "linux" or torch.cuda.is_available(), reason="measures Linux's resident peak"
)
@pytest.mark.parametrize("solver", ["auto", "phila-v1"])
def test_the_least_budget_that_is_named_is_kept(tmp_path, solver):
    save(tmp_path / "in.png", 560)
    flags = f"in.png -o out.png --kernel disk:3 --solver {solver} --max-sweeps 2 --halo 8"
    flags += " --report r.json --memory"
    refusal = subprocess.run(
        [*SCRIPT, *flags.split(), "100MB"], cwd=tmp_path, capture_output=True, text=True
    )
    least = int(re.search(r"works is (\d+)MB", refusal.stderr)[1])
    subprocess.run([*SCRIPT, *flags.split(), f"{least}MB"], cwd=tmp_path, check=True)
    report = json.loads((tmp_path / "r.json").read_text())
    assert report["blocks"] > 4 and 0.6e6 * least < report["peak_memory_bytes"] < 1e6 * least


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "unwanted"), [("--help", "torch"), ("restore in.png -o out.png", "deepinv")]
)
def test_heavy_libraries_are_imported_only_when_needed(tmp_path, arguments, unwanted):
    save(tmp_path / "in.png", 8)
    command = [sys.executable, "-X", "importtime", "-m", "pnp", *arguments.split()]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    child = subprocess.run(
        command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True
    )
    modules = {line.split("|")[-1].strip() for line in child.stderr.splitlines()}
    assert "argparse" in modules and unwanted not in modules


def test_ctrl_c_between_pages_keeps_the_finished_ones(cli, monkeypatch):
    import tifffile

    def start(self, *arguments):
        calls.append(None)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return real(self, *arguments)

    real, calls = Solve.start, []
    monkeypatch.setattr(Solve, "start", start)
    before = np.random.default_rng(0).integers(100, 140, (5, 16, 16), np.uint8)
    tifffile.imwrite("in.tif", before)
    command = ("restore", "in.tif", "-o", "out.tif", "--noise", 0.05, "--skip-existing")
    assert cli(*command)[0] == 130
    after = tifffile.imread("out.tif")
    assert after[0].std() < before[0].std() / 2 and np.array_equal(after[1:], before[1:])
    assert cli(*command)[0] == 0 and tifffile.imread("out.tif")[4].std() < before[4].std() / 2


def test_the_help_starts_with_examples_and_groups_the_flags_by_job(cli, capsys):
    with pytest.raises(SystemExit):
        cli("restore", "--help")
    text = capsys.readouterr().out
    examples = re.findall(r"^  pnp (restore .*?)  ", text.partition("\noptions:")[0], re.M)
    assert len(examples) > 4 and all(build_parser().parse_args(line.split()) for line in examples)
    sections = dict(re.findall(r"^(\S.*):\n((?:  .*\n)+)", text, re.M))
    assert "--grow-mask" in sections["fill holes"] and "--noise" not in sections["options"]
