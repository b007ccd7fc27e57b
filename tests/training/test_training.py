import multiprocessing
import os
import signal
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image

import pnp
from pnp.networks.architecture import Architecture
from pnp.networks.cards import load_model
from pnp.training.optimizer import Optimizer, orthogonalise
from pnp.training.run import complete, train
from pnp.training.start import random_network
from pnp.training.trainer import Trainer

SMALL = (
    "--data",
    "images",
    "--widths",
    "32,32",
    "--blocks",
    "1,1",
    "--batch",
    2,
    "--patch",
    16,
    "--device",
    "cpu",
)


@pytest.fixture(autouse=True)
def images(cli):
    Path("images/more").mkdir(parents=True)
    scene = skimage.data.astronaut()
    Image.fromarray(scene[:40, :40]).save("images/a.png")
    Image.fromarray(scene[100:160, 180:240]).save("images/b.jpg")
    Image.fromarray(scene[300:340, 100:150, 0].astype(np.uint16) * 257).save(
        "images/more/grey16.png"
    )


def weights(name):
    return Path(f"{name}.safetensors").read_bytes()


def test_ten_steps_equal_five_and_five_more(cli):
    assert cli("train", *SMALL, "-o", "ten.safetensors", "--steps", 10, "--warmup", 2)[0] == 0
    assert cli("train", *SMALL, "-o", "two.safetensors", "--steps", 5, "--warmup", 2)[0] == 0
    assert weights("two") != weights("ten")
    assert cli("train", "-o", "two.safetensors", "--steps", 10, "--resume")[0] == 0
    assert weights("two") == weights("ten") and Path("two.curves.svg").exists()


def test_a_new_run_keeps_the_earlier_ones_under_its_name(cli):
    command, made = ("train", *SMALL, "-o", "own.safetensors", "--save-minutes", 1e-9), []
    for steps in (1, 2, 3):
        status, _, errors = cli(*command, "--steps", steps)
        assert status == 0 and ("-old" in errors) == (steps > 1)
        made.append(weights("own"))
    assert [weights("own-old1"), weights("own-old2")] == made[:2]
    assert len(list(Path().glob("*.state"))) == 3
    assert cli("train", "-o", "own-old1.safetensors", "--steps", 2, "--resume")[0] == 0


def test_a_refit_sees_whole_crops_and_outlasts_an_idle_resume(cli, monkeypatch):
    def rescaled(model, clean):
        assert min(clean.shape[2:]) == 60  # the largest image's side
        return model.rules | {"deblur": model.rules["enlarge"]}

    monkeypatch.setattr("pnp.experiments.tuning.rescaled", rescaled)
    flags = "--data", "images", "--init", "grey", "--steps", 1, "--patch", 8
    assert cli("train", "-o", "own.safetensors", *flags)[0] == 0
    refitted = weights("own")
    status, _, errors = cli("train", "-o", "own.safetensors", "--resume", "--no-refit")
    assert status == 0 and weights("own") == refitted
    assert errors.index("dB at 5,") < errors.index("dB at 15,")
    Path("own.safetensors").unlink()
    assert cli("train", "-o", "own.safetensors", "--resume", "--no-refit")[0] == 0
    assert load_model("own.safetensors").rules == load_model("grey").rules


@pytest.mark.parametrize("target", ["images/a.png", "images/more/grey16.png", "own.state"])
def test_tuning_writes_over_no_image_or_state(cli, target):
    flags = "--data", "images", "--tasks", "denoise", "--crops", 1, "--side", 32
    Path("own.state").write_text("a run")
    before = Path(target).read_bytes()
    assert cli("tune", *flags, "-o", target)[0] == 2 and Path(target).read_bytes() == before


@pytest.mark.slow
@pytest.mark.parametrize(("stop", "workers"), [(3, 0), (8, 1)])
def test_a_run_resumes_exactly_after_ctrl_c(cli, monkeypatch, stop, workers):
    real = Trainer.step

    def interrupted(self, index, *rest):
        if index == stop:
            for process in (multiprocessing.current_process(), *multiprocessing.active_children()):
                os.kill(process.pid, signal.SIGINT)
        return real(self, index, *rest)

    cli("train", *SMALL, "-o", "whole.safetensors", "--steps", 10)
    command = ("train", *SMALL, "-o", "parts.safetensors", "--steps", 10, "--workers", workers)
    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "step", interrupted)
        assert cli(*command)[0] == 130
    assert "unfinished" in cli(*command)[2]
    assert "--seed" in cli(*command, "--resume", "--seed", 5)[2]
    assert cli(*command, "--resume")[0] == 0
    assert weights("parts") == weights("whole") and not multiprocessing.active_children()


