"""Every solve must stay on its device. Without a GPU, a make-believe device checks that.

It has the weaknesses of the real ones together: what MPS lacks in PyTorch 2.6 or reads wrongly,
and what CUDA refuses under deterministic algorithms.
"""

import collections
import re

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import pnp
from pnp.experiments.cases import Case
from pnp.localisation.background import estimate_background
from pnp.networks import gradient, selfcheck
from pnp.operators import fourier
from pnp.operators.base import by_planes
from pnp.runtime import distributed
from pnp.runtime.devices import restoring
from pnp.solvers import quasi_newton

aten = torch.ops.aten
MASK = np.random.default_rng(0).random((12, 12)) < 0.2
EVERYTHING = {"kernel": "gaussian:1", "scale": 2, "mask": MASK}
IMPULSES = {"kernel": "box:3", "noise_model": "impulse"}
CASES = [
    *(
        {"solver": name} | EVERYTHING
        for name in ("auto", "gs-pnp", "phila-v1", "phila-v6", "ipiano")
    ),
    {"kernel": "box:3", "boundary": "periodic", "blocks": 4},
    {"kernel": "box:3", "solver": "phila-v3", "blocks": 4, "highlights": "clipped"},
    {"mask": MASK, "weights": "grey"},
    *({"prior": name} | EVERYTHING for name in ("tv", "wavelet", "foe")),
    # Later sweeps end early at a change of 1e-7, which sums in float32 see a few steps sooner.
    {"prior": "text", "max_sweeps": 1} | EVERYTHING,
    {"prior": "lowrank", "mask": MASK},
    *({"prior": name} | IMPULSES for name in ("tv", "gs")),
    {"prior": "foe", "noise_model": "impulse"},
]
MISSING = re.compile(
    "aten::(nanmedian|kthvalue|mode|cummax|cummin|logcumsumexp|angle|sinc|erfc|take|put|index_copy"
    "|index_reduce|poisson|unique_dim|grid_sampler_3d|upsample_trilinear3d|(adaptive_)?(avg|max)_pool3d.*"
    "|_upsample_.*_aa|_?linalg_(eig.*|qr|lstsq|cholesky_ex|solve_ex|det|slogdet))_?"
)
DOUBLES = (torch.float64, torch.complex128)
UNREPEATABLE = re.compile("aten::((replication|reflection)_pad.d_backward|median.dim)")


def check_support(operation, arguments):
    name = operation._schema.name
    if MISSING.fullmatch(name):
        raise NotImplementedError(
            f"The operator '{name}' is not currently implemented for the MPS device."
        )
    if UNREPEATABLE.match(operation.name()):
        raise RuntimeError(f"{name} does not have a deterministic implementation")
    if operation == aten.convolution.default:
        image, weight = arguments[:2]
        assert weight.is_contiguous(), "MPS ignores the strides of a convolution's weight"
        last = image.ndim == 4 and image.shape[1] > 1 and image.stride(1) == 1
        packed = image.is_contiguous() or image.movedim(1, -1).is_contiguous()
        assert packed or not last, "MPS misreads a slice of a channels-last image"


