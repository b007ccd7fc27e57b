"""`pnp.restore(y, operator=…)`: any shape, units and number type, and nonlinear models."""

import itertools

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import pnp
from pnp.operators import Blur, Box, Operator
from pnp.operators.function import Function
from pnp.operators.packed import Packed, as_planes, as_real
from pnp.terms.likelihood import Likelihood, squares

SIDE = 24
QUICK = {"effort": "quick"}


def randn(like, seed=0):
    return torch.randn(like.shape, dtype=like.dtype, generator=torch.Generator().manual_seed(seed))


def error(image, clean):
    return (image - clean).abs().square().mean().sqrt().item()


class Fourier(Operator):
    """Half of a complex image's columns in k-space."""

    def __init__(self, gain=1.0):
        columns = torch.arange(SIDE)
        self.mask = gain * ((columns % 3 == 0) | (columns < 4) | (columns > SIDE - 4))

    def apply(self, x):
        return self.mask * torch.fft.fft2(x, norm="ortho")

    def adjoint(self, y):
        return torch.fft.ifft2(self.mask * y, norm="ortho")


def smear(x):
    return F.avg_pool2d(x, 3, 1, 1, count_include_pad=False)


@pytest.fixture
def scan(photo):
    """A complex H×W image, and its k-space with noise of 0.01 in each part."""
    clean = photo(SIDE, channels=1)[0, 0] * torch.exp(1j * torch.linspace(0, 1, SIDE))
    return clean, Fourier().apply(clean + 0.01 * 2**0.5 * randn(clean))


@pytest.fixture
def physics():
    return pytest.importorskip("deepinv").physics


def test_packing_is_the_weighted_real_matrix_of_the_operator():
    image = torch.zeros(SIDE, SIDE, dtype=torch.complex128)
    weights = randn(as_real(image)).clamp_min(0)
    packed, x = Packed(Fourier(), image, image, weights), randn(as_planes(image), 1)
    spectrum = np.fft.fft2(x[0, 0].numpy() + 1j * x[0, 1].numpy()) / SIDE * Fourier().mask.numpy()
    expected = (np.stack([spectrum.real, spectrum.imag], -1) * weights.numpy())[weights > 0]
    np.testing.assert_allclose(packed.apply(x).ravel(), expected, atol=1e-12)
    y = randn(packed.apply(x), 2)
    torch.testing.assert_close(packed.adjoint(y), torch.func.vjp(packed.apply, x)[1](y)[0])


def test_a_nonlinear_data_term_has_its_own_slope_whole_and_on_a_block():
    x = randn(torch.zeros(1, 1, 6, 6, dtype=torch.float64))
    fit = Likelihood(Function(lambda x: smear(x).sin(), x), randn(x, 1), squares)
    direction, box = randn(x, 2), Box(1, 2, 4, 6)
    slope = (fit.value(x + 1e-6 * direction) - fit.value(x - 1e-6 * direction)) / 2e-6
    torch.testing.assert_close((fit.gradient(x) * direction).sum(), slope)
    torch.testing.assert_close(fit.restrict(x, box).gradient(box.of(x)), box.of(fit.gradient(x)))


def test_a_complex_image_comes_back_complex_whatever_the_units_of_data_and_operator(scan):
    clean, data = scan
    result = pnp.restore(data, operator=Fourier(), noise=0.01, **QUICK)
    assert result.image.shape == clean.shape and result.report["weights"] == "grey"
    assert error(result.image, clean) < 0.7 * error(Fourier().adjoint(data), clean)
    for unit, gain in ((1e-9, 1), (1e3, 1), (1, 1e-3)):
        scale = unit * gain
        other = pnp.restore(scale * data, operator=Fourier(gain), noise=0.01 * scale, **QUICK)
        assert error(other.image / unit, result.image) < 1e-3
        assert other.report["sigma"] == pytest.approx(unit * result.report["sigma"], rel=0.01)


def test_an_array_with_lost_samples_and_no_stated_noise(scan):
    clean, data = scan
    lost = data.numpy().copy()
    lost[7, 3] = np.nan
    result = pnp.restore(lost, operator=Fourier(), reference=clean.numpy(), **QUICK)
    assert result.image.dtype == np.complex64 and 0.007 < result.report["noise"] < 0.025
    achieved = error(torch.from_numpy(result.image), clean)
    assert achieved < 0.8 * error(Fourier().adjoint(data), clean)
    assert result.report["psnr"] == pytest.approx(-20 * np.log10(achieved / 2**0.5), abs=0.2)


def test_a_linear_function_of_a_batch_needs_only_the_images_shape(photo):
    clean = torch.cat([photo(SIDE), photo(SIDE).flip(2)])

    def halved(x):
        return F.avg_pool2d(x, (1, 2)).flatten(1)

    flags = {"operator": halved, "noise": 0.003, **QUICK}
    with pytest.raises(pnp.InputError, match="give a start"):
        pnp.restore(halved(clean), **flags)
    result = pnp.restore(halved(clean), start=torch.zeros_like(clean), **flags)
    repeated = F.avg_pool2d(clean, (1, 2)).repeat_interleave(2, 3)
    assert result.report["weights"] == "colour"
    assert error(result.image, clean) < 0.8 * error(repeated, clean)


