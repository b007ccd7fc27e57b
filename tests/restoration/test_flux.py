"""Points of light keep their flux, whatever the prior makes of them."""

import numpy as np
import pytest
import skimage.data
from scipy import ndimage

import pnp


def spots(peak, std, side=96):
    points = np.zeros((side, side))
    points[6::12, 6::12] = 1
    light = ndimage.gaussian_filter(points, std)
    return peak * light / light.max(), ndimage.maximum_filter(points, 7) > 0


@pytest.mark.parametrize(("kernel", "peak"), [(None, 25), ("gaussian:0.8", 25), (None, -25)])
def test_dim_spots_keep_their_flux_and_lose_their_noise(kernel, peak):
    light, apertures = spots(peak, 1.2)
    frame = np.random.default_rng(3).poisson(100 + light).astype("u2")
    result = pnp.restore(frame, kernel=kernel, noise=10 / 1023, depth="float")
    assert result.report["prior"] == "gs"
    kept = (result.image - 100)[apertures].sum() / (frame - 100.0)[apertures].sum()
    assert kept == pytest.approx(1, abs=0.1)
    assert np.std(result.image - light) < 0.42 * np.std(frame - light)


def test_a_scene_without_points_is_as_the_prior_leaves_it():
    clean = skimage.data.camera()[60:252:2, 160:352:2] / 255
    noisy = clean + np.random.default_rng(0).normal(0, 0.08, clean.shape)
    ours, priors = (pnp.restore(noisy, noise=0.08, prior=name).image for name in (None, "gs"))
    assert np.std(ours - clean) < 1.02 * np.std(priors - clean)


def test_total_variation_lets_gathered_light_pass_the_files_white():
    frame = np.round(500 + spots(50000, 1.5, 24)[0]).astype("u2")
    flags = {"kernel": "gaussian:1.5", "noise": 0.002, "max_sweeps": 30}
    result = pnp.restore(frame, prior="tv", **flags).image
    assert result.max() > 80000 and result.sum() == pytest.approx(frame.sum(), rel=0.03)


def test_a_frame_of_a_few_photons_comes_out_smooth():
    random = np.random.default_rng(7)
    cells = ndimage.gaussian_filter(random.normal(size=(96, 96)), 3)
    clean = 3 + np.tanh(cells / cells.std())
    frame = random.gamma(4 * random.poisson(clean) + 1e-9, 1 / 4)  # a photomultiplier's gain varies
    frame = ndimage.convolve1d(frame, [0.85, 0.15])
    result = pnp.restore(frame, gain=1).image
    assert np.std(result - clean) < 1.2 * np.std(ndimage.gaussian_filter(frame, 2) - clean)
    assert np.std(result - ndimage.gaussian_filter(result, 1)) < 0.08
