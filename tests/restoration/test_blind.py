import json
from types import SimpleNamespace

import numpy as np
import pytest
import skimage.draw
import tifffile
from PIL import Image

import pnp
from pnp.errors import InputError
from pnp.io.kernels.writer import write_kernel
from pnp.optics import Imaging, load_grid, load_kernel, load_psf
from pnp.restoration.kernels import save_kernel


def discs(side=96):
    random, image = np.random.default_rng(0), np.full((side, side), 0.5, np.float32)
    for *centre, radius, grey in random.uniform((0, 0, 4, 0.1), (side, side, 14, 0.9), (80, 4)):
        image[skimage.draw.disk(centre, radius, shape=image.shape)] = grey
    return image


CLEAN = discs()
CHEAP = {"prior": "tv", "max_sweeps": 15}
QUICK = {"prior": "tv", "max_sweeps": 2}
FLAGS = ("--prior", "tv", "--max-sweeps", "3")


def psnr(image):
    return -10 * np.log10(np.mean((image - CLEAN)[8:-8, 8:-8] ** 2))


def two_kernels():
    cells = np.zeros((1, 2, 7, 7))
    cells[0, 0, 3], cells[0, 1, :, 3] = 1, 1
    return cells


@pytest.fixture(scope="module")
def shaken():
    return pnp.degrade(CLEAN, kernel="motion:7,30", noise=0.004)


def test_auto_sharpens_and_its_kernel_gives_the_same_result(shaken):
    result = pnp.restore(shaken, kernel="auto", **CHEAP)
    assert psnr(result.image) > psnr(shaken) + 3 and not result.report["warnings"]
    again = pnp.restore(shaken, kernel=result.kernel, **CHEAP)
    np.testing.assert_array_equal(again.image, result.image)


def test_refining_mends_a_wrong_angle(shaken):
    given, refined = (
        pnp.restore(shaken, kernel="motion:7,55", refine_kernel=refine, **CHEAP).image
        for refine in (False, True)
    )
    assert psnr(refined) > psnr(given) + 3


def test_a_sharp_picture_is_enlarged_as_without_a_kernel():
    plain, blind = (
        pnp.restore(CLEAN[:56, :56], scale=2, kernel=kernel, prior="tv", max_sweeps=2, noise=0.01)
        for kernel in (None, "auto")
    )
    np.testing.assert_allclose(blind.image, plain.image, atol=1e-3)


def test_a_grid_of_kernels_undoes_a_varying_blur():
    grid = {"kernel": two_kernels(), "kernel_grid": "1x2"}
    blurred = pnp.degrade(CLEAN, noise=0.004, **grid)
    one = pnp.restore(blurred, kernel=two_kernels().sum((0, 1)), noise=0.004, **CHEAP)
    assert psnr(pnp.restore(blurred, noise=0.004, **grid, **CHEAP).image) > psnr(one.image) + 3


def test_a_doubt_is_a_warning():
    warnings = pnp.restore(CLEAN[:24, :24], kernel="auto", **CHEAP).report["warnings"]
    assert any("too small to show its blur" in warning for warning in warnings)


def test_the_command_saves_a_kernel_that_reads_back(cli, shaken):
    Image.fromarray((shaken.clip(0, 1) * 255).round().astype(np.uint8)).save("in.png")
    extras = "--save-kernel", "k.csv", "--report", "r.json", "--plot", "p.png"
    status, _, errors = cli("restore", "in.png", "-o", "a.png", "--kernel", "auto", *FLAGS, *extras)
    assert status == 0 and "note: kernel: estimated" in errors
    assert cli("restore", "in.png", "-o", "b.png", "--kernel", "k.csv", *FLAGS)[0] == 0
    np.testing.assert_array_equal(Image.open("a.png"), Image.open("b.png"))
    with open("r.json") as file:
        np.testing.assert_allclose(json.load(file)["kernel"], load_kernel("k.csv"), atol=1e-7)
    for target in ("in.png", "k.csv", "c.png", "k.jpg"):
        arguments = "-o", "c.png", "--kernel", "k.csv", "--save-kernel", target
        assert cli("restore", "in.png", *arguments)[0] == 2


@pytest.mark.parametrize("suffix", [".npy", ".tif", ".csv", ".png"])
def test_each_format_keeps_a_kernel(tmp_path, suffix):
    kernel = load_kernel("motion:6,20")[1:]
    for error in (0, 0.125):
        write_kernel(path := tmp_path / f"k{suffix}", kernel, relative_error=error)
        np.testing.assert_allclose(load_kernel(path), kernel / kernel.sum(), atol=3e-6)
        assert load_psf(path, Imaging()).relative_error == error


def test_pages_are_cells_row_by_row(tmp_path):
    pages = np.random.default_rng(0).random((6, 5, 7))
    tifffile.imwrite(path := tmp_path / "k.tif", pages, photometric="minisblack")
    cells = load_grid(path, (2, 3))
    np.testing.assert_allclose(cells[1, 0], pages[3] / pages[3].sum())
    write_kernel(path, cells)
    np.testing.assert_allclose(load_grid(path, (2, 3)), cells)


@pytest.mark.parametrize(
    "options",
    [
        {"refine_kernel": True},
        {"kernel": "disk:2", "kernel_size": 9},
        {"kernel": "disk:2", "kernel_grid": "2x2"},
        {"kernel": "auto", "kernel_grid": "4"},
        {"kernel": "auto", "kernel_grid": "2x2", "scale": 2},
        {"kernel": "auto", "kernel_grid": "2x2", "save_kernel": "k.png"},
    ],
)
def test_flags_that_do_not_go_together_are_refused(options):
    with pytest.raises(InputError, match="kernel"):
        pnp.restore(CLEAN, **options)


def test_the_benchmark_gives_the_ratio_of_its_times(cli):
    assert cli("benchmark", "--blind", "--sizes", 32, "-o", "out")[0] == 0
    with open("out/blind.json") as file:
        (race,) = json.load(file)["races"]
    ratio = race["estimate s"] / race["restoration s"]
    assert race["side"] == 32 and race["estimate / restoration"] == pytest.approx(ratio)


def test_each_pages_saved_kernel_is_its_own(tmp_path):
    kernels = [np.ones((side, side)) / side**2 for side in (3, 7)]
    report = {"pages": [{"kernel": kernel.tolist()} for kernel in kernels]}
    save_kernel(tmp_path / "k.npy", report, SimpleNamespace(channels=[None, None]))
    for number, kernel in enumerate(kernels, 1):
        assert np.array_equal(np.load(tmp_path / f"k-{number}.npy"), kernel)


@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_zeros_round_a_kernel_change_nothing(shaken, boundary):
    kernel = load_kernel("motion:7,30")
    plain, *padded = (
        pnp.restore(shaken, kernel=np.pad(kernel, ring), boundary=boundary, **QUICK).image
        for ring in (0, 20, ((3, 3), (5, 5)), ((4, 4), (5, 5)))
    )
    assert all(np.array_equal(image, plain) for image in padded)


def test_a_kernel_that_is_said_to_be_inexact_is_trusted_less(shaken):
    kernel = load_kernel("motion:7,30")
    exact, inexact = (
        pnp.restore(shaken, kernel=pnp.Kernel(kernel, error), **QUICK).report for error in (0, 0.2)
    )
    assert exact["kernel_error"] == 0 < inexact["kernel_error"]
