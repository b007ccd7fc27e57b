import logging

import numpy as np
import pytest
import scipy.optimize
import skimage.data
import torch
from scipy import ndimage

import pnp
from pnp.estimation.sky import is_star_field
from pnp.experiments.specimens import star_field
from pnp.operators import Blur
from pnp.operators.differences import Differences
from pnp.solvers import solve
from pnp.solvers.roots import RootQuasiNewton
from pnp.terms import Bounds, LeastSquares, Problem
from pnp.terms.roughness import Roughness


def test_stars_keep_their_flux_and_get_no_dark_rings(caplog):
    caplog.set_level(logging.INFO, "pnp")
    peaks = np.r_[np.full(18, 10.0), np.geomspace(30, 3000, 7)]
    field = star_field(peaks, seed=2)
    result = pnp.restore(field.observed, kernel=field.kernel)
    kept = field.photometry(result.image) / field.fluxes
    assert abs(kept[:18].mean() - 1) < 0.05 and abs(kept[19:] - 1).max() < 0.04
    assert ((result.image - field.sky) / np.sqrt(field.sky)).min() > -4
    assert result.image.max() > 2 * field.observed.max()
    assert 'prior="roughness"' in caplog.text and not result.report["warnings"]
    assert (
        pnp.restore(field.observed, kernel=field.kernel, prior="tv", max_sweeps=0).report["prior"]
        == "tv"
    )


def test_only_points_on_a_plain_sky_are_stars():
    random, lines = np.random.default_rng(0), np.zeros((128, 128))
    lines[20::30, 10:110] = 1
    others = [lines, np.ones((64, 64)), skimage.data.page() / 255, 1 - skimage.data.text() / 255]
    others += [
        picture()[::2, ::2] / 255
        for picture in (skimage.data.camera, skimage.data.moon, skimage.data.coins)
    ]
    for image in others:
        seen = ndimage.gaussian_filter(image, 1.5) + random.normal(0, 0.01, image.shape)
        assert not is_star_field(torch.from_numpy(seen)[None], 6)
    wall = random.normal(0.2, 0.005, (1, 128, 128))
    wall[:, 9::25, 9::25] = 1  # hot pixels
    assert not is_star_field(torch.from_numpy(wall), 6)
    stars = torch.from_numpy(star_field(np.geomspace(5, 500, 16), sky=20).observed)
    stars[:9] = torch.nan
    assert is_star_field(stars[None], 6)


@pytest.mark.parametrize("name", ["coffee", "rocket", "moon"])
def test_the_glints_of_a_noisy_photograph_are_no_stars(name):
    grey = np.atleast_3d(getattr(skimage.data, name)() / 255).mean(2)
    noise = np.random.default_rng(0).standard_normal(grey.shape)
    for level in (0.02, 0.03, 0.05):
        seen = torch.from_numpy(ndimage.gaussian_filter(grey, 1.8) + level * noise)[None]
        assert not any(is_star_field(seen, radius) for radius in (6, 12))


def test_a_fits_image_is_measured_and_keeps_its_coordinates(cli):
    fits = pytest.importorskip("astropy.io.fits")
    nebula = 200 + 5 * ndimage.gaussian_filter(skimage.data.moon()[40:88, 100:148] * 1.0, 1.5)
    observed = np.random.default_rng(0).poisson(nebula).astype("f4")
    cards = {"CTYPE1": "RA---TAN", "CRVAL1": 83.8, "CRPIX1": 20.5, "CDELT1": -1e-4}
    fits.writeto("in.fits", observed, fits.Header(cards))
    fits.writeto("psf.fits", ndimage.gaussian_filter(np.pad([[1.0]], 20), 4.5))
    flags = ["--kernel", "psf.fits", "--kernel-step", "1/3"]
    status, _, errors = cli("restore", "in.fits", "-o", "out.fits", *flags)
    assert status == 0 and "--prior roughness" in errors and "resampled" in errors
    image, header = fits.getdata("out.fits", header=True)
    assert {key: header[key] for key in cards} == cards
    assert image.sum() == pytest.approx(observed.sum(), rel=0.005)


def test_roughness_has_its_formula_and_its_gradient_on_both_sides_of_the_floor():
    x = torch.from_numpy(np.random.default_rng(0).random((3, 4, 5)))
    term = Roughness(0.7, -1.0, 0.1, Differences(spacing=(2, 1, 1)))
    root = np.sqrt(x.numpy() + 1.1)
    squares = sum((np.diff(root, axis=a) ** 2).sum() / d**2 for a, d in enumerate((2, 1, 1)))
    assert term.value(x).item() == pytest.approx(0.35 * squares)
    x, step = 2 * x - 1.5, 1e-6 * x.flip(0)
    change = (term.value(x + step) - term.value(x - step)) / 2
    assert change.item() == pytest.approx((term.gradient(x) * step).sum().item(), rel=1e-5)


def test_the_root_solver_finds_scipys_nonnegative_least_squares():
    random = np.random.default_rng(1)
    blur = Blur(np.array([[0.2, 0.6, 0.2]]), (3, 6))
    data = torch.from_numpy(random.normal(0.5, 1, (3, 6)))
    matrix = blur.apply(torch.eye(18).double().view(18, 3, 6)).flatten(1).T
    expected = 0.2 + scipy.optimize.nnls(matrix, data.flatten() - 0.2)[0]
    problem = Problem(LeastSquares(blur, data), Bounds(0.2))
    result = solve(problem, RootQuasiNewton(0.2), torch.ones_like(data), tol=1e-12)
    assert (expected == 0.2).any() and result.stop_reason == "converged"
    np.testing.assert_allclose(result.x.flatten(), expected, atol=1e-4)
