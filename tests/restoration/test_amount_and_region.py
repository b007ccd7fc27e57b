"""`--amount`, `--region`, and what is said and shown of a change."""

import json

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import pnp
from pnp.io.images import Picture, write_image
from pnp.io.images.levels import UNIT
from pnp.io.images.picture import Metadata
from pnp.restoration.comparison import most_changed
from pnp.solving.quality import psnr

TASKS = {
    "denoise": {"noise": 0.05},
    "deblur": {"kernel": "gaussian:1.2", "noise": 0.02},
    "enlarge": {"scale": 2, "noise": 0.02},
    "inpaint": {"mask": np.eye(32, dtype=bool), "noise": 0.03},
}


def pixels(image):
    return image[0].permute(1, 2, 0).mul(255).round().byte().numpy()


@pytest.mark.slow
@pytest.mark.parametrize("task", TASKS)
def test_the_amount_runs_from_the_input_to_beyond_the_default(photo, task):
    model = TASKS[task]
    observed = pnp.degrade(photo(32), **model)
    none, half, one, two = (pnp.restore(observed, amount=a, **model).image for a in (0, 0.5, 1, 2))
    if task == "enlarge":
        plain = torch.nn.functional.interpolate(observed, scale_factor=2, mode="bicubic")
        assert psnr(none, plain) > 40
    else:
        assert torch.equal(none, observed)
    assert torch.equal(one, pnp.restore(observed, **model).image)
    torch.testing.assert_close(half, (none + one) / 2)
    known = ~torch.from_numpy(model.get("mask", np.zeros((32, 32), bool)))
    usual, double, between = (x[..., known].norm() for x in (one - none, two - none, two - one))
    assert double > usual and between > 0.2 * usual
    assert (two.diff().norm() > one.diff().norm()) == (task in ("deblur", "enlarge"))


@pytest.mark.slow
@pytest.mark.parametrize("task", TASKS)
def test_a_region_is_that_part_of_the_whole_result_and_is_scored_alone(photo, task):
    model, scale = TASKS[task], TASKS[task].get("scale", 1)
    clean = photo(16 * scale, 144 * scale, channels=1)
    if task == "inpaint":
        model = model | {"mask": np.tile(np.eye(16, dtype=bool), 9)}
    observed, area = (
        pnp.degrade(clean, **model),
        np.s_[..., 2 * scale : 14 * scale, 5 * scale : 25 * scale],
    )
    whole = pnp.restore(observed, **model).image
    part = pnp.restore(observed, region=(5, 2, 20, 12), reference=clean, **model)
    assert part.image.shape == whole[area].shape and psnr(part.image, whole[area]) > 48
    assert part.report["psnr"] == pytest.approx(psnr(part.image, clean[area]))


def test_a_regions_file_has_its_own_alpha_and_the_mask_is_saved_whole(cli, photo):
    alpha = np.random.default_rng(0).integers(1, 256, (24, 32), np.uint8)
    Image.fromarray(np.dstack([colours := pixels(photo(24, 32)), alpha])).save("in.png")
    Image.fromarray(mask := 255 * np.eye(24, 32, dtype=np.uint8)).save("mask.png")
    flags = "--region 9,3,12,8 --amount 0 --mask mask.png --save-mask used.png --plot plot.png"
    status, _, errors = cli("restore", "in.png", "-o", "out.png", *flags.split())
    assert status == 0, errors
    written = np.array(Image.open("out.png"))
    np.testing.assert_array_equal(written, np.dstack([colours, alpha])[3:11, 9:21])
    np.testing.assert_array_equal(Image.open("used.png"), mask)
    status, _, errors = cli("restore", "in.png", "-o", "out.png", "--region", "30,0,3,3")
    assert status == 2 and "runs past" in errors


