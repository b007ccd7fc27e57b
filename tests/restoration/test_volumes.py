import json
from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
import tifffile
import torch
from numpy.testing import assert_allclose
from PIL import Image
from scipy import ndimage

import pnp
from pnp.estimation.blind import kernel_facts
from pnp.experiments.specimens import VOXEL, simulate
from pnp.experiments.volumes import best_richardson_lucy
from pnp.optics import Imaging, load_psf

CONFOCAL = "confocal:1.2,520"
BRIEF = {"gain": 1, "max_sweeps": 3}


@pytest.fixture(scope="module")
def threads():
    return simulate("filaments", 200, (8, 20, 20), CONFOCAL, seed=3)


def gaussian(stds, shape=(5, 7, 7)):
    axes = np.ogrid[tuple(slice(-(n // 2), n // 2 + 1) for n in shape)]
    taps = np.exp(-sum((axis / std) ** 2 for axis, std in zip(axes, stds, strict=True)) / 2)
    return taps / taps.sum()


def test_a_widefield_stack_beats_richardson_lucy_at_its_best():
    specimen = simulate("filaments", 100, (12, 28, 28), seed=5)
    result = pnp.restore(specimen.observed, kernel=specimen.psf)
    assert specimen.psnr(result.image) > best_richardson_lucy(specimen) + 0.5
    assert (result.report["prior"], result.report["noise_model"]) == ("roughness", "poisson")
    assert result.stop_reason == "converged" and not result.report["warnings"]
    assert result.image.min() >= 0
    assert (np.diff([record["objective"] for record in result.history]) <= 0).all()


def test_the_cameras_gain_and_offset_change_only_the_units(threads):
    flags = {"kernel": threads.psf, "max_sweeps": 8}
    plain = pnp.restore(threads.observed, gain=1, offset=0, **flags).image
    counts = pnp.restore(7 * threads.observed + 500, gain=7, offset=500, **flags).image
    assert_allclose((counts - 500) / 7, plain, atol=0.02 * plain.max())


def test_each_time_point_and_channel_is_restored_with_its_own_psf(cli, threads):
    psfs = np.array([gaussian((1, 1.5, 1.5)), gaussian((0.6, 0.7, 0.7))], "f4")
    first = threads.observed[:5, :12, :12]
    stack = np.array([[first, first[::-1]], [2 * first, first.swapaxes(1, 2)]]).swapaxes(1, 2)
    calibration = {"unit": "um", "spacing": 0.25}
    for name, array, axes in (("in.tif", stack, "TZCYX"), ("psf.tif", psfs.swapaxes(0, 1), "ZCYX")):
        metadata = {"axes": axes, **calibration}
        tifffile.imwrite(name, array, imagej=True, resolution=(10, 10), metadata=metadata)
    flags = ["--kernel", "psf.tif", "--gain", 1, "--max-sweeps", 3, "--report", "r.json"]
    status, _, errors = cli("restore", "in.tif", "-o", "out.tif", *flags, "--plot", "plot.png")
    assert status == 0, errors
    with tifffile.TiffFile("out.tif") as file, open("r.json") as report:
        assert file.series[0].axes == "TZCYX" and file.imagej_metadata["spacing"] == 0.25
        result, pages = file.asarray(), json.load(report)["pages"]
    assert len(pages) == 4 and Image.open("plot.png").width > 500
    for t, c in ((0, 0), (1, 1)):
        alone = pnp.restore(stack[t, :, c], kernel=psfs[c], voxel="100,250", **BRIEF).image
        assert_allclose(result[t, :, c], alone, rtol=0.01, atol=0.5)
    moved = np.moveaxis(stack, 2, -1)
    array = pnp.restore(moved, kernel=psfs, axes="TZYXC", voxel=(100, 250), **BRIEF).image
    assert_allclose(np.moveaxis(array, -1, 2), result, rtol=0.01, atol=0.5)


def test_the_optics_give_the_psf_and_bare_pages_are_planes(cli, threads):
    tifffile.imwrite("in.tif", threads.observed, photometric="minisblack")
    words = ["restore", "in.tif", "-o", "out.tif", "--kernel", CONFOCAL, "--max-sweeps", 3]
    assert "--voxel" in cli(*words)[2]
    assert "--axes" in cli(*words, "--axes", "TZYX")[2]
    assert cli(*words, "--voxel", "100,250", "--index", 1.333, "--gain", 1)[0] == 0
    tensor = torch.from_numpy(threads.observed)[None, None]
    psf = load_psf(CONFOCAL, Imaging((8, 20, 20), voxel=VOXEL, index=1.333)).taps[0]
    expected = pnp.restore(tensor, kernel=psf, **BRIEF).image
    assert_allclose(tifffile.imread("out.tif"), expected[0, 0], rtol=0.01, atol=0.5)


def test_blocks_match_the_whole_solve():
    specimen = simulate("filaments", 100, (16, 24, 12), CONFOCAL, seed=1)
    whole = pnp.restore(specimen.observed, kernel=specimen.psf, gain=1).image
    scores = []
    for blocks, halo in (("2x1x1", 0), ("2x2x1", 6)):
        cut = pnp.restore(specimen.observed, kernel=specimen.psf, gain=1, blocks=blocks, halo=halo)
        scores.append(abs(specimen.psnr(cut.image) - specimen.psnr(whole)))
    assert cut.report["grid"] == [2, 2, 1] and scores[1] < 0.05 < scores[0]


def test_the_learned_prior_takes_a_volume_and_the_flat_ones_refuse(threads):
    truth, psf = threads.truth[2:5, :16, :16], gaussian((0.7, 1.3, 1.3), (3, 7, 7))
    observed = pnp.degrade(truth, kernel=psf, axes="ZYX", gain=0.2)
    flags = {"kernel": psf, "axes": "ZYX", "gain": 0.2, "max_sweeps": 3}
    image = pnp.restore(observed, prior="gs", **flags).image
    assert np.linalg.norm(image - truth) < np.linalg.norm(observed - truth)
    for refused, message in (({"prior": "tv"}, "roughness or gs"), ({"scale": 2}, "--scale")):
        with pytest.raises(pnp.InputError, match=message):
            pnp.restore(observed, **flags, **refused)


def test_degrade_blurs_a_volume(threads):
    psf = gaussian((1, 1.5, 1))
    expected = scipy.signal.fftconvolve(threads.truth, psf, "valid")
    assert_allclose(pnp.degrade(threads.truth, kernel=psf)[2:-2, 3:-3, 3:-3], expected, rtol=1e-3)


def test_each_colour_is_deblurred_with_its_own_kernel(photo):
    clean = photo(32)
    kernels = np.array([gaussian((1, std, std), (1, 9, 9))[0] for std in (1.8, 1.1, 0.4)])
    flags = {"noise": 0.005, "prior": "tv", "max_sweeps": 15}
    observed = pnp.degrade(clean, kernel=kernels, noise=0.005)
    own, mean = (pnp.restore(observed, kernel=k, **flags).image for k in (kernels, kernels.mean(0)))
    assert (own - clean).norm() < 0.7 * min((mean - clean).norm(), (observed - clean).norm())


def test_a_beads_image_serves_as_well_as_the_true_kernel(photo):
    clean, kernel = photo(32, channels=1), gaussian((1, 1.3, 1.3), (1, 25, 25))[0]
    bead = np.random.default_rng(0).poisson(300 + 4e4 * np.roll(kernel, (2, -3), (0, 1)))
    flags = {"noise": 0.01, "prior": "tv", "max_sweeps": 15}
    observed = pnp.degrade(clean, kernel=kernel, noise=0.01)
    true, measured = (pnp.restore(observed, kernel=k, **flags).image for k in (kernel, bead))
    assert (measured - clean).norm() < 1.1 * (true - clean).norm()


@pytest.mark.parametrize("kernel", [CONFOCAL, f"{CONFOCAL}+confocal:1.2,650"])
@pytest.mark.parametrize("name", ["psf.tif", "psf.npy"])
def test_the_psf_of_a_hyperstack_is_saved_and_read_back(cli, threads, kernel, name):
    stack = np.array([[threads.observed[:4, :8, :8]] * 2] * 2).swapaxes(1, 2)
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": "TZCYX"})
    words = ["restore", "in.tif", "--max-sweeps", 2, "--voxel", "100,250", "--strength", 0.1]
    assert cli(*words, "-o", "a.tif", "--kernel", kernel, "--save-kernel", name)[0] == 0
    assert cli(*words, "-o", "b.tif", "--kernel", name)[0] == 0
    assert_allclose(tifffile.imread("a.tif"), tifffile.imread("b.tif"), rtol=1e-3)


def test_the_planes_of_a_stack_share_the_kernel_of_the_best_focused(photo, monkeypatch):
    scene, asked = photo(32, channels=1)[0, 0].numpy(), []
    stack = np.array([ndimage.gaussian_filter(scene, std) for std in (3, 1, 2)])
    stack[0, :, :6] = np.nan  # whose rim is no edge

    def found(observation, optics, stated):
        asked.append(observation.data[0, 0].numpy())
        kernel = pnp.Kernel(gaussian((1, 1, 1), (1, 7, 7))[None], 0.1)
        return replace(optics, psf=kernel, unknown=False), kernel_facts(kernel, "free")

    monkeypatch.setattr("pnp.restoration.kernel_search.find_kernel", found)
    result = pnp.restore(stack, axes="ZYX", kernel="auto", prior="tv", max_sweeps=1)
    assert_allclose(asked, stack[1:2])
    assert [page["task"] for page in result.report["pages"]] == ["deblur"] * 3
    assert len(result.kernel) == 3 and (result.kernel == result.kernel[0]).all()


def test_dark_bodies_on_a_bright_field_gain_as_their_negative_does():
    random, psf = np.random.default_rng(0), gaussian((1.2, 1.3, 1.3))
    field = ndimage.gaussian_filter(random.normal(size=(12, 30, 30)), 1.6)
    bodies = ndimage.gaussian_filter(1.0 * (field > 1.3 * field.std()), 0.6)
    stack = random.poisson(2000 - 1200 * scipy.signal.convolve(bodies, psf, "valid")).astype("f4")
    clean, flags = (
        2000 - 1200 * bodies[2:-2, 3:-3, 3:-3],
        {"kernel": psf, "gain": 1, "max_sweeps": 60},
    )
    dark, bright = (pnp.restore(x, **flags).image for x in (stack, 4000 - stack))
    assert np.std(dark - clean) < min(
        1.1 * np.std(4000 - bright - clean), 0.7 * np.std(stack - clean)
    )
    bounded = pnp.restore(stack, kernel=psf, bounds=(1500, None), max_sweeps=8).image
    assert bounded.min() == pytest.approx(1500, abs=1)


@pytest.mark.parametrize(("shape", "wide"), [((6, 40, 48), False), ((3, 16, 16), True)])
def test_a_small_stack_is_restored_with_a_psf_that_reaches_across_it(shape, wide):
    point = np.zeros(shape)
    point[tuple(side // 2 for side in shape)] = 1e5
    kernel = gaussian((1, 1.5, 1.5), (3, 81, 81)) + 1e-6 if wide else "widefield:1.4,520"
    taps = load_psf(kernel, Imaging(shape, voxel=(200, 65, 65), as_is=True))[0]
    stack = np.random.default_rng(0).poisson(50 + scipy.signal.fftconvolve(point, taps, "same"))
    flags = {"kernel": kernel, "kernel_as_is": True, "voxel": (65, 200), "gain": 1}
    result = pnp.restore(stack, axes="ZYX", max_sweeps=8, **flags).image
    assert result.argmax() == point.argmax() and result.max() > 1.5 * stack.max()


@pytest.mark.slow
def test_dim_threads_beat_richardson_lucy_at_its_best_by_a_decibel():
    dim = simulate("filaments", 40, (20, 56, 56), seed=5)
    result = pnp.restore(dim.observed, kernel=dim.psf, voxel=VOXEL[1::-1], axes="ZYX", gain=1)
    assert dim.psnr(result.image) > best_richardson_lucy(dim) + 1
