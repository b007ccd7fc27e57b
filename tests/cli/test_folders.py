"""Runs over folders account for every file."""

import os
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

QUICK = ("--prior", "tv", "--noise", 0.02, "--max-sweeps", 1)
GREY = np.random.default_rng(0).integers(100, 140, (12, 12), np.uint8)


def save(*names):
    for name in map(Path, names):
        name.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(GREY).save(name)


def found(folder):
    return sorted(path.relative_to(folder).as_posix() for path in Path(folder).rglob("*.*"))


def test_what_is_passed_over_is_named_and_what_was_done_is_listed(cli):
    save("in/a.png", "in/b.bmp", "in/moving.gif", "in/day 2/c.png")
    status, _, errors = cli("restore", "in", "-o", "out", *QUICK)
    assert status == 0 and found("out") == ["a.png", "b.bmp"]
    assert "moving.gif" in errors and "day 2; --recursive" in errors
    *_, title, first, second = errors.splitlines()
    assert "2 files written" in title and "in/b.bmp -> out/b.bmp" in second
    assert "in/a.png -> out/a.png: denoise; noise 0.02" in first


def test_sub_folders_are_mirrored_and_results_are_not_taken_for_inputs(cli):
    save("in/a.png", "in/x/a.png", "in/x/y/b.png", "clean/a.png", "clean/x/a.tif")
    save("clean/x/y/b.png")
    for _ in range(2):
        flags = ("--recursive", "--reference", "clean", *QUICK)
        assert cli("restore", "in", "-o", "in/done", *flags)[0] == 0
        assert found("in/done") == ["a.png", "x/a.png", "x/y/b.png"]


def test_a_packed_fits_file_is_taken(cli):
    fits = pytest.importorskip("astropy.io.fits")
    os.mkdir("in")
    fits.CompImageHDU(GREY.astype("i2")).writeto("in/m31.fits.fz")
    assert cli("restore", "in", "-o", "out", *QUICK)[0] == 0 and found("out") == ["m31.fits"]


def test_a_folder_of_references_is_listed_once(cli, monkeypatch):
    save(*(f"{folder}/{number}.png" for folder in ("in", "clean") for number in range(5)))
    listed, scandir = [], os.scandir
    monkeypatch.setattr(os, "scandir", lambda path: listed.append(str(path)) or scandir(path))
    assert cli("restore", "in", "-o", "out", "--reference", "clean", *QUICK)[0] == 0
    assert listed.count("clean") == 1