class Remote(torch.Tensor):
    """Claims to be on the `meta` device, but carries real numbers, so that solvers can branch."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        shape, strides = values.shape, values.stride()
        remote = cls._make_wrapper_subclass(cls, shape, strides, dtype=values.dtype, device="meta")
        remote.numbers = values
        return remote

    @classmethod
    def __torch_dispatch__(cls, *arguments, **keywords):
        raise AssertionError("used outside of StrictDevice")

    def tolist(self):
        return self.cpu().tolist()

    def new_tensor(self, data, dtype=None):
        return torch.tensor(data, dtype=dtype or self.dtype).to(self.device)


class StrictDevice(TorchDispatchMode):
    """Refuses any operation on tensors of two devices, and counts transfers to the host."""

    def __init__(self):
        super().__init__()
        self.syncs, self.calls = 0, collections.Counter()

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        keywords = dict(keywords or {})
        tensors = [t for t in tree_leaves((arguments, keywords)) if isinstance(t, torch.Tensor)]
        remotes = [t for t in tensors if isinstance(t, Remote)]
        if any(t.is_meta and not isinstance(t, Remote) for t in tensors):
            return operation(*arguments, **keywords)
        if (
            remotes
            and operation != aten.copy_.default
            and any(t.is_cpu and t.ndim for t in tensors)
        ):
            raise AssertionError(f"{operation} mixes devices")
        target = keywords.get("device")
        stays = bool(remotes) if target is None else torch.device(target).type == "meta"
        self.syncs += bool(remotes) and (not stays or operation == aten._local_scalar_dense.default)
        if target is not None:
            keywords["device"] = torch.device("cpu")
        plain, keywords = tree_map_only(Remote, lambda t: t.numbers, (arguments, keywords))
        if operation == aten._conj.default:  # a lazy conjugate would lose its flag in here
            operation = aten._conj_physical.default
        if remotes:
            check_support(operation, plain)
            self.calls[operation._schema.name] += 1
        result = operation(*plain, **keywords)
        if stays and any(getattr(t, "dtype", 0) in DOUBLES for t in tree_leaves(result)):
            raise TypeError(f"{operation}: the MPS framework doesn't support float64")
        if operation._schema.is_mutable and result is plain[0]:
            return arguments[0]
        return tree_map_only(torch.Tensor, Remote, result) if stays else result


def restored(image, options):
    return pnp.restore(image, noise=0.03, tol=0, **{"max_sweeps": 3} | options).image


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    CASES,
    ids=lambda options: "-".join(str(v)[:10] for v in options.values() if v is not MASK),
)
def test_a_restoration_stays_on_its_device(photo, options):
    expected = restored(photo(12), options)
    with StrictDevice():
        result = restored(photo(12).to("meta"), options)
        assert result.is_meta
        result = result.cpu()
    torch.testing.assert_close(result, expected, atol=2e-3, rtol=0)


def test_a_planted_cpu_tensor_is_caught(photo, monkeypatch):
    real = quasi_newton.solve_in_place
    monkeypatch.setattr(
        quasi_newton, "solve_in_place", lambda a, q, *rest: real(a, q + torch.zeros(q.shape), *rest)
    )
    with StrictDevice(), pytest.raises(AssertionError, match="mixes devices"):
        restored(photo(12).to("meta"), EVERYTHING)


@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_a_line_search_trial_waits_for_the_device_once(photo, boundary):
    with StrictDevice() as device:
        case = Case.of(
            photo(16).to("meta"), kernel="gaussian:1", noise=0.03, boundary=boundary, device="cpu"
        )
        before = device.syncs
        passes = case.run(max_sweeps=4, tol=0).history[-1]["network_passes"]
    trials = passes - 4  # every pass but the four backward ones
    assert device.syncs - before == trials + 1  # and once for the gradient's scale


def test_a_small_deblurring_makes_few_calls_and_waits(photo):
    blurred = pnp.degrade(photo(32), kernel="gaussian:1.6", noise=0.02)
    with StrictDevice() as device:
        pnp.restore(blurred.to("meta"), kernel="gaussian:1.6")
    assert 1000 < device.calls.total() <= 6500 and 10 < device.syncs <= 98


def test_the_background_of_frames_is_the_cpus():
    frames = torch.rand(2, 9, 10, generator=torch.Generator().manual_seed(0))
    frames[1] = 1  # no pixel lies below this one's background
    with StrictDevice():
        result = estimate_background(frames.to("meta"), 1.0).cpu()
    torch.testing.assert_close(result, estimate_background(frames, 1.0))


def test_a_large_plane_takes_few_transforms(monkeypatch):
    monkeypatch.setattr(fourier, "LARGE", 1)
    monkeypatch.setattr(fourier, "_STRIP", 64)
    x = torch.rand(96, 96)
    with StrictDevice() as device:
        result = fourier.filtered(x.to("meta"), torch.ones(96, 49).to("meta"), x.shape).cpu()
    torch.testing.assert_close(result, x)
    assert 0 < sum(count for name, count in device.calls.items() if "fft" in name) <= 32


@pytest.mark.parametrize(("limited", "calls"), [(False, 1), (True, 3)])
def test_colours_go_one_by_one_only_under_a_memory_limit(limited, calls):
    seen = []
    with restoring(limited):
        by_planes(lambda x: seen.append(x) or x, torch.empty(1, 3, 1024, 1024, device="meta"))
    assert len(seen) == calls


def test_gloo_is_given_only_the_cpus_tensors(monkeypatch):
    def all_reduce(tensor):
        assert tensor.is_cpu
        tensor.mul_(2)

    monkeypatch.setattr(distributed, "size", lambda: 2)
    monkeypatch.setattr(torch.distributed, "all_reduce", all_reduce)
    with StrictDevice():
        total = distributed.add_up(torch.ones(2).to("meta"))
        assert total.is_meta and total.tolist() == [2, 2]


def test_every_kind_of_network_passes_the_first_use_check():
    with StrictDevice():
        assert selfcheck.gradient_error(gradient.written_residual, torch.device("meta")) < 1e-5


def test_planted_strided_filters_and_pytorchs_own_padding_are_caught(monkeypatch):
    monkeypatch.setattr(gradient, "dense", lambda weight: weight)
    with StrictDevice():
        with pytest.raises(AssertionError, match="ignores the strides"):
            selfcheck.gradient_error(gradient.written_residual, torch.device("meta"))
        with pytest.raises(RuntimeError, match="deterministic"):
            padded, x = (torch.ones(1, 1, side, side).to("meta") for side in (4, 2))
            aten.replication_pad2d_backward(padded, x, [1] * 4)


def test_a_device_whose_convolutions_are_wrong_leaves_the_prior_to_the_cpu(
    photo, monkeypatch, caplog
):
    class Faulty(StrictDevice):
        def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
            result = super().__torch_dispatch__(operation, types, arguments, keywords)
            if operation == aten.convolution.default and result.is_meta:
                result.numbers.mul_(1.1)
            return result

    denoiser, device = pnp.load_denoiser(), torch.device("meta")
    expected = denoiser.potential_grad(photo(8), 0.1)
    monkeypatch.setattr(gradient, "_is_real", lambda x: True)
    with Faulty():
        result = denoiser.to(device).potential_grad(photo(8).to(device), 0.1).cpu()
    selfcheck.checked_backend.cache_clear()
    assert (result - expected).norm() < 1e-4 * expected.norm() and "--device cpu" in caplog.text


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
@pytest.mark.parametrize("options", CASES)
def test_cuda_agrees_with_the_cpu(photo, options):
    if options.get("prior") == "wavelet":
        pytest.importorskip("pywt")
    result = restored(photo(12).cuda(), options | {"precision": "full"})
    assert result.is_cuda
    torch.testing.assert_close(
        result.cpu(),
        restored(photo(12), options | {"device": "cpu", "precision": "full"}),
        atol=2e-3,
        rtol=0,
    )
