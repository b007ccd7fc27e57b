import numpy as np
import pytest
import skimage.data
from numpy.testing import assert_array_equal
from PIL import Image

import pnp
from pnp.errors import InputError
from pnp.io.images import read_mask, read_mask_size
from pnp.io.images.masks import check_convention

MISSING = np.zeros((24, 32), bool)
MISSING[3:9, 5:20] = True
ON, ZERO, FULL = MISSING * np.uint8(255), np.zeros((24, 32), "u1"), np.full((24, 32), 255, "u1")
PHOTO = np.random.default_rng(0).integers(256, size=(24, 32, 3), dtype="u1")
MASKS = {
    "bits.png": MISSING,
    "ones.png": MISSING.astype("u1"),
    "blue.png": np.dstack([ZERO, ZERO, ON]),
    "opaque.png": np.dstack([ON, ON, ON, FULL]),
    "black-strokes.png": np.dstack([ZERO, ZERO, ZERO, ON]),
    "strokes-on-hidden-white.png": np.dstack([FULL, ON]),
    "erased-photo.png": np.dstack([PHOTO, ~ON]),
    "erased-black.png": np.dstack([ZERO, ~ON]),
    "ringing.jpg": ON,
}


@pytest.mark.parametrize("name", MASKS)
def test_ways_of_painting_one_mask(tmp_path, name):
    Image.fromarray(MASKS[name]).save(tmp_path / name)
    assert_array_equal(read_mask(tmp_path / name), MISSING, strict=True)


def test_a_mask_applies_as_displayed(tmp_path):
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(np.rot90(ON)).save(tmp_path / "m.png", exif=exif)
    assert_array_equal(read_mask(tmp_path / "m.png"), MISSING)


def test_a_boolean_array(tmp_path):
    np.save(tmp_path / "m.npy", MISSING)
    assert_array_equal(read_mask(tmp_path / "m.npy"), MISSING)


def test_a_mask_s_size_is_read_without_its_pixels(tmp_path):
    (tmp_path / "a.pgm").write_bytes(b"P5 30000 20000 255\n")
    assert read_mask_size(tmp_path / "a.pgm") == (20000, 30000)


SCENE = skimage.data.coffee()[100:196, 200:296]
DOWN, ACROSS = np.mgrid[:96, :96]
CHANCE = np.random.default_rng(0).random((96, 96))
DAMAGE = {
    "hair": DOWN == ACROSS // 2 + 9,
    "strokes": (abs(DOWN - 30) < 3) | (abs(DOWN - 2 * ACROSS) < 4),
    "dust": (CHANCE[:32, :32] < 0.04).repeat(3, 0).repeat(3, 1),
    "object": np.hypot(DOWN - 40, ACROSS - 50) < 25,
}
SPARSE = {
    "80%": CHANCE < 0.8,
    "98%": CHANCE < 0.98,
    "rows": DOWN % 4 > 0,
    "lattice": (DOWN % 5 > 0) | (ACROSS % 5 > 0),
}


@pytest.mark.parametrize("fill", [0, 255, None])
@pytest.mark.parametrize("name", DAMAGE)
def test_a_mask_of_the_other_convention_is_refused(name, fill):
    pixels = SCENE if fill is None else np.where(DAMAGE[name][..., None], fill, SCENE)
    check_convention(DAMAGE[name], pixels)
    with pytest.raises(InputError, match="--invert-mask"):
        check_convention(~DAMAGE[name], pixels)


@pytest.mark.parametrize("name", SPARSE)
def test_sparse_samples_pass_unless_only_their_gaps_are_kept(name):
    gapped = SCENE * ~SPARSE[name][..., None]
    for pixels in (SCENE, gapped):
        check_convention(SPARSE[name], pixels)
    with pytest.raises(InputError, match="--invert-mask"):
        check_convention(~SPARSE[name], gapped)


def test_inverting_growing_and_saving(cli):
    Image.fromarray(PHOTO * ~MISSING[..., None]).save("in.png")
    Image.fromarray(~ON).save("keep.png")
    command = "restore in.png -o out.png --prior tv --max-sweeps 2 --mask keep.png"
    status, _, errors = cli(*command.split())
    assert status == 2 and "--invert-mask" in errors
    assert cli(*command.split(), "--no-invert-mask")[0] == 0
    assert cli(*command.split(), "--invert-mask", "--grow-mask", 2, "--save-mask", "m.png")[0] == 0
    grown = np.zeros_like(MISSING)
    grown[1:11, 3:22] = True
    assert_array_equal(Image.open("m.png"), 255 * grown)
    assert np.asarray(Image.open("out.png"))[MISSING].mean() > 80


def test_python_judges_and_inverts_masks_too():
    damaged, quick = PHOTO * ~MISSING[..., None], {"prior": "tv", "max_sweeps": 2}
    with pytest.raises(InputError, match=r"invert.mask"):
        pnp.restore(damaged, mask=~MISSING, **quick)
    inverted = pnp.restore(damaged, mask=~MISSING, invert_mask=True, **quick)
    assert_array_equal(inverted.image, pnp.restore(damaged, mask=MISSING, **quick).image)
