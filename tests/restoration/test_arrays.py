import numpy as np
import pytest
import scipy.ndimage
import torch

import pnp
from pnp.networks.cards import load_model
from pnp.priors.rules import default_weights
from pnp.solving.quality import psnr, ssim
from pnp.terms import GradientStepPrior


@pytest.mark.parametrize(
    "image",
    [
        np.full((9, 11), 100, np.uint8),
        np.full((9, 11, 1), 30000, ">u2"),
        np.full((9, 11, 3), 0.4)[::-1],
        np.full((9, 11, 5), 0.4, np.float32),
        torch.full((3, 9, 11), 0.4, dtype=torch.float64),
        torch.full((2, 1, 9, 11), 0.4).requires_grad_(),
        torch.full((1, 3, 9, 11), 100, dtype=torch.uint8),
    ],
    ids=lambda image: f"{image.dtype}{tuple(image.shape)}",
)
def test_the_result_is_of_the_inputs_kind(image):
    result = pnp.restore(image, kernel="box:3", max_sweeps=2).image
    assert type(result) is type(image) and result.shape == image.shape
    assert str(result.dtype) == str(image.dtype).replace(">u2", "uint16")
    assert np.array(result.tolist()) == pytest.approx(np.array(image.tolist()), rel=0.01)


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (np.zeros((3, 32, 32)), {}, "H×W"),
        (torch.zeros(32, 32, 3), {}, "C×H×W"),
        (np.zeros((0, 4)), {}, "shape"),
        (np.full((4, 4), np.nan), {}, "every pixel"),
        (np.zeros((4, 4)), {"strenght": 1}, "strength"),
        (np.zeros((4, 4)), {"noise": 25}, "--noise"),
        (np.zeros((4, 4)), {"mask": np.eye(5)}, "mask"),
        (np.zeros((4, 4)), {"mask": np.ones((4, 4))}, "every pixel"),
        (np.zeros((4, 4)), {"reference": np.zeros((5, 4))}, "--reference"),
        (np.zeros((4, 4)), {"weights": "nonesuch"}, "colour"),
        (np.zeros((4, 4)), {"solver": "ipmm"}, "--solver"),
        (np.zeros((4, 4)), {"step": 1e-6}, "--step"),
        (torch.zeros(3, 4, 4).double(), {"weights": torch.nn.Conv2d(3, 3, 1)}, "float64"),
    ],
)
def test_bad_input_is_named(image, options, message):
    with pytest.raises(pnp.InputError, match=message):
        pnp.restore(image, **options)


def test_the_report_holds_the_stated_objective_and_the_final_step_is_the_denoiser(photo):
    model = {"kernel": np.ones((3, 3)), "boundary": "periodic", "noise": 0.03}
    observed, denoiser = pnp.degrade(photo(24), **model), pnp.load_denoiser()
    options = model | {"strength": 0.2, "sigma": 0.05, "max_sweeps": 4, "tol": 0}
    result = pnp.restore(observed, no_final_denoise=True, **options)
    x = result.image
    misfit = scipy.ndimage.uniform_filter(x.numpy(), 3, mode="wrap", axes=(2, 3)) - observed.numpy()
    expected = (misfit**2).sum() / 2 + 0.2 * denoiser.potential(x, 0.05).item()
    assert result.history[-1]["objective"] == pytest.approx(expected, rel=1e-5)
    assert [record["network_passes"] for record in result.history][:2] == [3, 5]
    torch.testing.assert_close(pnp.restore(observed, **options).image, denoiser(x, 0.05))


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "phila-v1"])
@pytest.mark.parametrize("task", ["denoise", "scattered", "scratches", "everything"])
def test_each_kind_of_task_beats_its_first_guess(photo, task, solver):
    clean, lost = photo(40), np.random.default_rng(0).random((40, 40)) < 0.5
    model = {
        "denoise": {"noise": 0.08},
        "scattered": {"mask": lost, "noise": 0.01},
        "scratches": {
            "mask": np.abs(np.subtract.outer(range(40), range(40))) % 13 < 2,
            "noise": 0.01,
        },
        "everything": {
            "kernel": "gaussian:1",
            "scale": 2,
            "mask": lost[:20, :20] & lost[20:, 20:],
            "noise": 0.02,
        },
    }[task]
    observed = pnp.degrade(clean, **model)
    guess = pnp.restore(observed, max_sweeps=0, final_denoise=False, strength=1e6, **model).image
    result = pnp.restore(observed, solver=solver, blocks=2, reference=clean, max_sweeps=40, **model)
    assert result.report["psnr"] == pytest.approx(psnr(result.image, clean))
    assert result.report["psnr"] > psnr(guess, clean) + 1