@pytest.mark.parametrize("flags", [{}, {"solver": "phila-v2", "blocks": 2, "halo": "exact"}])
def test_a_nonlinear_operator_is_inverted_by_descent(photo, flags):
    def film(x):
        return 500 * torch.tanh(2 * smear(x))

    clean = photo(SIDE, channels=1)
    data, start = film(clean) + 2 * randn(clean), torch.zeros_like(clean)
    result = pnp.restore(data, operator=film, start=start, noise=2, max_sweeps=4, **flags)
    values = [result.report["initial_objective"], *(r["objective"] for r in result.history)]
    assert all(b <= a for a, b in itertools.pairwise(values)) and values[-1] < values[0]
    assert error(result.image, clean) < 0.8 * error(torch.atanh(data / 500) / 2, clean)


def test_an_open_blur_gives_its_frame_without_the_margins(photo):
    blur = Blur(torch.ones(3, 3) / 9, (1, 1, 16, 16), boundary="open")
    scene = photo(18, channels=1)
    result = pnp.restore(blur.apply(scene), operator=blur, noise=0.003, **QUICK)
    assert error(result.image, scene[..., 1:-1, 1:-1]) < 0.02


def test_what_cannot_work_with_an_operator_is_refused(photo):
    data = photo(8, channels=1)
    for flags, words in [
        ({"operator": torch.tanh, "prior": "wavelet"}, "needs a linear operator"),
        ({"operator": lambda x: x.detach().tanh()}, "autograd cannot follow"),
        ({"operator": torch.square, "start": 0 * data}, "no slope"),
        ({"operator": lambda x: 0 * x}, "no slope|gives zero"),
        ({"operator": smear, "amount": 0.5}, "drop amount"),
    ]:
        with pytest.raises(pnp.InputError, match=words):
            pnp.restore(data, noise=0.01, **flags)


@pytest.mark.slow
def test_blocks_reach_the_whole_images_result(scan):
    flags = {"operator": Fourier(200), "noise": 2.0, "solver": "phila-v1", "max_sweeps": 10}
    one, four = (pnp.restore(200 * scan[1], blocks=n, **flags) for n in (1, 4))
    assert four.report["blocks"] == 4
    assert error(four.image, scan[0]) == pytest.approx(error(one.image, scan[0]), rel=0.012)


