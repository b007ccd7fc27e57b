import logging

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import torch
from skimage.metrics import peak_signal_noise_ratio as psnr
from skimage.restoration import denoise_tv_chambolle

import pnp
from pnp.errors import InputError
from pnp.runtime.files import bundled

COLOUR = skimage.data.astronaut()[60:156, 180:270].reshape(48, 2, 45, 2, 3).mean((1, 3)) / 255
GREY = COLOUR.mean(2)
HOLES = np.random.default_rng(0).random(GREY.shape) < 0.3
BLUR = {"kernel": "gaussian:1.2", "noise": 0.02}


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["wavelet", "foe"])
@pytest.mark.parametrize(
    ("clean", "model"),
    [
        (COLOUR, {"noise": 0.08}),
        (GREY, BLUR),
        (GREY, BLUR | {"boundary": "periodic"}),
        (GREY, BLUR | {"mask": HOLES}),
    ],
)
def test_the_defaults_improve_the_image(prior, clean, model):
    data = pnp.degrade(clean, **model)
    result = pnp.restore(data, prior=prior, **model)
    assert result.stop_reason == "converged"
    assert psnr(clean, result.image, data_range=1) > psnr(clean, data, data_range=1) + 0.5


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["wavelet", "foe"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 5, 3), (7, 9, 2)])
@pytest.mark.parametrize("model", [{}, {"kernel": "box:5", "strength": "auto"}, {"scale": 3}])
def test_flat_images_of_any_size_stay_flat(prior, shape, model):
    result, scale = pnp.restore(np.full(shape, 0.5), prior=prior, **model), model.get("scale", 1)
    assert result.stop_reason == "converged"
    assert result.image.shape == (shape[0] * scale, shape[1] * scale, *shape[2:])
    assert np.allclose(result.image, 0.5, atol=1e-4)


def test_the_experts_beat_the_best_total_variation():
    data = pnp.degrade(GREY, noise=25 / 255)
    smoothed = (denoise_tv_chambolle(data, weight) for weight in np.geomspace(0.02, 0.3, 12))
    ours = pnp.restore(data, prior="foe", noise=25 / 255, reference=GREY).report["psnr"]
    assert ours > max(psnr(GREY, image.clip(0, 1)) for image in smoothed) + 0.3


@pytest.mark.parametrize(("clean", "mask"), [(GREY, None), (COLOUR, None), (GREY, HOLES)])
def test_the_experts_remove_impulses(clean, mask):
    data = pnp.degrade(clean, noise=0.25, noise_model="impulse", mask=mask)
    result = pnp.restore(data, prior="foe", noise_model="impulse", mask=mask, reference=clean)
    median = scipy.ndimage.median_filter(data, 3, axes=(0, 1))
    assert result.report["psnr"] > psnr(clean, median) + 1


@pytest.mark.slow
def test_both_wavelet_solvers_find_one_minimum():
    data = torch.from_numpy(pnp.degrade(GREY[:16, :16], **BLUR)).double()
    flags = BLUR | {"prior": "wavelet", "boundary": "periodic", "tol": 1e-6}
    first, second = (pnp.restore(data, solver=name, **flags) for name in ("auto", "ipiano"))
    assert first.history[-1]["objective"] == pytest.approx(second.history[-1]["objective"], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["wavelet", "foe", "tv"])
def test_the_searched_strength_is_near_the_best_and_is_printed(prior, caplog):
    flags = BLUR | {"boundary": "periodic"}
    data = pnp.degrade(GREY, **flags)

    def report(strength):
        return pnp.restore(data, prior=prior, strength=strength, reference=GREY, **flags).report

    with caplog.at_level(logging.INFO, "pnp"):
        chosen = report("auto")
    assert f"chose {chosen['strength']:.4g}" in caplog.text
    assert "end of the search" not in caplog.text
    grid = [report(chosen["strength"] * factor)["psnr"] for factor in (0.5, 2, 16)]
    assert grid[-1] + 0.5 < chosen["psnr"] > max(grid) - 0.5


def test_a_task_without_a_search_keeps_the_default_and_says_so(caplog):
    caplog.set_level(logging.INFO, "pnp")
    reports = [
        pnp.restore(GREY, prior="wavelet", mask=HOLES, strength=strength, max_sweeps=1).report
        for strength in ("auto", None)
    ]
    assert reports[0]["strength"] == reports[1]["strength"]
    assert "keeping the default" in caplog.text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"prior": "foe", "noise_model": "impulse", "strength": "auto"}, "impulses"),
        ({"prior": "foe", "weights": bundled("weights") / "grey.safetensors"}, "no field"),
        ({"prior": "foe", "weights": bundled("models") / "grey.yaml"}, "cannot read"),
        ({"prior": "foe", "weights": "absent"}, "cannot read"),
        ({"prior": "wavelet", "step": 100}, "--step"),
    ],
)
def test_what_cannot_work_is_refused(flags, message):
    with pytest.raises(InputError, match=message):
        pnp.restore(GREY, **flags)
