"""Neighbours in time and z help to denoise a page."""

import numpy as np
import pytest
import skimage.data
import tifffile
import torch
from scipy import ndimage

import pnp
from pnp.estimation.drift import find_drift, moved
from pnp.execution.spool import Spool
from pnp.restoration.axes import lay_out
from pnp.restoration.options import Options

NOISE = 0.08
SCENE = skimage.data.camera()[100:292:3, 180:372:3] / 255


def noisy(clean):
    return (clean + np.random.default_rng(0).normal(0, NOISE, np.shape(clean))).astype("f4")


def gain(clean, film, page=2, **flags):
    """Over the page alone, in dB."""
    alone = pnp.restore(film[page], noise=NOISE).image
    together = pnp.restore(film, noise=NOISE, **{"axes": "TYX"} | flags).image[page]
    return 10 * np.log10(np.mean((alone - clean) ** 2) / np.mean((together - clean) ** 2))


def test_a_drift_is_found_and_undone_to_a_fraction_of_a_pixel():
    scene = ndimage.gaussian_filter(SCENE, 0.8)
    page, other = (
        torch.from_numpy(ndimage.shift(scene, shift)[None, None, 8:-8, 8:-8])
        for shift in ((0, 0), (-2.4, 5.3))
    )
    drift = find_drift(page, other)
    assert drift == pytest.approx((2.4, -5.3), abs=0.2)
    back, known = moved(other, torch.ones(48, 48), drift)
    assert known.sum() == 46 * 43 and ((back - page) * known).std() < 0.01


def test_a_film_that_drifts_and_bleaches_gains_from_its_neighbours():
    clean = [0.95**t * SCENE[8:56, 2 * t : 48 + 2 * t] for t in range(5)]
    film = noisy(clean)
    film[0], film[3, :10] = np.nan, np.nan
    assert gain(clean[2], film) > 1.5
    assert gain(clean[2], film, frames=1) == pytest.approx(0, abs=0.01)


def test_other_scenes_and_copies_of_the_page_do_no_harm():
    clean = [np.rot90(SCENE[:48, :48], turns) for turns in range(4)]
    assert gain(clean[2], noisy(clean)) > -0.3
    assert gain(clean[2], np.stack([noisy(clean[2])] * 4)) > -0.1


def test_a_flash_keeps_its_height_and_leaves_no_ghost():
    cell = np.hypot(*(np.mgrid[:48, :48] - 24)) < 6
    core = ndimage.binary_erosion(cell)
    film = noisy([0.2 + 0.3 * SCENE[:48, :48] + 0.25 * cell * (t == 3) for t in range(7)])
    result = pnp.restore(film, axes="TYX", noise=NOISE).image - 0.2 - 0.3 * SCENE[:48, :48]
    heights = result[:, core].mean(1) / 0.25
    assert heights == pytest.approx([0, 0, 0, 1, 0, 0, 0], abs=0.1)


def test_a_clean_film_stays_as_it_is():
    film = np.stack([ndimage.rotate(SCENE, 2 * t, reshape=False)[8:56, 8:56] for t in range(3)])
    together, alone = (pnp.restore(film, axes="TYX", frames=n).image for n in (None, 1))
    assert np.std(together - film) < np.std(alone - film) + 0.002


def test_neighbours_share_their_channel_and_unnamed_pages_have_none_unasked():
    axes = (("T", 4), ("Z", 3), ("C", 2))
    layout = lay_out((24, 1, 8, 8), Options(frames=5), axes)
    assert [np.unravel_index(index, (4, 3, 2)) for index in layout.neighbours(7)] == [
        (0, 0, 1),
        (2, 0, 1),
        (1, 1, 1),
        (3, 0, 1),
    ]
    assert lay_out((4, 1, 8, 8), Options()).neighbours(1) == []
    assert lay_out((4, 1, 8, 8), Options(frames=3)).neighbours(1) == [0, 2]
    assert lay_out((24, 1, 8, 8), Options(kernel="box:3"), axes).neighbours(7) == []
    with pytest.raises(pnp.InputError, match="frames"):
        Options(frames=3, kernel="box:3")


def test_a_file_names_its_axis_and_a_region_has_the_same_neighbours(cli):
    clean = SCENE[:48, :48]
    tifffile.imwrite("in.tif", noisy([clean] * 4), imagej=True, metadata={"axes": "ZYX"})
    errors = []
    for flags in (["--frames", 1], []):
        words = ["in.tif", "-o", "out.tif", "--noise", NOISE, "--region", "4,4,16,16", *flags]
        assert cli("restore", *words)[0] == 0
        errors.append(np.std(tifffile.imread("out.tif") - clean[4:20, 4:20]))
    assert errors[1] < 0.85 * errors[0]


def test_a_long_film_waits_on_disk_and_comes_out_the_same(cli, monkeypatch):
    tifffile.imwrite("in.tif", noisy([SCENE[:16, :16]] * 3), imagej=True, metadata={"axes": "TYX"})
    assert cli("restore", "in.tif", "-o", "short.tif", "--noise", NOISE)[0] == 0
    kept, keep = [], Spool.keep
    monkeypatch.setattr("pnp.restoration.files._LONG", 0)
    monkeypatch.setattr(Spool, "keep", lambda *given: kept.append(1) or keep(*given))
    assert cli("restore", "in.tif", "-o", "long.tif", "--noise", NOISE)[0] == 0
    assert len(kept) == 3
    np.testing.assert_array_equal(tifffile.imread("long.tif"), tifffile.imread("short.tif"))


def test_dim_points_that_blink_keep_most_of_their_light():
    points = np.zeros((5, 64, 64))
    for page, (row, column) in enumerate([(4, 4), (12, 4), (4, 12), (12, 12), (8, 8)]):
        points[page, row::16, column::16] = 2.5
    light = ndimage.gaussian_filter(points, 1.3, axes=(1, 2))
    result = pnp.restore(noisy(0.2 + light), axes="TYX", noise=NOISE).image - 0.2
    near = ndimage.maximum_filter(points, (1, 7, 7)) > 0
    assert result[near].sum() > 0.75 * light[near].sum()


def test_a_mark_for_no_data_in_one_frame_reaches_no_other():
    film = noisy([SCENE[:32, :32]] * 3)
    whole = pnp.restore(film, axes="TYX", noise=NOISE).image
    film[1, 9, 9] = -1e30
    assert np.std(pnp.restore(film, axes="TYX", noise=NOISE).image - whole) < 0.1 * NOISE


def test_the_colours_of_a_film_stay_together_as_in_the_command(cli, photo):
    clean = np.stack([photo(24, left=170 + t)[0].permute(1, 2, 0) for t in range(2)])
    film = np.float32(clean + np.random.default_rng(0).normal(0, 0.05, clean.shape))
    tifffile.imwrite("in.tif", film, photometric="rgb")
    assert cli("restore", "in.tif", "-o", "out.tif", "--axes", "TYXC", "--noise", 0.05)[0] == 0
    result = pnp.restore(film, axes="TYXC", noise=0.05, reference=clean).image
    assert result == pytest.approx(tifffile.imread("out.tif"), abs=1e-4)
