"""Two processes under torchrun, on the loopback interface."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import skimage.data
import tifffile
import torch
from PIL import Image

from pnp.networks.cards import load_model

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
RUN = "-m torch.distributed.run --standalone --local-addr 127.0.0.1 --nproc-per-node 2 -m pnp"


def launch(arguments):
    environment = {
        "GLOO_SOCKET_IFNAME": "lo",
        "OMP_NUM_THREADS": "1",
        "PYTHONPATH": str(Path(__file__).parents[2]),
    }
    command = [sys.executable, *RUN.split(), *arguments.split(), "--device", "cpu"]
    return subprocess.Popen(
        command, env=os.environ | environment, stderr=subprocess.PIPE, text=True
    )


def finish(arguments):
    child = launch(arguments)
    errors = child.communicate(timeout=200)[1]
    assert child.returncode == 0, errors
    return errors


@pytest.fixture(autouse=True)
def images(cli):
    Path("in").mkdir()
    for index in range(3):
        Image.fromarray(skimage.data.astronaut()[60:190, 180 + 30 * index :][:, :24]).save(
            f"in/{index}.png"
        )


@pytest.mark.slow
def test_two_processes_share_an_image(cli):
    flags = "restore in/0.png --kernel gaussian:1 --noise 0.03 --max-sweeps 5 --report r.json"
    cli(*flags.split(), "-o", "one.npy")
    errors = finish(f"{flags} -o two.npy")
    assert errors.count("wrote") == 1 and "in 2 blocks" in errors
    assert np.abs(np.load("one.npy") - np.load("two.npy")).max() < 1e-4


@pytest.mark.slow
def test_two_processes_share_the_windows_of_a_volume(cli):
    np.save("psf.npy", np.ones((5, 5, 5)))
    tifffile.imwrite("in.tif", np.random.default_rng(0).poisson(50, (6, 12, 60)).astype("u2"))
    flags = "restore in.tif --kernel psf.npy --blocks 1x1x3 --halo 4 --max-sweeps 3"
    cli(*flags.split(), "-o", "one.tif")
    assert finish(f"{flags} -o two.tif").count("wrote") == 1
    assert np.array_equal(tifffile.imread("one.tif"), tifffile.imread("two.tif"))


@pytest.mark.slow
def test_two_processes_share_a_folder():
    finish("restore in -o out --max-sweeps 1 --report r.json")
    assert sorted(os.listdir("out")) == ["0.png", "1.png", "2.png"]
    assert Path("r.json").read_text().count('"output"') == 3


@pytest.mark.slow
def test_two_processes_train_as_one_does(cli):
    flags = "train --data in --widths 32 --blocks 1 --batch 4 --patch 16 --steps 4"
    flags += " --warmup 1 --optimizer adam"
    cli(*flags.split(), "-o", "one.safetensors")
    cli(*flags.split(), "-o", "half.safetensors", "--batch", 2)
    finish(f"{flags} -o two.safetensors")
    one, two, half = (
        torch.cat([w.flatten() for w in load_model(f"{name}.safetensors").network.parameters()])
        for name in ("one", "two", "half")
    )
    assert (one - two).norm() < 1e-3 * (one - half).norm()


@pytest.mark.slow
def test_a_dead_process_ends_the_job():
    child = launch("restore in/0.png -o out.png --kernel box:3 --tol 0 --max-sweeps 1000000")
    try:
        assert any("noise" in line for line in child.stderr)
        psutil.Process(child.pid).children()[-1].kill()
        errors = child.communicate(timeout=100)[1]
    finally:
        child.terminate()
    assert child.returncode not in (0, None)
    assert not Path("out.png").exists() or "interrupted" in errors  # torchrun sends SIGTERM