def test_many_coils_give_two_channels_or_complex_numbers_as_they_came(physics, scan):
    ramp = torch.linspace(0.2, 1.4, SIDE).expand(SIDE, SIDE)
    maps = torch.stack([ramp.cos() + 0j, 1j * ramp.sin()])
    mri = physics.MultiCoilMRI(Fourier().mask.roll(SIDE // 2).expand(SIDE, SIDE), maps)
    clean = as_planes(scan[0])
    data, flags = mri.A(clean), {"operator": mri, "noise": 0.005, **QUICK}
    paired = pnp.restore(data, **flags).image
    assert error(paired, clean) < 0.6 * error(mri.A_adjoint(data), clean)
    joined = pnp.restore(torch.complex(*data[0]).numpy(), **flags).image
    np.testing.assert_allclose(joined, torch.complex(*paired[0]), atol=1e-4)


def test_a_physics_brings_its_noise_model(physics, photo):
    clean, flags = photo(16), {"max_sweeps": 0}

    def report(model, **more):
        blur = physics.BlurFFT((3, 16, 16), torch.ones(1, 1, 3, 3) / 9, noise_model=model)
        return pnp.restore(blur(clean), operator=blur, **flags, **more).report

    assert report(physics.GaussianNoise(0.04))["noise"] == pytest.approx(0.04)
    assert report(physics.GaussianNoise(0.04), noise=0.03)["noise"] == 0.03
    counted = report(physics.PoissonGaussianNoise(0.01, 0.02))["noise_parameters"]
    assert counted == pytest.approx({"gain": 0.01, "offset": 0, "read_noise": 0.02})
    rays = physics.LogPoissonNoise(2000.0, 2.0)
    measured = (rays(clean) - clean).abs().median().item() / 0.6745
    assert report(rays)["noise"] == pytest.approx(measured, rel=0.25)


def test_each_image_of_a_batch_has_its_own_gain(physics, photo):
    clean, gains = photo(16, channels=1).repeat(2, 1, 1, 1), torch.tensor([0.001, 0.05])
    both, one = (physics.Denoising(physics.PoissonNoise(gain)) for gain in (gains, 0.001))
    data = both(clean)
    together, alone = (
        pnp.restore(y, operator=own, **QUICK).image[0] for y, own in ((data, both), (data[:1], one))
    )
    assert error(together, alone) < 0.003


def test_each_of_stacked_physics_counts_by_its_own_noise(physics, photo):
    clean = photo(16)
    good, poor = (physics.Denoising(physics.GaussianNoise(level)) for level in (0.01, 0.3))
    both = physics.stack(poor, good)
    assert error(pnp.restore(both(clean), operator=both, **QUICK).image, clean) < 0.02


@pytest.mark.parametrize("channels", [1, 3])
def test_a_function_sees_an_array_as_it_is_laid_out(photo, channels):
    def down(x):
        return (x + x.roll(1, 0) + x.roll(-1, 0)) / 3

    clean = photo(16, channels=channels)[0].permute(1, 2, 0).squeeze(2)
    data = down(clean) + 0.003 * randn(clean)
    result = pnp.restore(data.numpy(), operator=down, noise=0.003, reference=clean, **QUICK)
    assert error(torch.from_numpy(result.image), clean) < 0.5 * error(data, clean)
    assert result.report["weights"] == ("grey" if channels == 1 else "colour")


@pytest.mark.parametrize("own_masks", [False, True])
def test_each_image_of_a_batch_ends_as_it_would_alone(photo, own_masks):
    clean = torch.cat([photo(16, channels=1), 0.05 * photo(16, channels=1).mT])
    masks = randn(clean[: 1 + own_masks]) < 1
    data = masks * (smear(clean) + 0.02 * clean.amax((1, 2, 3), True) * randn(clean, 1))
    result = pnp.restore(data, operator=lambda x: masks * smear(x), reference=clean, **QUICK)
    alone = pnp.restore(data[1:], operator=lambda x: masks[-1] * smear(x), **QUICK)
    assert error(result.image[1:], alone.image) < 1e-4 and len(result.report["pages"]) == 2


def test_a_batch_that_the_operator_mixes_stays_one_problem(photo):
    clean = torch.cat([photo(12, channels=1), photo(12, channels=1).mT])
    result = pnp.restore(
        2 * clean + clean.flip(0), operator=lambda x: 2 * x + x.flip(0), noise=0.003, **QUICK
    )
    assert error(result.image, clean) < 0.01


def test_ctrl_c_in_a_batch_keeps_the_images_that_are_done(photo):
    def interrupt(image, record):
        raise KeyboardInterrupt

    clean = photo(12, channels=1).repeat(2, 1, 1, 1)
    flags = {"operator": lambda x: x[..., 1:], "noise": 0.01, "start": clean, **QUICK}
    result = pnp.restore(clean[..., 1:], callback=interrupt, **flags)
    assert result.stop_reason == "interrupted" and result.image.shape == clean.shape


def test_colour_that_is_not_seen_is_grey(physics, photo):
    grey = physics.Decolorize()
    image = pnp.restore(grey.A(photo(16)), operator=grey, noise=0.01, **QUICK).image
    assert image.mean((0, 2, 3)).std() < 0.01


def test_salt_and_pepper_are_impulses(physics, photo):
    salted, clean = physics.Denoising(physics.SaltPepperNoise(0.05, 0.05)), photo(16, channels=1)
    torch.manual_seed(0)
    assert error(pnp.restore(salted(clean), operator=salted).image, clean) < 0.05


@pytest.mark.parametrize(
    "curve", [lambda x: x.clamp_min(1e-6) ** 0.45, lambda x: (1.5 * x).clamp(max=1), torch.log]
)
def test_a_response_curve_needs_no_start(photo, curve):
    clean = F.avg_pool2d(photo(160, channels=1, top=40, left=150), 8)
    data = curve(smear(clean)) + 0.005 * randn(clean)
    result = pnp.restore(data, operator=lambda x: curve(smear(x)), noise=0.005, max_sweeps=3)
    assert error(result.image, clean) < 0.8 * error(smear(clean), clean)


def test_a_bad_start_is_named(photo):
    clean = photo(12, channels=1)
    with pytest.raises(pnp.InputError, match="not finite at the start"):
        pnp.restore(clean.log(), operator=torch.log, start=-clean)
    start = -torch.ones_like(clean).index_fill(3, torch.arange(6), -1)
    stuck = pnp.restore(clean, operator=torch.relu, noise=0.01, start=start, **QUICK)
    assert "`start`" in stuck.report["warnings"][0]


@pytest.mark.parametrize("kind", [torch.float32, torch.float64])
def test_a_function_gets_the_precision_that_it_needs(photo, kind):
    clean, matrix = photo(12, channels=1)[0, 0], torch.eye(12, dtype=kind).flip(0)
    flags = {"operator": lambda x: torch.mm(matrix, x), "noise": 0.003, **QUICK}
    for data in (clean.flip(0).double(), clean.flip(0).double().numpy()):
        image = pnp.restore(data, start=np.zeros((12, 12), "f4"), **flags).image
        assert error(torch.as_tensor(image), clean) < 0.01


def test_a_function_works_in_inference_mode_and_one_of_numpy_is_refused(photo):
    with torch.inference_mode():
        clean = photo(12, channels=1).clone()
        image = pnp.restore(clean.tanh(), operator=torch.tanh, noise=0.003, **QUICK).image
    assert error(image, clean) < 0.02
    for function in (lambda x: np.flip(x.numpy()), lambda x: x.astype(float)):
        with pytest.raises(pnp.InputError, match=r"in PyTorch|no attribute 'astype'"):
            pnp.restore(clean.numpy(), operator=function)
