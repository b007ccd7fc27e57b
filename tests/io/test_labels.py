"""An output has the axes and the voxel that were stated, and what its input said of itself."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile

from pnp.io.images import read_header, read_image, write_image

STACK = np.random.default_rng(0).integers(100, 4000, (2, 5, 8, 10), "u2")
QUICK = ("--prior", "roughness", "--noise", 0.01, "--max-sweeps", 1)
GREY = {"photometric": "minisblack"}


def copy(source, target, scale=1):
    picture = read_image(source)
    pages = [picture.page(i).repeat(scale, 1).repeat(scale, 2) for i in range(len(picture.samples))]
    write_image(target, pages, picture, scale=scale, software="pnp-restore 1")


@pytest.mark.parametrize("target", ["b.tif", "b.ome.tif", "b.zarr"])
@pytest.mark.parametrize(
    ("how", "axes"),
    [
        ({"metadata": None}, "ZYX"),
        ({}, "TZYX"),
        ({"imagej": True, "metadata": {"axes": "TYX", "unit": "mm"}}, "ZYX"),
        ({"ome": True, "metadata": {"axes": "TYX", "PhysicalSizeX": 3}}, "ZYX"),
        ({"ome": True, "metadata": {"axes": "CTYX"}}, "TZYX"),
    ],
)
def test_stated_axes_and_voxels_are_written(cli, how, axes, target):
    if target == "b.zarr":
        pytest.importorskip("zarr")
    tifffile.imwrite("a.tif", stack := STACK if len(axes) == 4 else STACK[0], **GREY, **how)
    status, _, errors = cli(
        "restore", "a.tif", "-o", target, "--axes", axes, "--voxel", "100,300", *QUICK
    )
    assert status == 0, errors
    header = read_header(target)
    assert header.axes == tuple(zip(axes[:-2], stack.shape, strict=False))
    assert header.voxel == pytest.approx((300, 100, 100))


def test_plain_pages_under_a_psf_are_written_as_planes(cli):
    tifffile.imwrite("a.tif", STACK[0], metadata=None)
    np.save("psf.npy", np.ones((3, 3, 5)))
    assert cli("restore", "a.tif", "-o", "b.ome.tif", "--kernel", "psf.npy", *QUICK)[0] == 0
    assert read_header("b.ome.tif").axes == (("Z", 5),)


def test_private_texts_are_kept_and_other_private_tags_are_named(tmp_path, caplog):
    tags = [(34682, "s", 0, "[Scan]\nPixelWidth=1e-9\n", True), (65001, "I", 1, 8, True)]
    tifffile.imwrite(tmp_path / "a.tif", STACK[0, 0], extratags=tags)
    copy(tmp_path / "a.tif", tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert tiff.fei_metadata["Scan"]["PixelWidth"] == 1e-9
    assert "private tag 65001 is not kept" in caplog.text
    copy(tmp_path / "a.tif", tmp_path / "b.tif", scale=2)
    assert "old pixel grid" in caplog.text and b"Scan" not in (tmp_path / "b.tif").read_bytes()


@pytest.mark.parametrize(
    ("target", "flags"), [("b.tif", ()), ("b.tif", ("--axes", "TYX")), ("b.ome.tif", ())]
)
def test_each_page_keeps_its_description_and_the_software_its_settings(cli, target, flags):
    texts = [f"frameNumbers = {10**index}" for index in range(5)]
    with tifffile.TiffWriter("a.tif") as writer:
        for page, text in zip(STACK[0], texts, strict=True):
            writer.write(page, description=text, software="SI.rate = 30", metadata=None)
    status, _, errors = cli("restore", "a.tif", "-o", target, *flags, *QUICK)
    assert status == 0 and "warning" not in errors, errors
    with tifffile.TiffFile(target) as tiff:
        if tiff.is_ome:
            assert all(text in tiff.ome_metadata for text in texts)
        else:
            assert [page.aspage().description for page in tiff.pages] == texts
        assert tiff.pages.first.software.endswith("\nSI.rate = 30")
        assert tiff.asarray().shape == STACK[0].shape


def test_a_json_description_keeps_its_entries(tmp_path, caplog):
    tifffile.imwrite(tmp_path / "a.tif", STACK[0], description="nuclei", metadata={"exposure": 20})
    for name in ("b.tif", "b.ome.tif"):
        copy(tmp_path / "a.tif", tmp_path / name)
        with tifffile.TiffFile(tmp_path / name) as tiff:
            assert '"exposure": 20' in (tiff.ome_metadata or tiff.pages.first.shaped_description)
            assert "nuclei" in tiff.pages.first.description
    assert not caplog.text


@pytest.mark.parametrize(("dtype", "name"), [("f2", "float"), ("i8", "double")])
def test_ome_gets_only_types_that_it_defines(tmp_path, dtype, name):
    tifffile.imwrite(tmp_path / "a.tif", STACK[0].astype(dtype))
    copy(tmp_path / "a.tif", tmp_path / "b.ome.tif")
    with tifffile.TiffFile(tmp_path / "b.ome.tif") as tiff:
        assert f'Type="{name}"' in tiff.ome_metadata


@pytest.mark.parametrize(("scale", "x"), [(1, 200), (2, 199.975)])
def test_zarr_keeps_its_time_step_and_its_place(tmp_path, scale, x):
    group = pytest.importorskip("zarr").open_group(tmp_path / "a.zarr", mode="w", zarr_format=2)
    group.create_array("0", data=STACK[0])
    axes = [{"name": "t", "type": "time", "unit": "second"}]
    axes += [{"name": name, "type": "space", "unit": "nanometer"} for name in "yx"]
    changes = [{"scale": [30, 100, 100]}, {"translation": [5, 2e5, 2e5]}]
    level = {"path": "0", "coordinateTransformations": changes}
    group.attrs["multiscales"] = [{"axes": axes, "datasets": [level]}]
    copy(tmp_path / "a.zarr", tmp_path / "b.zarr", scale)
    (pyramid,) = json.loads(Path(tmp_path, "b.zarr/.zattrs").read_text())["multiscales"]
    steps, place = pyramid["datasets"][0]["coordinateTransformations"]
    assert pyramid["axes"][0]["unit"] == "second"
    assert steps["scale"] == pytest.approx([30, 0.1 / scale, 0.1 / scale])
    assert place["translation"] == pytest.approx([5, x, x])


def test_an_old_scanimage_file_keeps_its_last_frame(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        for index, page in enumerate(STACK.reshape(10, 8, 10)):
            writer.write(page, description=f"state.frame={index}", metadata=None)
    copy(tmp_path / "a.tif", tmp_path / "b.tif")
    assert np.array_equal(tifffile.imread(tmp_path / "b.tif"), STACK.reshape(10, 8, 10))