@pytest.mark.parametrize("scale", [1, 2])
def test_a_region_of_a_fits_file_keeps_its_place_on_the_sky(cli, photo, scale):
    fits, wcs = pytest.importorskip("astropy.io.fits"), pytest.importorskip("astropy.wcs")
    keys = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRPIX1": 7.0, "CRPIX2": 11.0}
    keys |= {"CRVAL1": 80.0, "CRVAL2": 20.0, "CDELT1": -0.01, "CDELT2": 0.01}
    fits.writeto("in.fits", photo(24, channels=1)[0, 0].numpy(), fits.Header(keys))
    flags = "--region", "9,3,12,8", "--scale", scale, "--max-sweeps", 1
    assert cli("restore", "in.fits", "-o", "out.fits", *flags)[0] == 0
    before, after = (wcs.WCS(fits.getheader(name)) for name in ("in.fits", "out.fits"))
    assert fits.getdata("out.fits").shape == (8 * scale, 12 * scale)
    np.testing.assert_allclose(
        after.pixel_to_world_values([-0.5, 12 * scale - 0.5], [-0.5, 8 * scale - 0.5]),
        before.pixel_to_world_values([8.5, 20.5], [2.5, 10.5]),
    )


def test_a_region_of_a_stack_has_every_plane_and_imagejs_origin(cli):
    stack = np.random.default_rng(0).poisson(50, (6, 16, 20)).astype(np.uint16)
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": "ZYX", "xorigin": 10})
    np.save("psf.npy", np.ones((3, 5, 5)))
    flags = "--kernel psf.npy --region 4,2,8,6 --amount 0 --max-sweeps 1"
    assert cli("restore", "in.tif", "-o", "out.tif", *flags.split())[0] == 0
    with tifffile.TiffFile("out.tif") as file:
        np.testing.assert_array_equal(file.asarray(), stack[:, 2:8, 4:12])
        assert file.imagej_metadata["xorigin"] == 6


def test_a_dark_region_of_a_raw_file_is_as_bright_as_in_the_whole(tmp_path):
    light = np.linspace(0.01, 0.2, 32, dtype=np.float32) * np.ones((3, 16, 1), np.float32)
    raw = Picture(light.transpose(1, 2, 0)[None], None, UNIT, metadata=Metadata(format="RAW"))
    write_image(tmp_path / "whole.png", [light], raw, depth="8")
    write_image(tmp_path / "part.png", [light[:, :8, :4]], raw, depth="8", region=(0, 0, 4, 8))
    whole, part = (np.array(Image.open(tmp_path / name)) for name in ("whole.png", "part.png"))
    assert whole.max() > 200
    np.testing.assert_array_equal(part, whole[:8, :4])


def test_a_format_need_only_hold_the_region(cli):
    Image.fromarray(np.random.default_rng(0).integers(0, 255, (8, 16400), np.uint8)).save("in.png")
    flags = "--region 0,0,8,8 --noise 0.05 --boundary open --prior tv --max-sweeps 1"
    assert cli("restore", "in.png", "-o", "out.webp", *flags.split())[0] == 0
    assert Image.open("out.webp").size == (8, 8)


@pytest.mark.parametrize(("noise", "changed"), [(0.0002, False), (0.05, True)])
def test_a_run_that_changed_nothing_says_so(cli, photo, tmp_path, noise, changed):
    (tmp_path / "in").mkdir()
    Image.fromarray(pixels(photo(24))).save("in/a.png")
    status, _, errors = cli("restore", "in", "-o", "out", "--noise", noise, "--report", "r.json")
    assert status == 0 and ("nothing visible has changed" in errors) is not changed
    assert ("; unchanged" in errors) is not changed
    assert json.loads((tmp_path / "r.json").read_text())["images"][0]["changed"] is changed


@pytest.mark.parametrize("scale", [1, 2])
def test_the_detail_is_where_most_has_changed_and_not_where_most_is(scale):
    before = torch.zeros(1, 64, 64)
    before[:, :16, :16] = torch.rand(16, 16, generator=torch.Generator().manual_seed(0))
    after = torch.nn.functional.interpolate(before[None], scale_factor=scale, mode="bicubic")[0]
    after[:, 40 * scale : 56 * scale, 24 * scale : 40 * scale] += 0.01
    assert most_changed(before, after, 16) == (40, 24)
