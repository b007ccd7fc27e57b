import os

import numpy as np
import pytest

from pnp.errors import InputError
from pnp.io.images import Header, check_distinct, check_output, find_images


def header(pages=1, channels=3, width=8):
    return Header(pages, 8, width, channels, np.dtype("u1"), 0)


@pytest.mark.parametrize(
    ("name", "size", "message"),
    [
        ("a.gif", None, "suffix"),
        ("folder.png", None, "is a folder"),
        ("file/a.png", None, "not a folder"),
        ("a" * 300 + ".png", None, "too long"),
        ("a.png", header(pages=10), "10 pages"),
        ("a.npy", header(pages=10), "10 pages"),
        ("a.jpg", header(channels=5), "5 channels"),
        ("a.pgm", header(), "colour"),
        ("a.webp", header(width=20000), "16383"),
    ],
    ids=lambda _: "",
)
def test_outputs_that_cannot_work(tmp_path, name, size, message):
    (tmp_path / "folder.png").mkdir()
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=message):
        check_output(tmp_path / name, size)


def test_an_unwritable_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may write anywhere
    with pytest.raises(InputError, match="no permission"):
        check_output(tmp_path / "new" / "a.png")


def test_checking_creates_nothing(tmp_path):
    check_output(tmp_path / "new" / "a.TIF", header(10, 5))
    assert not list(tmp_path.iterdir())


def test_outputs_differ_from_inputs_and_from_each_other(tmp_path):
    source = tmp_path / "a.png"
    source.touch()
    (tmp_path / "soft.png").symlink_to(source)
    (tmp_path / "hard.png").hardlink_to(source)
    for name in ("a.png", "new/../a.png", "soft.png", "hard.png"):
        with pytest.raises(InputError, match="overwrite"):
            check_distinct([tmp_path / name], [source])
    for name in ("b.png", "B.PNG"):
        with pytest.raises(InputError, match="one file"):
            check_distinct([tmp_path / "b.png", tmp_path / name], [source])
    check_distinct([tmp_path / "b.png", tmp_path / "c.png"], [source, source])


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    with pytest.raises(InputError, match="overwrite"):
        check_distinct([tmp_path / "a.png"], ["~/a.png"])


def test_finding_images(tmp_path):
    for name in ("b.JPG", "a.png", "._a.png", "notes.txt", "in.png/c.tif", ".cache/d.png"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert [path.name for path in find_images(tmp_path)] == ["a.png", "b.JPG"]
    assert [path.name for path in find_images(tmp_path, True)] == ["a.png", "b.JPG", "c.tif"]
    with pytest.raises(InputError, match="absent"):
        find_images(tmp_path / "absent")
