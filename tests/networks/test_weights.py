import argparse
import functools
import http.server
import os
import threading
from pathlib import Path

import pytest
import torch

import pnp
from pnp.networks.architecture import Architecture
from pnp.networks.cards import load_model, read_card
from pnp.networks.tensors import read_tensors, write_tensors
from pnp.networks.weights import load_network, save_network
from pnp.runtime.files import bundled
from pnp.training.start import random_network

deepinv = pytest.importorskip("deepinv")


def official(channels=3, activation="E", widths=(32, 32, 32, 32), blocks=2):
    """deepinv's GS-DRUNet, with weights large enough that every layer matters."""
    torch.manual_seed(0)
    model = deepinv.models.GSDRUNet(1.0, channels, channels, blocks, widths, activation)
    for weight in model.parameters():
        torch.nn.init.orthogonal_(weight, 0.6)
    return model


@pytest.mark.parametrize(
    ("channels", "letter", "activation", "widths", "blocks"),
    [(3, "E", None, (64, 128, 256, 512), 2), (1, "s", "softplus", (8, 16, 16, 32), 1)],
)
def test_deepinvs_checkpoint_gives_deepinvs_potential_and_gradient(
    tmp_path, photo, channels, letter, activation, widths, blocks
):
    theirs, x = official(channels, letter, widths, blocks), photo(40, 48, channels)
    torch.save({"state_dict": theirs.state_dict()}, tmp_path / "model.ckpt")
    ours = pnp.load_denoiser(tmp_path / "model.ckpt", activation=activation)
    torch.testing.assert_close(ours.potential(x, 0.1), theirs.potential(x, 0.1), rtol=1e-5, atol=0)
    expected = theirs.potential_grad(x.clone(), 0.1)
    assert (ours.potential_grad(x, 0.1) - expected).norm() < 1e-5 * expected.norm()
    assert (ours.potential_grad(x, 0.2) - expected).norm() > 1e-3 * expected.norm()


class AttributeDict(dict):
    """As Lightning's."""


@pytest.mark.parametrize("holder", [dict, AttributeDict, argparse.Namespace])
def test_a_lightning_checkpoint_tells_its_activation(tmp_path, holder, caplog, monkeypatch):
    monkeypatch.setattr(AttributeDict, "__module__", "argparse")  # where pickle can find it
    monkeypatch.setattr(argparse, "AttributeDict", AttributeDict, raising=False)
    path, state = tmp_path / "model.ckpt", official(widths=(4,) * 4).state_dict()
    for letter, activation in (("E", "elu"), ("s", "softplus")):
        torch.save({"state_dict": state, "hyper_parameters": holder(act_mode=letter)}, path)
        assert load_network(path)[0].architecture.activation == activation
    assert not caplog.text
    assert load_network(path, "elu")[0].architecture.activation == "elu"
    assert "records the activation 'softplus'" in caplog.text
    torch.save({"state_dict": state, "hyper_parameters": holder(act_mode="R")}, path)
    with pytest.raises(pnp.InputError, match="act_mode"):
        load_network(path)


def test_a_plain_drunet_is_not_taken_for_a_potential(tmp_path):
    plain = deepinv.models.DRUNet(nc=(4,) * 4, pretrained=None)
    torch.save(plain.state_dict(), path := tmp_path / "drunet.pth")
    with pytest.raises(pnp.InputError, match="plain DRUNet"):
        load_network(path)
    assert load_network(path, "elu")[0].architecture.blocks == (4,) * 4


