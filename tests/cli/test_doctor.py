"""`pnp doctor`, and the check that a device's first use runs unasked."""

import pytest
import torch

import pnp
from pnp.networks import selfcheck
from pnp.networks.native.library import library
from pnp.networks.unet import UNet


@pytest.fixture(autouse=True)
def first_use(tmp_path, monkeypatch):
    library()  # from the usual cache, to save building it
    monkeypatch.setenv("PNP_CACHE", str(tmp_path / "cache"))
    selfcheck.checked_backend.cache_clear()
    yield
    selfcheck.checked_backend.cache_clear()


def break_the_gradient(monkeypatch):
    real = UNet.to_cells_transposed
    monkeypatch.setattr(UNet, "to_cells_transposed", lambda *given: 1.01 * real(*given))


def test_the_doctor_passes(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    status, output, errors = cli("doctor", "--device", "cpu")
    assert status == 0 and "warning" not in errors, output
    assert f"torch {torch.__version__}" in output and output.count(" ok: ") == 3
    assert "a megapixel" in output and str(tmp_path) not in output


def test_the_doctor_names_a_broken_gradient(cli, monkeypatch):
    break_the_gradient(monkeypatch)
    monkeypatch.setattr("pnp.cli.doctor._speed", lambda device: "skipped")
    status, output, errors = cli("doctor", "--device", "cpu")
    assert status == 1 and "gradient     FAILED" in output
    assert errors.endswith("these checks failed: gradient\n")


def test_a_wrong_gradient_gives_way_to_autograd_with_one_warning(photo, monkeypatch, caplog):
    denoiser = pnp.load_denoiser()
    x = photo(12).requires_grad_()
    expected = torch.autograd.grad((x - denoiser.network(x, 0.1)).square().sum() / 2, x)[0]
    break_the_gradient(monkeypatch)
    for _ in range(2):
        assert (denoiser.potential_grad(photo(12), 0.1) - expected).norm() < 1e-4 * expected.norm()
    assert [record.levelname for record in caplog.records] == ["WARNING"]
    assert "pnp doctor" in caplog.text and not selfcheck._mark(x.device).exists()


def test_a_check_that_passed_is_not_run_again(photo, monkeypatch, caplog):
    denoiser, state = pnp.load_denoiser(), torch.get_rng_state()
    with torch.inference_mode():
        first = denoiser(photo(8), 0.1)
    assert not caplog.text and torch.equal(torch.get_rng_state(), state)
    selfcheck.checked_backend.cache_clear()  # as in a new process
    monkeypatch.delattr(selfcheck, "gradient_error")
    assert torch.equal(denoiser(photo(8), 0.1), first)
