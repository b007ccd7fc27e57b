"""A library that is absent affects only the files that need it, and is named."""

import subprocess
import sys
from pathlib import Path

import h5py
import imagecodecs
import numpy as np
import tifffile
from PIL import Image

ROOT = Path(__file__).parents[2]
PHOTO = np.random.default_rng(0).integers(256, size=(9, 12, 3), dtype="u1")
DEEP = PHOTO * np.uint16(257)
BARE = """
import sys
for name in "imagecodecs pi_heif h5py netpbmfile astropy rawpy".split():
    sys.modules[name] = None
from pnp.errors import InputError
from pnp.io.images import check_output, read_image, write_image
from pnp.io.kernels import read_kernel
for line in sys.stdin:
    source, target, depth = line.split()
    try:
        check_output(target)
        picture = read_kernel(source) if source.endswith(".mat") else read_image(source)
        write_image(target, [picture.page(0)], picture, depth=depth)
        print("written")
    except InputError as error:
        print(error)
"""
COPIES = {
    "a.png 1.png same": "written",
    "a.jpg 2.jpg same": "written",
    "a.tif 3.tif same": "written",
    "zip.tif 4.png same": "written",
    "grey.png 5.png same": "written",
    "a.jpg 6.tif 16": "written",
    "deep.png 7.png same": "pip install imagecodecs",
    "lzw.tif 7.png same": "pip install imagecodecs",
    "floats.tif 7.tif same": "pip install imagecodecs",
    "a.png 7.jxl same": "pip install imagecodecs",
    "a.heic 7.png same": "pip install pi-heif",
    "k.mat 7.png same": "pip install h5py",
}


def test_with_pillow_and_tifffile_alone(cli, monkeypatch):
    for name in ("a.png", "a.jpg", "a.tif"):
        Image.fromarray(PHOTO).save(name)
    Image.fromarray(DEEP[..., 0]).save("grey.png")
    Path("deep.png").write_bytes(imagecodecs.png_encode(DEEP))
    Path("a.heic").write_bytes((ROOT / "tests/fixtures/quadrants.heic").read_bytes())
    tifffile.imwrite("zip.tif", DEEP, compression="zlib", predictor=True)
    tifffile.imwrite("lzw.tif", PHOTO, compression="lzw")
    tifffile.imwrite("floats.tif", PHOTO[..., 0] / 255, compression="zlib", predictor=True)
    with h5py.File("k.mat", "w") as root:
        root["k"] = np.ones((3, 3))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    said = subprocess.check_output([sys.executable, "-c", BARE], input="\n".join(COPIES), text=True)
    for line, ending in zip(said.splitlines(), COPIES.values(), strict=True):
        assert line.endswith(ending)
    for name, right in (
        ("1.png", PHOTO),
        ("3.tif", PHOTO),
        ("4.png", DEEP),
        ("5.png", DEEP[..., 0]),
    ):
        np.testing.assert_array_equal(imagecodecs.imread(name), right, strict=True)
