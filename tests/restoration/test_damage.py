"""`--mask auto`."""

import numpy as np
import pytest
import skimage.data
import skimage.draw
import tifffile
import torch
from numpy.testing import assert_array_equal
from PIL import Image
from safetensors.torch import load_file

import pnp
from pnp.errors import InputError
from pnp.estimation import damage
from pnp.model.observation import Observation, Source
from pnp.networks.damage import DamageNet
from pnp.training.damage import train

CLEAN = skimage.data.astronaut()[70:166, 176:272]
QUICK = ("--noise", 0, "--max-sweeps", 1)


def scratched():
    marks = np.zeros(CLEAN.shape[:2], bool)
    marks[skimage.draw.line(50, 8, 88, 85)] = True
    marks |= np.roll(marks, 1, 0)
    return np.where(marks[..., None], np.uint8(255), CLEAN), marks


def found_in(image):
    data = torch.tensor(np.atleast_3d(image), dtype=torch.float32).permute(2, 0, 1)[None]
    seen = lambda part: Observation(part, Source(None))  # noqa: E731
    return damage.find_damage(lambda box: seen(box.of(data)), data.shape[2:], seen(data))


@pytest.mark.parametrize("channels", [slice(3), 1], ids=["colour", "grey"])
def test_a_light_scratch_is_found_and_little_else(channels):
    image, marks = scratched()
    found = found_in(image[..., channels])
    assert found[marks].mean() > 0.8 and found.sum() < 3 * marks.sum()


def test_hot_pixels_are_found():
    image, places = CLEAN // 2, tuple(np.random.default_rng(0).integers(96, size=(2, 20)))
    image[places] = 255
    assert found_in(image)[places].mean() >= 0.9


def test_a_face_and_print_are_left_alone():
    assert_array_equal(pnp.restore(CLEAN, mask="auto").image, pnp.restore(CLEAN).image)
    assert not found_in(skimage.data.page()).any()


def test_units_tiles_and_holes_change_little(monkeypatch):
    image = np.tile(scratched()[0], (1, 3, 1)).astype(float)
    whole = found_in(image)
    assert (found_in(1e-5 * image - 0.01) != whole).sum() < 5
    monkeypatch.setattr(damage, "_TILE", 64)
    assert (found_in(image) != whole).sum() < 10
    image[:10, :10] = np.nan
    assert (found_in(image) != whole).mean() < 0.005


@pytest.mark.parametrize("value", [0.0, np.nan])
@pytest.mark.parametrize("shape", [(1, 1), (3, 50, 2)])
def test_nothing_is_found_in_nothing(shape, value):
    assert not found_in(np.full(shape, value)).any()


def test_the_saved_mask_gives_the_same_result(tmp_path):
    image, file = scratched()[0], tmp_path / "mask.png"
    mended = pnp.restore(image, mask="auto", noise=0, grow_mask=1, save_mask=file).image
    assert np.mean((mended / 1 - CLEAN) ** 2) < np.mean((image / 1 - CLEAN) ** 2) / 2.5
    assert np.count_nonzero(Image.open(file)) > found_in(image).sum()
    assert_array_equal(pnp.restore(image, mask=file, noise=0).image, mended)


def test_each_file_and_page_has_its_own_mask(cli, tmp_path):
    (tmp_path / "in").mkdir()
    tifffile.imwrite("in/a.tif", np.stack([CLEAN, scratched()[0]]), photometric="rgb")
    Image.fromarray(CLEAN).save("in/b.png")
    status, _, errors = cli(
        "restore", "in", "-o", "out", "--mask", "auto", "--save-mask", "m.tif", *QUICK
    )
    assert status == 0 and "no damage was found" in errors
    assert [page.any() for page in tifffile.imread("m-a-tif.tif")] == [False, True]
    assert not tifffile.imread("m-b-png.tif").any()
    first, second = tifffile.imread("out/a.tif")
    assert abs(first / 1 - CLEAN).max() <= 1 and (second != scratched()[0]).any()


def test_what_makes_no_sense_is_refused():
    with pytest.raises(InputError, match="volume"):
        pnp.restore(np.ones((8, 16, 16)), axes="ZYX", kernel=np.ones((3, 3, 3)), mask="auto")
    with pytest.raises(InputError, match="operator"):
        pnp.restore(torch.ones(1, 1, 8, 8), operator=lambda x: x, mask="auto")
    with pytest.raises(InputError, match="a mask that you give"):
        pnp.restore(CLEAN, mask="auto", invert_mask=True)
    with pytest.raises(InputError, match="to add some"):
        pnp.degrade(CLEAN, mask="auto")


@pytest.mark.slow
def test_training_writes_weights_that_load(tmp_path):
    Image.fromarray(skimage.data.astronaut()).save(tmp_path / "a.png")
    train(tmp_path, file := tmp_path / "w.safetensors", minutes=1e-3)
    weights = load_file(file)
    DamageNet().load_state_dict(weights)
    assert all(weight.isfinite().all() for weight in weights.values())
