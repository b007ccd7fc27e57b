"""Large images go window by window. Here small ones are made to."""

import errno
import json
import multiprocessing
import os
import shutil
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import tifffile
import torch
from PIL import Image

import pnp
from pnp.execution import planning
from pnp.execution.canvas import DiskCanvas
from pnp.execution.solving import ImageSolver
from pnp.optics import Imaging
from pnp.restoration.options import Options
from pnp.restoration.restorer import Restorer, load_optics

CLEAN = skimage.data.astronaut()[60:108, 120:312] / 255
QUICK = ["--kernel", "box:3", "--prior", "tv", "--max-sweeps", "3", "--report", "r.json"]


@pytest.fixture
def cut(monkeypatch):
    def arrange(grid=(1, 3), sample=1 << 21):
        monkeypatch.setattr(planning, "_LONG", 0)
        monkeypatch.setattr(planning, "_MOST_SAMPLE", {2: sample})
        monkeypatch.setattr(planning, "_window_grids", lambda work, processes: [grid])

    return arrange


@pytest.fixture
def solves(monkeypatch):
    """Counts the windows that are solved, and presses Ctrl-C at the one in `stop`."""
    count, solve = {"done": 0, "stop": None}, ImageSolver.solve_window

    def counted(*arguments):
        if count["done"] == count["stop"]:
            count["stop"] = None
            raise KeyboardInterrupt
        count["done"] += 1
        return solve(*arguments)

    monkeypatch.setattr(ImageSolver, "solve_window", counted)
    return count


def samples():
    return np.round(60000 * pnp.degrade(CLEAN, kernel="box:3", noise=0.01).clip(0)).astype("u2")


def planned(kernel, shape, memory):
    restorer = Restorer(Options(kernel=kernel, memory=memory), torch.device("cpu"))
    optics = load_optics(restorer.options, Imaging(shape[1:]) if len(shape) == 4 else None)
    blank = torch.empty(()).expand(1, *shape)
    work = restorer.workload(blank, optics, restorer.prior_for(optics.deep))
    return planning.make_plan(work, restorer.admit(blank, optics, planning.Held(0, 0)))


def psnr(a, b):
    return -10 * np.log10(np.mean((a - b) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        {},
        {"kernel": "gaussian:1.2"},
        {"kernel": "motion:7,20", "prior": "tv"},
        {"scale": 2},
        {"mask": np.random.default_rng(0).random(CLEAN.shape[:2]) < 0.3},
    ],
    ids=["denoise", "deblur", "tv", "enlarge", "inpaint"],
)
def test_windows_agree_with_the_whole_and_show_no_seam(cut, flags):
    damage = {name: value for name, value in flags.items() if name != "prior"}
    observed = pnp.degrade(CLEAN, noise=0.02, **damage)
    whole = pnp.restore(observed, **flags)
    cut((1, 2))
    parts = pnp.restore(observed, reference=CLEAN, **flags)
    assert parts.report["windows"] == 2 and "windows" not in whole.report
    assert parts.report["strength"] == pytest.approx(whole.report["strength"])
    assert parts.report["psnr"] == pytest.approx(psnr(parts.image.clip(0, 1), CLEAN), abs=0.02)
    assert psnr(parts.image, CLEAN) == pytest.approx(psnr(whole.image, CLEAN), abs=0.05)
    assert np.abs(parts.image - whole.image)[:, 92:100].mean() < 0.5 / 255


def test_a_mosaic_gives_the_estimates_of_the_whole(cut):
    noisy = pnp.degrade(skimage.data.camera() / 255, noise=0.03)
    cut((2, 2), sample=1 << 16)
    report = pnp.restore(noisy, prior="tv", max_sweeps=0).report
    assert report["windows"] == 4 and report["noise"] == pytest.approx(0.03, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "storage",
    [
        {},
        {"rowsperstrip": 5, "compression": "lzw", "predictor": True},
        {"tile": (16, 32), "compression": "zlib", "byteorder": ">"},
        {"planarconfig": "separate", "bigtiff": True},
    ],
)
def test_any_tiff_gives_one_result_and_leaves_nothing_behind(cli, cut, storage):
    cut()
    np.save("in.npy", stored := samples())
    stored = np.moveaxis(stored, 2, 0) if "planarconfig" in storage else stored
    tifffile.imwrite("in.tif", stored, photometric="rgb", **storage)
    assert cli("restore", "in.npy", "-o", "out.npy", *QUICK)[0] == 0
    assert cli("restore", "in.tif", "-o", "out.tif", *QUICK, "--plot", "p.png")[0] == 0
    assert json.loads(Path("r.json").read_text())["windows"] == 3
    np.testing.assert_allclose(tifffile.imread("out.tif"), np.load("out.npy"), atol=1)
    assert {*os.listdir()} == {"in.npy", "in.tif", "out.npy", "out.tif", "p.png", "r.json"}


