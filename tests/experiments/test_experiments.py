import csv
import json
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image

from pnp.experiments import block_phila, evaluation, speed, tuning
from pnp.io.tables import Table
from pnp.networks.cards import load_model
from pnp.priors.rules import default_weights

pytest.importorskip("deepinv")


def rows(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))


@pytest.mark.slow
def test_the_benchmark_reaches_deepinvs_objective_in_fewer_passes(cli, monkeypatch):
    monkeypatch.setattr(
        speed, "_gradient", lambda *arguments: {"network": "left to the memory test"}
    )
    monkeypatch.setattr(speed, "_STEP_FACTORS", (1.0,))
    monkeypatch.setattr(speed, "_PROBLEMS", dict(list(speed._PROBLEMS.items())[1:]))
    status, output, _ = cli("benchmark", "--sizes", 32, "-o", "out")
    assert status == 0 and "geometric mean" in output and Path("out/benchmark.png").exists()
    for race in json.loads(Path("out/benchmark.json").read_text())["races"]:
        assert race["auto"]["passes"] < 2 * race["deepinv"]["sweeps"]
        assert race["gs-pnp"]["sweeps"] == pytest.approx(race["deepinv"]["sweeps"], abs=1)


@pytest.mark.slow
def test_blocks_take_less_memory_than_deepinv(cli):
    status, output, _ = cli(
        "memory", "--sizes", 192, "--blocks", 9, "--sweeps", 1, "--device", "cpu", "-o", "out"
    )
    assert status == 0 and "resident peak" in output and Path("out/memory.png").exists()
    theirs, ours = (float(row["prior MB"]) for row in rows("out/memory.csv"))
    assert ours < theirs / 3
    errors = [float(row["blocks"]) for row in rows("out/halo.csv")]
    assert errors[-1] < 1e-5 < 1e-2 < errors[0]


@pytest.mark.slow
def test_reproducing_block_phila_resumes(cli, monkeypatch):
    monkeypatch.setattr(
        block_phila, "against_blocks", lambda *arguments: Table("memory", "", ["a"], [])
    )
    command = ("reproduce", "block-phila", "--quick", "-o", "out")
    status, first, _ = cli(*command)
    table = rows("out/deblurring.csv")
    assert status == 0 and len(table) == 17 and table[0]["paper dB"] == "28.52"
    assert float(table[1]["final dB"]) > float(table[8]["final dB"])
    monkeypatch.setattr(evaluation, "restore", None)
    assert cli(*command)[:2] == (0, first)


def test_a_rule_is_recovered_from_its_surveys():
    start = {"strength": [0.1, 0, 0], "sigma": [0.05, 1, 0]}
    best = {"deblur": {"strength": [0.12, 0.1, 0.1], "sigma": [0.046, 0.95, 0]}}
    surveys, steps = [], np.array([-1, 0, 1])
    for noise, band in ((0.01, 0.1), (0.05, 0.1), (0.01, 0.4), (0.05, 0.4)):
        centre = np.log(default_weights({"deblur": start}, "deblur", noise, band))
        strength, sigma = np.log(default_weights(best, "deblur", noise, band)) - centre
        peak = np.array([strength + 2 * sigma, sigma]) / tuning._STEP
        scores = -((steps[:, None] - peak[0]) ** 2) - (steps - peak[1]) ** 2
        surveys.append(tuning.Survey("deblur", "", noise, band, centre, scores))
    for name, rule in tuning.fit_rule(start, surveys).items():
        assert rule == pytest.approx(best["deblur"][name], abs=0.011)


@pytest.mark.slow
def test_tuning_writes_a_model_with_new_rules(cli):
    Path("images").mkdir()
    Image.fromarray(skimage.data.astronaut()).save("images/a.png")
    flags = ("--tasks", "denoise", "--crops", 1, "--side", 32)
    status, output, _ = cli("tune", "--data", "images", "-o", "own.safetensors", *flags)
    own, before = load_model("own.safetensors").rules, load_model("colour").rules
    assert status == 0 and json.dumps(own["denoise"]["sigma"]) in output
    assert own["deblur"] == before["deblur"] and own["denoise"] != before["denoise"]


def test_a_long_run_that_enlarges_on_the_papers_problem_keeps_its_quality():
    clean = torch.tensor(skimage.data.logo()[200:248, 120:168, :3] / 255).float().permute(2, 0, 1)
    model = {"kernel": "gaussian:1.6", "noise": 0.03, "scale": 2, "sampling": "corner"}
    method = {"solver": "phila-v3", "max_sweeps": 80, "tol": 0}
    run = evaluation.Evaluation().run(clean[None], model | {"boundary": "periodic"}, method)
    curve = [record["psnr"] for record in run["history"]]
    assert curve[-1] > max(curve) - 0.3
