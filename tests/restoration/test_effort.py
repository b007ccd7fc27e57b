"""What a large picture saves, and that running longer does no harm."""

import numpy as np
import pytest
import skimage.data

import pnp
from pnp.execution import planning
from pnp.solving import effort
from pnp.solving.watching import after_warm_start

CLEAN = (skimage.data.astronaut()[70:145, 170:251] / 255).astype(np.float32)


def psnr(image):
    return -10 * np.log10(np.mean((image.clip(0, 1) - CLEAN) ** 2))


@pytest.fixture
def large(monkeypatch):
    def pretend():
        monkeypatch.setattr(effort, "_COSTLY", 1)
        monkeypatch.setattr(planning, "_BRISK_TILE", 60**2)

    return pretend


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["gaussian:1.3", "motion:9,30"])
def test_a_large_picture_takes_tiles_and_few_sweeps_and_loses_little(large, kernel):
    data = pnp.degrade(CLEAN, kernel=kernel, noise=0.01)
    usual = pnp.restore(data, kernel=kernel)
    large()
    brisk = pnp.restore(data, kernel=kernel)
    assert len(brisk.report["history"]) <= 3 < len(usual.report["history"])
    assert brisk.report["stop_rule"] == "picture"
    assert np.prod(brisk.report["blocks"]) > 1 == np.prod(usual.report["blocks"])
    assert psnr(brisk.image) > psnr(usual.image) - 0.5 > psnr(data) + 3


@pytest.mark.slow
@pytest.mark.parametrize(("boundary", "loss"), [("open", 0.05), ("periodic", 0.3)])
def test_a_long_run_ends_no_worse_than_the_default_stop(boundary, loss):
    flags = {"kernel": "motion:11,30", "noise": 0.03, "boundary": boundary}
    data = pnp.degrade(CLEAN, **flags)
    short, long = pnp.restore(data, **flags), pnp.restore(data, tol=0, max_sweeps=60, **flags)
    assert psnr(long.image) > psnr(short.image) - loss


def test_the_warm_start_counts_towards_the_progress():
    shares = []
    solving, warming = after_warm_start(lambda share, text: shares.append(share))
    warming(0.5), warming(1), solving(0.001, ""), solving(1, "")
    assert shares == sorted(shares) and shares[2] > 0.5 and shares[-1] == 1
