"""An output keeps the light, says how it was made, and survives its surroundings."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
import tifffile
from PIL import Image

import pnp
from pnp.io.images import read_image

QUICK = ("--prior", "tv", "--noise", "5/255", "--max-sweeps", "1")
GREY = np.random.default_rng(0).integers(100, 140, (12, 12), np.uint8)
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions, names or signals")


@pytest.fixture(autouse=True)
def picture(cli):
    Image.fromarray(GREY).save("in.png")


@pytest.fixture
def bead():
    """A spot that fits 16 bits only while it is blurred."""
    light = np.full((24, 24), 500.0)
    light[11:13, 11:13] = 150_000
    return np.random.default_rng(0).poisson(scipy.ndimage.gaussian_filter(light, 1.3)).astype("u2")


def test_gathered_light_is_written_as_floats_or_refused(cli, bead):
    Image.fromarray(bead).save("in.png")
    model = ("--kernel", "gaussian:1.3", "--prior", "roughness", "--noise", 0.001)
    command = ("restore", "in.png", *model, "-o")
    assert cli(*command, "out.tif")[0] == 0
    result = tifffile.imread("out.tif")
    assert result.max() > 80_000 and result.sum() == pytest.approx(bead.sum(), rel=0.02)
    status, _, errors = cli(*command, "out.png")
    assert status == 2 and "write a .tif" in errors and not os.path.exists("out.png")
    assert cli(*command, "out.png", "--depth", 16)[0] == 0
    assert np.asarray(Image.open("out.png")).max() == 65535


def test_gathered_light_comes_back_to_python_as_floats(bead):
    result = pnp.restore(bead, kernel="gaussian:1.3", prior="roughness", noise=0.001).image
    assert result.max() > 80_000 and result.sum() == pytest.approx(bead.sum(), rel=0.02)
    shown = pnp.restore(
        (bead >> 8).astype("u1"), kernel="gaussian:1.3", prior="roughness", noise=0.001
    ).image
    assert shown.dtype == np.uint8
    assert pnp.degrade(np.full((8, 8), 65535, "u2"), noise=0.2).dtype == np.uint16


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "webp", "avif", "jxl", "pgm", "fits"])
def test_an_output_records_its_command_and_no_folder(cli, tmp_path, suffix):
    if suffix == "fits":
        pytest.importorskip("astropy")
    os.mkdir("secret")
    os.rename("in.png", "secret/né.png")
    np.save("secret/psf.npy", np.ones((1, 3)))
    Path("secret/run.yaml").write_text(f"kernel: {tmp_path}/secret/psf.npy")
    flags = ("--config", "secret/run.yaml", "--report", "secret/r.json", *QUICK)
    status, _, errors = cli("restore", "secret/né.png", "-o", f"secret/a.{suffix}", *flags)
    stored = Path(f"secret/a.{suffix}").read_bytes().replace(b"HISTORY ", b"")
    assert status == 0 and "EXIF" not in errors and b"secret" not in stored
    assert f"pnp-restore {pnp.__version__}: pnp restore".encode() in stored
    assert b"--kernel psf.npy" in stored and b"5/255" in stored
    assert read_image(f"secret/a.{suffix}").samples.shape[1:3] == GREY.shape


@posix
def test_a_replaced_output_stays_private(cli):
    for name in ("out.png", "r.json"):
        Path(name).touch(0o600)
    assert cli("restore", "in.png", "-o", "out.png", "--report", "r.json", *QUICK)[0] == 0
    assert {os.stat(name).st_mode & 0o777 for name in ("out.png", "r.json")} == {0o600}


@posix
def test_escape_codes_in_names_are_spelled_out(cli):
    os.rename("in.png", "a\x1b[2J.png")
    Path("b\x1b]0;x\x07\n.png").write_text("no image")
    errors = cli("restore", ".", "-o", "out", *QUICK)[2]
    assert "\x1b" not in errors and r"a\x1b[2J.png" in errors and r"\x07\n.png" in errors


@pytest.mark.parametrize("kind", ["closed", "broken"])
def test_the_output_is_written_though_nobody_listens(cli, monkeypatch, kind):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", pipe if kind == "broken" else None)
        status, output, _ = cli("restore", "in.png", "-o", "out.png", *QUICK)
    assert (status, output) == (0, "") and Image.open("out.png").size == (12, 12)


def test_what_a_killed_run_half_wrote_is_cleared_away(cli):
    for name in (".out.png.lock", ".out.png.0123abcd.part"):
        Path(name).touch()
    assert cli("restore", "in.png", "-o", "out.png", *QUICK)[0] == 0
    assert sorted(os.listdir()) == ["in.png", "out.png"]