def test_a_window_that_is_all_transparent_or_nan_does_no_harm(cli, cut):
    cut()
    alpha = np.broadcast_to(np.arange(192) > 110, CLEAN.shape[:2])
    soft = pnp.degrade(CLEAN, kernel="box:3")
    Image.fromarray((255 * np.dstack([soft, alpha])).astype("u1")).save("in.png")
    np.save("in.npy", np.where(alpha[..., None], soft, np.nan))
    assert cli("restore", "in.png", "-o", "out.png", *QUICK)[0] == 0
    assert cli("restore", "in.npy", "-o", "out.npy", *QUICK)[0] == 0
    stored, floats = np.array(Image.open("out.png")) / 255, np.load("out.npy")
    assert np.array_equal(stored[..., 3], alpha) and np.isfinite(floats).all()
    before, *after = (psnr(image[alpha][:, :3], CLEAN[alpha]) for image in (soft, stored, floats))
    assert min(after) > before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "again"),
    [("none", 1), ("torn ledger", 2), ("number", 2), ("samples", 2), ("flag", 3), ("input", 3)],
)
def test_an_interrupted_run_goes_on_if_its_work_still_holds(cli, cut, solves, change, again):
    cut()
    tifffile.imwrite("in.tif", samples())
    solves["stop"] = 2
    assert cli("restore", "in.tif", "-o", "out.tif", *QUICK)[0] == 130
    assert np.array_equal(tifffile.imread("out.tif")[:, 130:], samples()[:, 130:])
    ledger, floats = Path(".out.tif.work/0.ledger"), Path(".out.tif.work/0.f32")
    if change == "torn ledger":
        ledger.write_bytes(ledger.read_bytes()[:-40])
    if change == "number":
        ledger.write_bytes(ledger.read_bytes().replace(b'"window": 1', b'"window": 2'))
    if change == "samples":
        floats.write_bytes(bytes(8) + floats.read_bytes()[8:])
    if change == "input":
        tifffile.imwrite("in.tif", samples()[::-1])
        os.utime("in.tif", (1e9, 1e9))
    flags, solves["done"] = [*QUICK, *(["--strength", 0.01] if change == "flag" else [])], 0
    assert cli("restore", "in.tif", "-o", "out.tif", *flags, "--skip-existing")[0] == 0
    assert solves["done"] == again and not Path(".out.tif.work").exists()
    assert cli("restore", "in.tif", "-o", "once.tif", *flags)[0] == 0
    assert np.array_equal(tifffile.imread("out.tif"), tifffile.imread("once.tif"))


def test_another_file_of_the_same_name_size_and_time_starts_afresh(cli, cut, solves):
    cut()
    for folder, stored in (("a", samples()), ("b", samples()[::-1])):
        os.mkdir(folder)
        tifffile.imwrite(f"{folder}/in.tif", stored)
        os.utime(f"{folder}/in.tif", (1e9, 1e9))
    solves["stop"] = 2
    assert cli("restore", "a/in.tif", "-o", "out.tif", *QUICK)[0] == 130
    assert cli("restore", "b/in.tif", "-o", "out.tif", *QUICK)[0] == 0 and solves["done"] == 5


