"""Any prior, task, noise model, bound and solver combine, or are refused for a stated reason."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch

import pnp
import pnp.operators
from pnp.experiments.cases import Case
from pnp.likelihoods import NOISE_MODELS
from pnp.priors import PRIORS
from pnp.solving.methods import match
from pnp.solving.settings import SOLVERS

TASKS = {
    "denoise": {},
    "deblur": {"kernel": "gaussian:0.8"},
    "enlarge": {"scale": 2},
    "inpaint": {"mask": np.eye(32, dtype=bool)},
}
NOISES = {
    "gaussian": {"noise": 0.04},
    "camera": {"noise": 0.03},
    "poisson": {"gain": 0.01},
    "impulse": {"noise": 0.2},
}
TABLE = list(itertools.product(PRIORS, NOISES))


@pytest.fixture(autouse=True)
def quick_start(monkeypatch):
    monkeypatch.setattr("pnp.priors.total_variation._START_SWEEPS", 1)


def error(image, clean):
    return (image - clean).square().mean().sqrt()


def test_the_table_has_every_noise_model():
    assert NOISES.keys() == NOISE_MODELS.keys()


@pytest.mark.slow
@pytest.mark.parametrize(("prior", "noise"), TABLE)
def test_auto_solves_every_combination(photo, prior, noise):
    clean = photo(32, channels=1, top=90, left=190)
    if prior == "text":
        clean = torch.full_like(clean, 0.9)
        clean[..., 3:23, 4:13] = 0.05
    for task, flags in TASKS.items():
        flags = flags | NOISES[noise] | {"noise_model": noise}
        result = pnp.restore(pnp.degrade(clean, **flags), prior=prior, max_sweeps=1, **flags)
        report = result.report
        assert (report["task"], report["prior"], report["noise_model"]) == (task, prior, noise)
        assert result.history[-1]["objective"] <= report["initial_objective"]
        assert error(result.image, clean) < 0.6 * clean.std(), task


@pytest.mark.slow
@pytest.mark.parametrize(("prior", "noise"), TABLE)
def test_a_named_solver_descends_or_says_what_it_lacks(photo, prior, noise):
    flags = NOISES[noise] | {"noise_model": noise, "kernel": "box:2", "prior": prior}
    case, taken = Case.of(photo(8, channels=1), **flags), []
    work = case.solve
    for solver in SOLVERS[1:]:
        settings = replace(work.settings, solver=solver)
        try:
            work.method = match(work.objective, work.problem, work.plan, settings, ())
        except pnp.InputError as refusal:
            assert str(refusal).startswith(f"--solver {solver} needs a")
            continue
        taken.append(solver)
        result = case.run(max_sweeps=1)
        assert result.history[-1]["objective"] <= result.initial_objective * (1 + 1e-6), solver
    assert taken and (prior != "gs" or set(SOLVERS[1:]) - set(taken) == {"ipmm"})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "solver"),
    [
        ("gs", "phila-v1"),
        ("gs", "phila-v5"),
        *((prior, "auto") for prior in PRIORS if prior != "lowrank"),
    ],
)
def test_bounds_hold_in_every_iterate(photo, prior, solver):
    counts = (
        1000 + 500 * pnp.degrade(photo(16, channels=1), kernel="box:3", noise=0.02)[0, 0].numpy()
    )
    low, high = np.percentile(counts, [20, 80])
    seen = []
    flags = {"kernel": "box:3", "prior": prior, "solver": solver, "max_sweeps": 3}
    result = pnp.restore(counts, bounds=(low, high), callback=lambda x, _: seen.append(x), **flags)
    assert (
        low - 1e-3 <= np.min([*seen, result.image]) <= np.max([*seen, result.image]) <= high + 1e-3
    )
    assert np.ptp(seen[-1]) > 0.8 * (high - low)


@pytest.mark.slow
@pytest.mark.parametrize(("prior", "blocks"), [("gs", 4), ("tv", 1)])
def test_block_phila_and_auto_agree_on_counted_photons(photo, prior, blocks):
    flags = {"kernel": "gaussian:0.8", "gain": 0.02, "boundary": "periodic"}
    data = pnp.degrade(photo(16, channels=1) ** 2, **flags)
    flags |= {"prior": prior, "max_sweeps": 40}
    first = pnp.restore(data, **flags).report
    second = pnp.restore(data, solver="phila-v1", blocks=blocks, **flags).report
    best, other = (report["history"][-1]["objective"] for report in (first, second))
    assert abs(other - best) < 0.05 * (first["initial_objective"] - best)


def test_a_start_is_taken_and_a_callback_stops_the_solve(photo):
    flags = {"kernel": "box:3", "noise": 0.02}
    data, records = pnp.degrade(clean := photo(20), **flags), []

    def stop(image, record):
        records.append(record)
        return image.shape == clean.shape and len(records) == 2

    result = pnp.restore(data, callback=stop, **flags)
    assert (result.stop_reason, result.history) == ("stopped", records)
    unmoved = pnp.restore(data, start=clean, max_sweeps=0, final_denoise=False, **flags).image
    torch.testing.assert_close(unmoved, clean)
    with pytest.raises(pnp.InputError, match="start is"):
        pnp.restore(data, start=clean[..., 1:], **flags)


@pytest.mark.parametrize("gain", [1, 3000])
def test_an_operator_of_any_gain_and_shape_is_inverted(photo, gain):
    class Mixtures(pnp.operators.Operator):
        matrix = gain * torch.linalg.qr(torch.randn(256, 128, generator=torch.Generator()))[0]

        def apply(self, x):
            return x.flatten(1) @ self.matrix

        def adjoint(self, y):
            return (y @ self.matrix.T).view(-1, 1, 16, 16)

    clean, operator = photo(16, channels=1), Mixtures()
    data = operator.apply(clean)
    result = pnp.restore(data, operator=operator, noise=min(0.005 * gain, 1), max_sweeps=10)
    assert error(result.image, clean) < 0.2 * error(operator.adjoint(data) / gain**2, clean)


def test_a_deepinv_physics_is_taken(photo):
    physics = pytest.importorskip("deepinv").physics.Demosaicing((3, 24, 24))
    clean = photo(24)
    result = pnp.restore(physics.A(clean), operator=physics, noise=0.005, max_sweeps=5)
    assert error(result.image, clean) < 0.025


def test_a_black_box_denoiser_runs_without_a_guarantee(photo):
    flags, inner = {"kernel": "gaussian:1.2", "noise": 0.02}, pnp.load_denoiser()
    data = pnp.degrade(clean := photo(24, top=96, left=196), **flags)
    result = pnp.restore(data, denoiser=lambda x, sigma: inner(x, sigma).numpy(), **flags)
    assert "no guarantee" in result.report["guarantee"] and result.stop_reason == "completed"
    assert error(result.image, clean) < 0.7 * error(data, clean)
    with pytest.raises(pnp.InputError, match="needs a prior with a value"):
        pnp.restore(data, denoiser=inner, solver="gs-pnp", **flags)


def test_each_image_of_a_batch_may_have_its_own_kernel(photo):
    kernels = torch.stack([torch.eye(5), torch.eye(5).flip(0)])[:, None]
    data = pnp.degrade(photo(16).expand(2, -1, -1, -1), kernel=kernels, noise=0.01)
    flags = {"noise": 0.01, "max_sweeps": 2}
    both = pnp.restore(data, kernel=kernels, **flags).image
    for image, kernel, ours in zip(data, kernels, both, strict=True):
        torch.testing.assert_close(ours, pnp.restore(image, kernel=kernel[0], **flags).image)
