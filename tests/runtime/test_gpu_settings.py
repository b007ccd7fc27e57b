"""Choosing a GPU and its arithmetic, with PyTorch's answers about it made up."""

import pytest
import torch
from torch import nn

import pnp
from pnp.operators import Identity
from pnp.runtime.devices import backward_dtype, choose_device, without_tf32
from pnp.solvers import solve
from pnp.solvers.ipiano import IPiano
from pnp.terms import LeastSquares, Problem

cudnn = torch.backends.cudnn


@pytest.fixture
def gpus(monkeypatch):
    def install(built, *capabilities):
        answers = {
            "is_available": lambda: True,
            "device_count": lambda: len(capabilities),
            "get_arch_list": built.split,
            "get_device_capability": lambda device: capabilities[device.index or 0],
        }
        for name, answer in answers.items():
            monkeypatch.setattr(torch.cuda, name, answer)

    return install


@pytest.mark.parametrize(
    ("built", "capabilities", "expected"),
    [
        ("sm_75 sm_86 sm_120 compute_120", [(6, 1)], "cpu"),
        ("sm_75 sm_86 sm_120 compute_120", [(8, 0)], "cpu"),
        ("sm_75 sm_86 sm_120 compute_120", [(8, 9)], "cuda"),
        ("sm_75 sm_86 sm_120 compute_120", [(6, 1), (12, 0)], "cuda:1"),
        ("sm_50 sm_80 sm_90a", [(12, 0)], "cpu"),
        ("sm_50 sm_80 compute_90", [(12, 0)], "cuda"),
        ("gfx90a gfx1100", [(11, 0)], "cuda"),
    ],
)
def test_only_a_gpu_that_pytorch_has_code_for_is_taken(gpus, built, capabilities, expected):
    gpus(built, *capabilities)
    assert str(choose_device("auto")) == expected
    if expected != "cuda":
        with pytest.raises(pnp.InputError, match="no code for this GPU"):
            choose_device("cuda")


@pytest.mark.parametrize(("capability", "dtype"), [((7, 5), None), ((8, 0), torch.bfloat16)])
def test_bfloat16_is_not_emulated_on_a_gpu(gpus, capability, dtype):
    gpus("sm_75 sm_80", capability)
    assert backward_dtype("bfloat16", torch.device("cuda")) == dtype
    assert backward_dtype("auto", torch.device("cuda")) == dtype
    assert backward_dtype("full", torch.device("cuda")) is None


@pytest.mark.parametrize(("unit", "dtype"), [("avx512_bf16", None), ("amx_bf16", torch.bfloat16)])
def test_a_processor_takes_bfloat16_unasked_only_with_matrix_units(monkeypatch, unit, dtype):
    monkeypatch.setattr("pnp.runtime.devices.processor", lambda: {unit: True})
    assert backward_dtype("auto", torch.device("cpu")) == dtype


def test_cudnn_tries_no_algorithms_in_a_restoration(photo, monkeypatch):
    monkeypatch.setattr(cudnn, "benchmark", True)
    seen = []
    pnp.restore(photo(12), noise=0.03, callback=lambda *_: seen.append(cudnn.benchmark))
    assert set(seen) == {False} and cudnn.benchmark


def settings():
    return cudnn.allow_tf32, torch.get_float32_matmul_precision()


@pytest.fixture
def tf32():
    before = settings()
    cudnn.allow_tf32 = True
    torch.set_float32_matmul_precision("high")
    yield
    cudnn.allow_tf32 = before[0]
    torch.set_float32_matmul_precision(before[1])


def test_tf32_is_off_in_a_denoiser_and_in_a_solve_and_comes_back(tf32):
    seen = []

    class Network(nn.Module):
        def forward(self, x, sigma):
            seen.append(settings())
            y = x / 2
            if y.requires_grad:
                y.register_hook(lambda gradient: seen.append(settings()))
            return y

    class Operator(Identity):
        def apply(self, x):
            seen.append(settings())
            return x.clone()

    x = torch.ones(1, 1, 4, 4)
    pnp.Denoiser(Network())(x, 0.1)
    count, fit = len(seen), LeastSquares(Identity(), x)
    problem = Problem(LeastSquares(Operator(), x / 2), fit)
    solve(problem, IPiano(1.0), x, max_sweeps=1)
    assert len(seen) > count >= 2 and set(seen) == {(False, "highest")}
    assert settings() == (True, "high")


@pytest.mark.skipif(not hasattr(cudnn, "conv"), reason="this PyTorch has only the older switches")
def test_a_caller_may_use_the_newer_switches(tf32):
    cudnn.conv.fp32_precision = "ieee"
    with without_tf32():
        assert settings() == (False, "highest") and cudnn.conv.fp32_precision == "ieee"
    assert (cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision) == ("ieee", "tf32")
    assert torch.backends.cuda.matmul.fp32_precision == "tf32"
