"""Whole numbers erase no dim light, and ordinary pictures keep their type."""

import numpy as np
import pytest
import skimage.data
import tifffile
import torch

from pnp.execution.stack import Stack
from pnp.io.images import read_image, write_image

SCENE = skimage.data.camera()[100:164, 200:264] / 255
FLAT = np.ones((64, 64))


def written(folder, result, dtype, name="b.tif", depth="same"):
    """The result as a file holds it. Python gives what a TIFF holds."""
    data = np.random.default_rng(0).poisson(result).astype(dtype)
    tifffile.imwrite(folder / "a.tif", data, photometric="minisblack")
    like = read_image(folder / "a.tif")
    pages = np.float32(like.levels.to_unit(result)).reshape(-1, 1, *result.shape[-2:])
    write_image(folder / name, list(pages), like, depth=depth, clip=False)
    stored = read_image(folder / name).samples.reshape(result.shape)
    if name == "b.tif":
        stack = Stack(data, "TYX" if data.ndim == 3 else None)
        given = stack.like_input(list(torch.from_numpy(pages).split(1)), depth)
        assert given.dtype == stored.dtype and np.allclose(given, stored)
    return stored


@pytest.mark.parametrize(
    ("result", "dtype"), [(0.3 * FLAT, "u2"), (0.02 * FLAT, "i2"), (np.stack([SCENE] * 2), "u1")]
)
def test_a_dim_measurement_becomes_floats(tmp_path, result, dtype):
    assert written(tmp_path, result, dtype) == pytest.approx(result, abs=1e-5)


@pytest.mark.parametrize(
    ("result", "dtype", "how"),
    [
        (0.3 * FLAT, "u2", {"name": "b.png"}),
        (0.3 * FLAT, "u2", {"depth": "16"}),
        (0.3 * FLAT, "u1", {}),
        (100.4 * FLAT, "u2", {}),
        (np.hstack([0.1 * FLAT, 900 * SCENE]), "u2", {}),
    ],
    ids=["no floats", "stated", "8 bits", "on an offset", "beside bright"],
)
def test_integers_that_stay_keep_local_sums(tmp_path, result, dtype, how):
    stored = written(tmp_path, result, dtype, **how)
    assert stored.dtype == dtype and np.abs(stored - result).max() < 1
    assert (stored - result)[:32, :32].mean() == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize(("white", "dtype"), [(255.3, "u1"), (12, "u1"), (3000.3, "u2")])
def test_ordinary_pictures_are_only_rounded(tmp_path, white, dtype):
    stored = written(tmp_path, result := 0.9 * white * SCENE, dtype)
    assert stored.dtype == dtype and np.mean(np.abs(stored - result) > 0.501) < 0.01