def test_a_second_run_leaves_the_work_of_the_first_alone(cli, cut, monkeypatch):
    def paint(self, index, *arguments):
        real(self, index, *arguments)
        if index == 1 and not second:
            second.append(None)
            second[:] = cli("restore", "other.tif", "-o", "out.tif", *QUICK)

    cut()
    tifffile.imwrite("in.tif", samples())
    tifffile.imwrite("other.tif", samples()[::-1])
    assert cli("restore", "in.tif", "-o", "alone.tif", *QUICK)[0] == 0
    real, second = DiskCanvas.paint, []
    monkeypatch.setattr(DiskCanvas, "paint", paint)
    assert cli("restore", "in.tif", "-o", "out.tif", *QUICK)[0] == 0
    assert np.array_equal(tifffile.imread("out.tif"), tifffile.imread("alone.tif"))
    assert second[0] == 1 and "another run" in second[2]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_two_runs_killed_at_random_leave_one_whole_picture_or_the_old_file(cli, cut):
    def run(name):
        torch.set_num_threads(1)  # a fork does not inherit the pool's threads
        return cli("restore", f"{name}.tif", "-o", "out.tif", "--device", "cpu", *QUICK)[0]

    cut()
    whole, threads = [b"old"], torch.get_num_threads()
    for name, stored in (("a", samples()), ("b", samples()[::-1])):
        tifffile.imwrite(f"{name}.tif", stored)
        began = time.monotonic()
        assert run(name) == 0
        seconds = time.monotonic() - began
        whole.append(Path("out.tif").read_bytes())
    Path("out.tif").write_bytes(b"old")
    random, fork = np.random.default_rng(0), multiprocessing.get_context("fork")
    for _ in range(10):
        runs = [fork.Process(target=run, args=[name]) for name in random.permutation(["a", "b"])]
        for process in runs:
            process.start()
            time.sleep(random.random() * seconds / 2)
        for process in random.permutation(runs):
            process.join(random.random() * seconds)
            process.kill()
            process.join()
            assert Path("out.tif").read_bytes() in whole
    assert run("a") == 0 and Path("out.tif").read_bytes() == whole[1]
    torch.set_num_threads(threads)
    assert not list(Path().glob(".out*"))


def test_a_disk_that_fills_between_windows_is_named(cli, cut, solves, monkeypatch):
    def fsync(descriptor):
        if solves["done"] == 2:
            raise OSError(errno.ENOSPC, "No space left on device")

    cut()
    tifffile.imwrite("in.tif", samples())
    monkeypatch.setattr(os, "fsync", fsync)
    status, _, errors = cli("restore", "in.tif", "-o", "out.tif", *QUICK)
    assert status == 1 and "out.tif: its disk is full" in errors and "Errno" not in errors


@pytest.mark.parametrize(("stop", "status"), [(None, 0), (3, 130)])
def test_a_page_of_nan_costs_no_other_page(cli, cut, solves, stop, status):
    cut()
    pages = np.stack([CLEAN[..., 0], CLEAN[..., 1], np.nan * CLEAN[..., 0]]).astype("f4")
    tifffile.imwrite("in.tif", pages, photometric="minisblack")
    solves["stop"] = stop
    assert cli("restore", "in.tif", "-o", "out.tif", *QUICK)[0] == status
    after = tifffile.imread("out.tif")
    assert np.isnan(after[2]).all() and 0.01 < np.abs(after[0] - pages[0]).max() < 1


def test_a_full_disk_is_seen_before_any_work(cli, cut, solves, monkeypatch):
    cut()
    tifffile.imwrite("in.tif", samples())
    usage = shutil.disk_usage(".")._replace(free=100_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    status, _, errors = cli("restore", "in.tif", "-o", "out.tif", *QUICK)
    assert status == 1 and "disk" in errors and solves["done"] == 0 and os.listdir() == ["in.tif"]


@pytest.mark.parametrize("shape", [(3, 10_000, 10_000), (1, 64, 1024, 1024)])
def test_a_smaller_budget_gives_more_windows_until_none_will_do(monkeypatch, shape):
    monkeypatch.setattr("pnp.restoration.restorer.used_bytes", lambda device: 0)
    monkeypatch.setattr("pnp.blocks.planning.used_bytes", lambda device: 0)
    deep = len(shape) == 4

    def count(memory):
        return np.prod(planned(np.ones((5,) * (2 + deep)), shape, memory).windows.grid)

    assert 1 < count(2 * 10**9) < count(5 * 10**8)
    with pytest.raises(pnp.InputError, match="the least that works"):
        count(125 * 10**6)


def test_a_volume_is_whole_if_it_fits_and_is_otherwise_cut_on_every_axis(monkeypatch):
    monkeypatch.setattr("pnp.restoration.restorer.used_bytes", lambda device: 0)
    monkeypatch.setattr("pnp.blocks.planning.used_bytes", lambda device: 0)

    def plan(memory):
        return planned(np.ones((5, 7, 7)), (1, 200, 300, 300), memory)

    roomy, tight = plan(10**10), plan(5 * 10**8)
    assert roomy.windows is None and roomy.whole and min(tight.windows.grid) > 1