class Trap:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.mark.parametrize("zipped", [True, False])
def test_pickled_code_is_read_past_and_never_run(tmp_path, zipped):
    state = official().state_dict()
    contents = {
        "state_dict": state,
        "args": argparse.Namespace(a=1),
        "trap": Trap(tmp_path / "ran"),
    }
    torch.save(contents, tmp_path / "model.ckpt", _use_new_zipfile_serialization=zipped)
    network, _ = load_network(tmp_path / "model.ckpt")
    assert torch.equal(network.head.weight, state["student_grad.model.m_head.weight"])
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("fault", ["missing", "extra", "shape", "nan"])
def test_no_tensor_is_skipped(tmp_path, fault):
    state, name = official().state_dict(), "student_grad.model.m_tail.weight"
    if fault == "missing":
        del state[name]
    elif fault == "extra":
        state[name.replace("weight", "bias")] = torch.zeros(3)
    else:
        state[name] = state[name][:2] if fault == "shape" else state[name] * torch.nan
    torch.save(state, tmp_path / "model.ckpt")
    with pytest.raises(pnp.InputError, match="tail"):
        pnp.load_denoiser(tmp_path / "model.ckpt")


@pytest.mark.parametrize(
    "contents", [b"", b"<html>", b"PK\x03\x04junk", b"\x80\x02junk", b"12345678{"]
)
def test_a_file_that_is_no_checkpoint_is_named(tmp_path, contents):
    (tmp_path / "bad.ckpt").write_bytes(contents)
    with pytest.raises(pnp.InputError, match=r"bad\.ckpt"):
        pnp.load_denoiser(tmp_path / "bad.ckpt")


def test_our_format_keeps_the_architecture_and_refuses_a_newer_version(tmp_path):
    network = random_network(Architecture(1, (4, 6), (1, 2), "silu", 2, True), 0)
    save_network(path := tmp_path / "own.safetensors", network)
    loaded, _ = load_network(path)
    assert loaded.architecture == network.architecture
    torch.testing.assert_close(loaded.state_dict(), network.state_dict(), rtol=0, atol=0)
    tensors, facts = read_tensors(path)
    write_tensors(path, tensors, facts | {"version": 99})
    with pytest.raises(pnp.InputError, match="newer"):
        load_network(path)


def flops(shape):
    """Floating-point operations a pixel of one pass, by direct convolution."""
    scales = list(zip(shape.convolutions, shape.widths, shape.cells, strict=True))
    inner = sum(18 * n * width**2 / cell**2 for n, width, cell in scales)
    links = zip(shape.widths, shape.widths[1:], shape.cells, strict=False)
    between = sum(4 * fine * coarse / cell**2 for fine, coarse, cell in links)
    return inner + between + 36 * shape.channels * shape.widths[0]


@pytest.mark.parametrize("name", ["colour", "grey"])
def test_bundled_models_match_their_cards(name):
    card, shape = read_card(name), load_model(name).network.architecture
    assert Architecture(**card["architecture"]) == shape
    assert (bundled("weights") / card["source"]["file"]).stat().st_size < 10**7
    assert flops(shape) < flops(Architecture(shape.channels)) / 5


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A local server in Hugging Face's place. Gives the served path and the cached one."""
    served = tmp_path / "site/deepinv/gradientstep/resolve/main/GSDRUNet_torch.ckpt"
    served.parent.mkdir(parents=True)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "site")
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setenv("HF_ENDPOINT", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "torch"))
    yield served, Path(torch.hub.get_dir(), "checkpoints", served.name)
    server.shutdown()
    server.server_close()


def test_the_official_file_is_downloaded_once_into_deepinvs_cache(mirror):
    served, cached = mirror
    torch.save(official().state_dict(), served)
    first = pnp.load_denoiser("gsdrunet")
    assert cached.read_bytes() == served.read_bytes()
    served.unlink()
    assert torch.equal(pnp.load_denoiser("gsdrunet").network.tail.weight, first.network.tail.weight)


@pytest.mark.parametrize("answer", [None, "<html>Please log in</html>"])
def test_a_failed_download_says_where_to_get_the_file_and_where_to_put_it(mirror, answer):
    served, cached = mirror
    if answer:
        served.write_text(answer)
    with pytest.raises(pnp.RunError) as raised:
        pnp.load_denoiser("gsdrunet")
    assert "deepinv/gradientstep" in str(raised.value) and str(cached) in str(raised.value)
    assert not list(cached.parent.iterdir())
