"""Instruments' own formats open with their axes and voxels, and are written as OME's."""

import json
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from pnp.errors import InputError
from pnp.io.images import output_suffix, read_header, read_image, write_image

STACK = np.random.default_rng(0).integers(100, 4000, (2, 3, 8, 10), "u2")  # C, Z, Y, X
QUICK = ("--prior", "roughness", "--noise", 0.01, "--max-sweeps", 1)


def save_czi(path, scenes=1):
    with pytest.importorskip("pylibCZIrw.czi").create_czi(str(path)) as writer:
        for scene, c, z in np.ndindex(scenes, 2, 3):
            plane = {"C": c, "Z": z}
            writer.write(STACK[c, z, ..., None] + scene, (20 * scene, 0), plane, scene=scene)
        names = {0: "DAPI", 1: "GFP"}
        writer.write_metadata(channel_names=names, scale_x=1e-7, scale_y=2e-7, scale_z=5e-7)


def save_zarr(path, version=3):
    group = pytest.importorskip("zarr").open_group(path, mode="w", zarr_format=version)
    group.create_array("full", data=STACK)
    group.create_array("half", data=STACK[..., ::2, ::2])
    axes = [{"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    levels = [
        {"path": name, "coordinateTransformations": [{"type": "scale", "scale": scale}]}
        for name, scale in (("full", [1, 0.5, 0.2, 0.1]), ("half", [1, 0.5, 0.4, 0.2]))
    ]
    facts = {"multiscales": [{"axes": axes, "datasets": levels}]}
    facts["omero"] = {"channels": [{"label": "DAPI"}, {"label": "GFP"}]}
    group.attrs.update({"ome": facts} if version == 3 else facts)


def save_mrc(path):
    with pytest.importorskip("mrcfile").new(path, STACK[0]) as file:
        file.voxel_size = (1000, 2000, 5000)


def save_nifti(path):
    nibabel = pytest.importorskip("nibabel")
    image = nibabel.Nifti1Image(STACK[0].T, np.diag([0.1, 0.2, 0.5, 1]))
    image.header.set_xyzt_units("micron")
    nibabel.save(image, path)


def save_dicom(path):
    pydicom = pytest.importorskip("pydicom")
    file = pydicom.Dataset()
    file.SOPClassUID = pydicom.uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage
    file.set_pixel_data(STACK[0], "MONOCHROME2", 12)
    file.PixelSpacing, file.SpacingBetweenSlices = [0.0002, 0.0001], 0.0005
    file.save_as(path, enforce_file_format=True)


SAVERS = {
    "a.czi": save_czi,
    "a.ome.zarr": save_zarr,
    "old.zarr": lambda path: save_zarr(path, 2),
    "a.mrc": save_mrc,
    "a.nii": save_nifti,
    "a.nii.gz": save_nifti,
    "a.dcm": save_dicom,
    "IM0001": save_dicom,
}


def copy(source, target, **options):
    picture = read_image(source, **options)
    write_image(target, [picture.page(index) for index in range(len(picture.samples))], picture)
    return target


@pytest.mark.parametrize("name", SAVERS)
def test_what_a_library_wrote_keeps_its_values_axes_and_voxel(tmp_path, name):
    SAVERS[name](source := tmp_path / name)
    channels = name.endswith(("czi", "zarr"))
    header = read_header(source)
    assert header.axes == (("C", 2), ("Z", 3))[not channels :] and header.voxel == (500, 200, 100)
    assert not read_image(source).encoded
    with tifffile.TiffFile(copy(source, tmp_path / "b.tif")) as tiff:
        assert tiff.series[0].axes == "CZYX"[not channels :]
        assert_array_equal(tiff.asarray(), STACK if channels else STACK[0], strict=True)
        pixels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
    assert [pixels[f"PhysicalSize{axis}"] for axis in "ZYX"] == [0.5, 0.2, 0.1]
    assert not channels or [own["Name"] for own in pixels["Channel"]] == ["DAPI", "GFP"]


@pytest.mark.parametrize("name", ["a.czi", "a.mrc", "a.nii", "a.nii.gz", "a.dcm"])
def test_a_cut_file_is_refused(tmp_path, name):
    SAVERS[name](source := tmp_path / name)
    source.write_bytes(source.read_bytes()[: source.stat().st_size * 3 // 4])
    with pytest.raises(InputError, match=name):
        read_image(source)


def test_scenes_are_positions(tmp_path):
    zarr = pytest.importorskip("zarr")
    save_czi(tmp_path / "a.czi", scenes=2)
    assert read_header(tmp_path / "a.czi").axes == (("R", 2), ("C", 2), ("Z", 3))
    there = copy(tmp_path / "a.czi", tmp_path / "b.zarr")
    assert_array_equal(zarr.open_group(there, mode="r")["1/0"][...], STACK + 1)
    assert_array_equal(tifffile.imread(copy(there, tmp_path / "c.tif"), series=1), STACK + 1)
    assert_array_equal(tifffile.imread(copy(there, tmp_path / "c.tif", series=2)), STACK + 1)


def test_each_frame_of_a_dicom_file_may_have_its_own_scale(tmp_path):
    pydicom = pytest.importorskip("pydicom")
    save_dicom(tmp_path / "a.dcm")
    file = pydicom.dcmread(tmp_path / "a.dcm")
    file.PerFrameFunctionalGroupsSequence = [pydicom.Dataset() for _ in range(3)]
    for slope, frame in enumerate(file.PerFrameFunctionalGroupsSequence, 1):
        frame.PixelValueTransformationSequence = [change := pydicom.Dataset()]
        change.RescaleSlope, change.RescaleIntercept = slope, -5
    file.save_as(tmp_path / "a.dcm")
    found = read_image(tmp_path / "a.dcm").samples[..., 0]
    assert_array_equal(found, STACK[0] * np.reshape([1, 2, 3], (3, 1, 1)) - 5)


def test_a_colour_czi_is_rgb(tmp_path):
    with pytest.importorskip("pylibCZIrw.czi").create_czi(str(tmp_path / "a.czi")) as writer:
        writer.write(np.full((4, 5, 3), [10, 20, 200], "u1"))  # as BGR
    assert read_image(tmp_path / "a.czi").samples[0, 0, 0].tolist() == [200, 20, 10]


def test_an_nd2_file_is_asked_for_each_position(tmp_path, monkeypatch):
    """No library writes ND2, so this stands in for the reader's documented interface."""
    nd2 = pytest.importorskip("nd2")
    stored = np.stack([STACK, STACK + 1]).transpose(0, 2, 1, 3, 4)
    volume = SimpleNamespace(axesCalibrated=(True, True, True))
    channel = SimpleNamespace(volume=volume, channel=SimpleNamespace(name="GFP"))

    class Reader(nd2.ND2File):
        sizes, dtype = dict(zip("PZCYX", stored.shape, strict=True)), stored.dtype
        metadata, is_legacy = SimpleNamespace(channels=[channel] * 2), False
        __init__ = __exit__ = __del__ = lambda self, *arguments: None

        def __enter__(self):
            return self

        def voxel_size(self):
            return 0.1, 0.2, 0.5

        def asarray(self, position):
            return stored[position : position + 1]

    monkeypatch.setattr(nd2, "ND2File", Reader)
    (tmp_path / "a.nd2").write_bytes(b"\xda\xce\xbe\x0a")
    assert read_header(tmp_path / "a.nd2").voxel == (500, 200, 100)
    assert_array_equal(
        tifffile.imread(copy(tmp_path / "a.nd2", tmp_path / "b.tif"), series=1), STACK + 1
    )


def test_a_folder_gives_ome_tiff_and_zarr_for_zarr(cli):
    os.mkdir("in")
    save_nifti("in/head.nii.gz")
    save_zarr("in/cells.ome.zarr")
    for _ in range(2):
        assert cli("restore", "in", "-o", "out", "--scale", 2, *QUICK)[0] == 0
        assert sorted(os.listdir("out")) == ["cells.ome.zarr", "head.ome.tif"]
    for name in os.listdir("out"):
        assert read_header(f"out/{name}").voxel == (500, 100, 50)
    facts = json.loads(Path("out/cells.ome.zarr/.zattrs").read_text())
    assert [axis["name"] for axis in facts["multiscales"][0]["axes"]] == list("czyx")
    assert facts["omero"]["channels"][1]["label"] == "GFP" and "--scale 2" in facts["software"]


def test_only_a_store_that_holds_no_input_is_replaced(cli):
    save_zarr("a.zarr")
    save_mrc("a.zarr/inner.mrc")
    os.makedirs("other.zarr/work")
    for source, target, cause in [
        ("a.zarr/", "a.zarr", "overwrite"),
        ("a.zarr/inner.mrc", "a.zarr", "overwrite"),
        ("a.zarr", "other.zarr", "no Zarr store"),
    ]:
        status, _, errors = cli("restore", source, "-o", target, *QUICK)
        assert status == 2 and cause in errors


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "liffile", None)
    (tmp_path / "a.lif").write_bytes(b"\x70\0\0\0")
    with pytest.raises(InputError, match="pip install liffile"):
        read_header(tmp_path / "a.lif")
    assert output_suffix(tmp_path / "a.lif") == ".ome.tif"


def test_a_real_lif(shared, tmp_path):
    liffile, source = pytest.importorskip("liffile"), shared / "formats/instruments/sweep.lif"
    with pytest.raises(InputError, match=r"--series 1 \(C=20 Y=64 X=64\), 2"):
        read_header(source)
    header = read_header(source, 3)
    assert header.axes == (("T", 2), ("C", 10), ("Z", 11))
    assert header.voxel == pytest.approx((500.2, 104.8, 104.8), abs=0.1)
    written = tifffile.imread(copy(source, tmp_path / "a.tif", series=3))
    assert_array_equal(written, liffile.imread(source, 2), strict=True)


def test_a_real_map_and_a_real_slice(shared, tmp_path):
    mrcfile, pydicom = pytest.importorskip("mrcfile"), pytest.importorskip("pydicom")
    density, scan = (shared / "formats/instruments" / own for own in ("EMD-3197.map", "slice.dcm"))
    written = tifffile.imread(copy(density, tmp_path / "a.tif"))
    assert_allclose(written, mrcfile.read(density), atol=1e-5)
    assert read_header(tmp_path / "a.tif").voxel == pytest.approx((1.14,) * 3)
    written = tifffile.imread(copy(scan, tmp_path / "b.tif"))
    assert_allclose(written, pydicom.dcmread(scan).pixel_array - 1024, atol=0.01)
    assert read_header(tmp_path / "b.tif").voxel == pytest.approx((2e7, 478516, 478516))
