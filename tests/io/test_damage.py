"""The project's own files after a cut, a run of zeros or flipped bits, and as first released.

Text has no checksum, because people edit it. A changed digit there is another valid file, so the
most that can be asked is that whatever the damage did not touch is read as before.
"""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image

from pnp.compression.files import decompress_file
from pnp.errors import InputError
from pnp.io.positions import read_positions
from pnp.optics import load_kernel
from pnp.training.recipe import Recipe

FIXTURES = Path(__file__).parents[1] / "fixtures"
POSITIONS = (
    b"frame,x_nm,y_nm,intensity\n1,1234.56,88.25,1500.5\n1,301.50,2750.12,820\n2,45.75,9.00,7\n"
)


def damaged(whole, path, trials=150):
    """Write each damaged copy in turn, and yield the kind of its damage."""
    random = np.random.default_rng(0)
    for kind in ("cut", "zeros", "flip") * trials:
        data, start = bytearray(whole), random.integers(len(whole))
        if kind == "cut":
            del data[start:]
        elif kind == "zeros":
            length = random.integers(1, len(whole) - start + 1)
            data[start : start + length] = bytes(int(length))
        else:
            data[start] ^= 1 << random.integers(8)
        if data != whole:
            path.write_bytes(data)
            yield kind


def results(read, whole, path):
    """What `read` makes of each damaged copy that it does not refuse in one line."""
    for kind in damaged(whole, path):
        try:
            result = read(path)
        except InputError as error:
            assert "\n" not in str(error)
        else:
            assert kind != "zeros"
            yield kind, result


def recipe(path):
    given = Recipe.given({}, path)
    return {name: getattr(Recipe(**given), name) for name in given}


def test_files_of_version_1_still_open(tmp_path):
    decompress_file(str(FIXTURES / "ramp.pnpz"), str(tmp_path / "a.png"))
    assert_array_equal(Image.open(tmp_path / "a.png"), Image.open(FIXTURES / "ramp_decoded.png"))
    settings = recipe(FIXTURES / "train_version_1.yaml")
    assert (settings["steps"], settings["learning_rate"], settings["channels"]) == (2400, 0.002, 1)


def test_a_damaged_compressed_image_is_always_refused(tmp_path):
    for _ in damaged((FIXTURES / "ramp.pnpz").read_bytes(), tmp_path / "a.pnpz"):
        with pytest.raises(InputError, match=r"a\.pnpz"):
            decompress_file(str(tmp_path / "a.pnpz"), str(tmp_path / "a.png"))
    assert not (tmp_path / "a.png").exists()


def test_damage_to_a_config_changes_one_setting_at_most(tmp_path):
    source = FIXTURES / "train_version_1.yaml"
    right = recipe(source)
    for _, found in results(recipe, source.read_bytes(), tmp_path / "a.yaml"):
        assert found.keys() <= right.keys()
        assert sum(value != right[name] for name, value in found.items()) <= 1


def test_cut_positions_are_whole_rows_and_a_flip_changes_one_row(tmp_path):
    (tmp_path / "a.csv").write_bytes(POSITIONS)
    right = read_positions(tmp_path / "a.csv").tolist()
    for kind, found in results(read_positions, POSITIONS, tmp_path / "a.csv"):
        assert sum(row not in right for row in found.tolist()) <= (kind == "flip")


def test_a_damaged_kernel_is_refused_or_is_still_a_kernel(tmp_path):
    whole = b"0.05,0.125,0.025\n0.1,0.4,0.15\n0.0,0.1,0.05\n"
    for _, found in results(load_kernel, whole, tmp_path / "a.csv"):
        assert found.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_positions, 'frame,x_nm,y_nm\n1,"1,234",820\n', "group thousands"),
        (read_positions, "frame;x_nm;y_nm\n1;1.234;820\n", "group thousands"),
        (load_kernel, "a,b,c\n-,-,-\n1,2,1\n2,4,2\n1,2,1\n", "line 2: '-'"),
    ],
)
def test_text_with_two_readings_is_refused(tmp_path, read, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.csv")
