"""Weights, experts and training states: old ones open, and damaged ones are refused.

`fixtures/format1*` were written by release 0.1.0: two steps of training on the images below, and
what that release's denoiser gave then and after resuming for two more steps.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import skimage.data
import torch
from PIL import Image

import pnp
from pnp.networks.experts import load_experts, save_experts
from pnp.networks.tensors import read_tensors
from pnp.networks.weights import load_network, save_network
from pnp.runtime.files import bundled
from pnp.training.batches import Batch, Batches
from pnp.training.run import complete, train
from pnp.training.state import load_run, save_run

FIXTURES = Path(__file__).parents[1] / "fixtures"
OLD = {
    "weights": FIXTURES / "format1.safetensors",
    "experts": bundled("weights") / "experts.safetensors",
    "training": FIXTURES / "format1.state",
}
LOAD = {"weights": load_network, "experts": load_experts, "training": load_run}


@pytest.fixture
def images(cli):
    Path("images").mkdir()
    Image.fromarray(skimage.data.astronaut()[:40, :40]).save("images/a.png")
    Image.fromarray(skimage.data.astronaut()[100:160, 180:240]).save("images/b.png")


def resume(steps):
    given = {"output": "run.safetensors", "data": "images", "resume": True, "steps": steps}
    return train(complete(given))


def rewritten(kind, path):
    """The old file of this kind, as it is written today."""
    contents = LOAD[kind](OLD[kind])
    if kind == "weights":
        save_network(path, contents[0])
    elif kind == "experts":
        save_experts(path, *contents)
    else:
        save_run(path, contents)
    return path.read_bytes()


def header_end(contents):
    return 8 + int.from_bytes(contents[:8], "little")


def flipped(contents, place, random):
    changed = bytearray(contents)
    changed[place] ^= 1 << random.integers(8)
    return bytes(changed)


def test_old_weights_denoise_as_they_did(photo):
    result = pnp.load_denoiser(OLD["weights"])(photo(12), 0.1)
    expected = np.load(FIXTURES / "format1-outputs.npz")["two_steps"]
    np.testing.assert_allclose(result, expected, atol=1e-6, rtol=0)


def test_old_weights_keep_their_halo_and_rules():
    denoiser = pnp.load_denoiser(OLD["weights"])
    assert denoiser.halo == 16 and denoiser.rules["deblur"]["strength"] == [0.0904, 1.49, 0.37]


def old_batch(batches, index):
    """As release 0.1.0 drew it, with one stream of random numbers for all patches."""
    recipe, count = batches.recipe, batches.recipe.batch
    random = np.random.default_rng([recipe.seed, index])
    clean = batches.data.draw(count, 3, random)
    strata = torch.tensor((np.arange(count) + random.random(count)) / count).float()
    sigma = (recipe.sigma_min + (recipe.sigma_max - recipe.sigma_min) * strata**1.5).view(
        -1, 1, 1, 1
    )
    noise = torch.from_numpy(random.standard_normal(clean.shape, np.float32))
    return Batch(clean + sigma * noise, sigma, clean, 0)


def test_an_old_run_resumes_as_it_would_have(images, photo, caplog, monkeypatch):
    monkeypatch.setattr(Batches, "__getitem__", old_batch)
    shutil.copy(OLD["training"], "run.state")
    assert resume(4).step == 4 and not caplog.text
    result = pnp.load_denoiser("run.safetensors")(photo(12), 0.1)
    expected = np.load(FIXTURES / "format1-outputs.npz")
    # Some processors orthogonalise in bfloat16, so the two steps agree only to a few digits.
    assert (
        np.abs(result.numpy() - expected["four_steps"]).max()
        < 0.05 * np.abs(expected["four_steps"] - expected["two_steps"]).max()
    )
    assert read_tensors(Path("run.state"))[1]["version"] == 2


def test_a_run_of_version_2_resumes(images, caplog):
    shutil.copy(FIXTURES / "format2.state", "run.state")
    assert read_tensors(Path("run.state"))[1]["version"] == 2
    assert resume(3).step == 3 and not caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("kind", OLD)
def test_any_damage_is_refused_by_name(kind, tmp_path):
    path, random = tmp_path / "own.safetensors", np.random.default_rng(0)
    whole = rewritten(kind, path)
    LOAD[kind](path)
    torch.testing.assert_close(
        safetensors.torch.load(whole), safetensors.torch.load_file(OLD[kind]), rtol=0, atol=0
    )
    places = [*random.integers(header_end(whole), size=100), *random.integers(len(whole), size=50)]
    for place in places:
        count = len(whole[place : place + random.choice([1, 64, len(whole)])])
        zeroed = whole[:place] + bytes(count) + whole[place + count :]
        for damaged in {whole[:place], zeroed, flipped(whole, place, random)} - {whole}:
            path.write_bytes(damaged)
            with pytest.raises(pnp.InputError, match=r"own\.safetensors"):
                LOAD[kind](path)


@pytest.mark.parametrize("kind", OLD)
def test_a_file_without_a_checksum_is_refused_if_it_ends_in_zeros(kind, tmp_path):
    whole = OLD[kind].read_bytes()
    (path := tmp_path / "old").write_bytes(whole[: len(whole) // 2].ljust(len(whole), b"\0"))
    with pytest.raises(pnp.InputError, match="damaged"):
        LOAD[kind](path)


@pytest.mark.slow
def test_a_changed_header_without_a_checksum_gives_no_traceback(images):
    whole, random, refused = OLD["training"].read_bytes(), np.random.default_rng(0), 0
    facts = range(whole.index(b"architecture"), whole.index(b"version"))
    for place in [*random.choice(facts, 100), *random.integers(header_end(whole), size=60)]:
        Path("run.state").write_bytes(flipped(whole, place, random))
        try:
            resume(2)
        except pnp.InputError as error:
            refused += "run.state" in str(error)
    assert refused > 140


@pytest.mark.parametrize(
    ("kind", "words"),
    [("weights", "--prior gs"), ("experts", "--prior foe"), ("training", "--res")],
)
def test_a_file_in_the_wrong_place_is_told_where_it_belongs(kind, words):
    for other in LOAD.keys() - {kind}:
        with pytest.raises(pnp.InputError, match=f"for (train )?{words}"):
            LOAD[other](OLD[kind])
