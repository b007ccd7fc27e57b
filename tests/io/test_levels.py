import numpy as np
import pytest

from pnp.io.images.levels import Levels, find_levels

RAMP = np.linspace(0, 1, 10_000).reshape(100, 100)


@pytest.mark.parametrize(
    ("samples", "black", "white"),
    [
        ((RAMP * 9).astype("u1"), 0, 255),
        ((RAMP * 1000).astype("u2"), 0, 1023),
        ((RAMP * 4095).astype(">u2"), 0, 4095),
        ((RAMP * 4096).astype("u2"), 0, 16383),
        ((RAMP * 40000).astype("u2"), 0, 65535),
        (RAMP * 3 - 1, 0, 1),
        ((RAMP * 0.1).astype("f2"), 0, 1),
        (RAMP * 240, 0, 255),
        (RAMP * 100_005 - 5, -5, 100_000),
        (RAMP * 1e-6, 0, 1e-6),
        (RAMP * 10 + 5000, 5000, 5010),
        ((RAMP * 4000 - 1000).astype("i2"), -1000, 3000),
        ((RAMP * 10**6).astype("u4"), 0, 10**6),
        (np.full((3, 3), 0.5), 0, 1),
        (np.full((3, 3), 700.0), 0, 700),
        (np.full((3, 3), -7), -7, 0),
        (np.zeros((3, 3), "i4"), 0, 1),
        (np.full((3, 3), np.nan), 0, 1),
        (RAMP > 0.5, 0, 1),
    ],
)
def test_levels(samples, black, white):
    assert find_levels(samples) == Levels(black, white)


@pytest.mark.parametrize("repeats", [1, 8])
@pytest.mark.parametrize("white", [1, 900])
def test_hot_pixels_do_not_set_the_range(repeats, white):
    samples = np.tile(RAMP * white, (repeats, repeats))
    samples[3, 4:9] = 1e9, 1e7, -1e8, np.inf, np.nan
    assert find_levels(samples).white == pytest.approx(white, rel=0.01)


def test_a_lone_star_on_black_sets_the_range():
    samples = np.zeros((1000, 1000), "f4")
    samples[17, 29] = 5000
    assert find_levels(samples) == Levels(0, 5000)


def test_only_a_guess_gets_a_note(caplog):
    caplog.set_level("INFO", "pnp")
    find_levels(RAMP)
    assert not caplog.text
    find_levels((RAMP * 4000).astype("u2"))
    assert "12-bit" in caplog.text


@pytest.mark.parametrize("white", [1, 255])
@pytest.mark.parametrize("noise", [0.35, 1])
@pytest.mark.parametrize("clean", [RAMP, 0 * RAMP, RAMP**0, np.dstack([RAMP, 0 * RAMP, RAMP.T])])
def test_strong_noise_does_not_set_the_range(clean, noise, white):
    noisy = clean + noise * np.random.default_rng(0).standard_normal(clean.shape)
    assert find_levels(white * noisy) == Levels(0, white)


def test_one_loud_page_does_not_set_the_range_but_a_wider_picture_does():
    noise = np.random.default_rng(0).standard_normal((20, 1, 100, 100))
    assert find_levels(RAMP + noise * np.r_[1, [0.02] * 19].reshape(-1, 1, 1, 1)) == Levels(0, 1)
    assert find_levels(5 * RAMP - 2 + 0.2 * noise).measured