def test_degrading_is_seeded_and_has_the_noise_asked_for():
    flat = np.full((64, 64), 0.5)
    first, again, other = (pnp.degrade(flat, kernel="disk:3", noise=0.1, seed=s) for s in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert (first.mean(), first.std()) == pytest.approx((0.5, 0.1), rel=0.03)


def test_ssim_in_strips_is_scikit_images(photo):
    from skimage.metrics import structural_similarity

    clean = photo(400, 30)[0]
    other = pnp.degrade(clean, kernel="gaussian:1")
    expected = structural_similarity(other.numpy(), clean.numpy(), data_range=1, channel_axis=0)
    assert ssim(other, clean) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("kind", ["deblur", "enlarge", "inpaint", "denoise"])
def test_default_sigma_grows_with_the_noise_and_stays_in_the_trained_range(kind):
    rules = load_model("colour").rules
    sigmas = [default_weights(rules, kind, noise, 0.2)[1] for noise in (0.001, 0.01, 0.05, 1)]
    assert sigmas == sorted(sigmas) and 1 / 255 <= sigmas[0] < sigmas[-1] <= 0.25


def test_a_loaded_denoisers_tiles_and_the_callers_cudnn_settings_are_kept(photo):
    result = pnp.restore(photo(32), weights=pnp.load_denoiser(tile=16), max_sweeps=1)
    assert result.report["blocks"] == 4
    assert torch.backends.cudnn.allow_tf32 and not torch.backends.cudnn.benchmark


def test_naming_the_axes_of_a_picture_changes_nothing(photo):
    image = photo(16)[0].permute(1, 2, 0).numpy()
    named, plain = (pnp.restore(image, noise=0.05, **axes).image for axes in ({"axes": "YXC"}, {}))
    np.testing.assert_array_equal(named, plain)


def test_a_psf_of_three_columns_is_no_colour_picture():
    point = np.pad(np.ones((1, 1, 1)), 4)
    blurred = pnp.degrade(point, kernel=np.ones((5, 3, 3)), axes="ZYX")
    np.testing.assert_allclose(blurred[2:7, 3:6, 3:6], 1 / 45, rtol=1e-4)


def test_a_batch_needs_as_many_kernels_as_images():
    with pytest.raises(pnp.InputError, match="3 kernels for a batch of 2"):
        pnp.restore(torch.rand(2, 1, 8, 8), kernel=torch.ones(3, 1, 3, 3))


def test_a_float_reference_may_be_in_counts(photo):
    clean = 3000 * photo(16, channels=1)[0, 0].numpy()
    counts = clean.round().astype(np.uint16)
    assert pnp.restore(counts, noise=0.001, reference=clean).report["psnr"] > 50


@pytest.mark.parametrize(
    ("flags", "start"),
    [
        ({"solver": "gs-pnp"}, "the objective never"),
        ({"solver": "ipiano"}, "the objective plus"),
        ({"solver": "phila-v2", "blocks": 2}, "with --halo exact, the objective never"),
    ],
)
def test_the_report_promises_only_what_holds(photo, flags, start):
    assert pnp.restore(photo(16), max_sweeps=1, **flags).report["guarantee"].startswith(start)


@pytest.mark.parametrize("noise", [0.05, "auto"])
def test_a_batch_goes_through_the_network_together_and_ends_as_each_image_alone(
    photo, noise, monkeypatch
):
    frames = torch.cat([photo(32, top=60 + 20 * index) * (1 + index) / 6 for index in range(6)])
    frames = frames + 0.05 * torch.randn(frames.shape, generator=torch.Generator().manual_seed(0))
    flags = {"noise": noise, "noise_model": "gaussian"}
    alone = torch.cat([pnp.restore(frame[None], **flags).image for frame in frames])
    sizes, denoise = [], GradientStepPrior.denoise

    def counted(self, x, sigma):
        sizes.append(len(x))
        return denoise(self, x, sigma)

    monkeypatch.setattr(GradientStepPrior, "denoise", counted)
    torch.testing.assert_close(pnp.restore(frames, **flags).image, alone, atol=2e-3, rtol=0)
    assert sizes == [6]