@pytest.mark.slow
@pytest.mark.parametrize(
    "extra", [{}, {"optimizer": "adam", "learning_rate": 0.005, "mixed_precision": True}]
)
def test_training_learns_to_denoise(photo, extra):
    shape = {"widths": [32], "blocks": [1], "batch": 4, "patch": 16}
    train(complete({"data": "images", "output": "own.safetensors", "steps": 80, **shape, **extra}))
    clean = photo()
    result = pnp.restore(
        pnp.degrade(clean, noise=0.1), weights="own.safetensors", noise=0.1, reference=clean
    )
    assert result.report["psnr"] > 23


@pytest.mark.parametrize("channels", [1, 3])
def test_fine_tuning_starts_from_the_model_and_keeps_its_defaults(cli, channels):
    flags = (
        "--init",
        "colour",
        "--no-refit",
        "--channels",
        channels,
        "--minutes",
        1e-6,
        "--patch",
        16,
    )
    assert cli("train", "--data", "images", "-o", "tuned.safetensors", *flags)[0] == 0
    tuned, source = load_model("tuned.safetensors"), load_model("colour")
    assert tuned.rules == source.rules and tuned.network.architecture.channels == channels
    change = tuned.network.body.down.weight - source.network.body.down.weight
    assert 0 < change.abs().max() < 1e-3


def test_unusable_images_are_skipped_with_a_note(cli):
    Path("images/broken.png").write_text("no image")
    Image.new("L", (8, 40)).save("images/small.png")
    status, _, errors = cli("train", *SMALL, "-o", "own.safetensors", "--steps", 1)
    assert status == 0 and "broken.png" in errors and "small.png" in errors


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--data images -o w.safetensors", "--steps"),
        ("--data images -o w.pt --steps 1", ".safetensors"),
        ("--data images -o w.safetensors --steps 1 --plot images/a.png", "overwrite"),
        ("--data absent -o w.safetensors --steps 1", "absent"),
        ("--data images -o w.safetensors --steps 1 --patch 512", "--patch"),
        ("--data images -o w.safetensors --steps 1 --resume", "--resume"),
        ("--data images -o w.safetensors --steps 1 --patch 16 --init grey --fold 4", "--fold"),
        (
            "--data images -o w.safetensors --steps 1 --patch 8 --init grey --no-normalised",
            "--no-",
        ),
    ],
)
def test_bad_input_exits_2(cli, flags, cause):
    status, _, errors = cli("train", *flags.split())
    assert status == 2 and cause in errors.splitlines()[-1] and os.listdir() == ["images"]


@pytest.mark.parametrize("name", ["train-colour", "train-grey", "train-gsdrunet"])
@pytest.mark.slow
def test_the_recipes_run(cli, name):
    flags = ("--steps", 1, "--batch", 1, "--patch", 16)
    assert cli("train", "--config", name, "--data", "images", "-o", "w.safetensors", *flags)[0] == 0
    card = name.removeprefix("train-")
    expected = pnp.networks.cards.read_card(card)["architecture"]
    assert load_model("w.safetensors").network.architecture.widths == tuple(expected["widths"])


def test_orthogonalising_approaches_the_polar_factor():
    matrix = torch.randn(16, 100, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    assert torch.linalg.matrix_norm(orthogonalise(matrix[None])[0] - left @ right, 2) < 0.4


def test_adam_is_pytorchs_and_muon_moves_each_layer_along_its_polar_factor():
    shape, random = Architecture(1, (4, 8), (1, 1)), torch.Generator().manual_seed(0)
    ours, theirs, muon = (random_network(shape, 0) for _ in range(3))
    adam = torch.optim.AdamW(theirs.parameters(), 0.01, (0.9, 0.99), weight_decay=0.1)
    optimizer, before = Optimizer(ours, False, 0.1), random_network(shape, 0).state_dict()
    for index in range(3):
        for a, b, c in zip(*(n.parameters() for n in (ours, theirs, muon)), strict=True):
            a.grad = b.grad = c.grad = torch.randn(a.shape, generator=random)
        optimizer.step(index, 0.01)
        adam.step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())
    Optimizer(muon, True, 0.0).step(0, 1.0)
    for name, weight in muon.body.named_parameters("body"):
        left, _, right = torch.linalg.svd(weight.grad.flatten(1), full_matrices=False)
        assert torch.linalg.matrix_norm((before[name] - weight).flatten(1) - left @ right, 2) < 0.4


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
def test_cuda_graphs_and_workers_train_as_the_cpu_does(caplog):
    given = {"data": "images", "steps": 60, "widths": [32], "blocks": [1], "patch": 16}
    cpu, cuda = (
        train(complete(given | {"output": f"{name}.safetensors", "device": name})).history[-1]
        for name in ("cpu", "cuda")
    )
    assert cuda["psnr_25"] == pytest.approx(cpu["psnr_25"], abs=0.3) and "graphs" not in caplog.text
