"""A microscope's description of a stack stays with it, and stays true."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from pnp.io.images import read_header, read_image, write_image

STACK = np.random.default_rng(0).integers(4096, size=(3, 2, 8, 10), dtype="u2")
PLANES = "".join(f'<Plane TheZ="{z}" TheC="0" TheT="0" DeltaT="{z}.5"/>' for z in range(3))
DESCRIPTION = f"""<?xml version="1.0" encoding="UTF-8"?>
<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">
<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="1.4"/></Instrument>
<Image ID="Image:0" Name="cells"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint16"
SizeX="10" SizeY="8" SizeC="2" SizeZ="3" SizeT="1" PhysicalSizeX="0.1" PhysicalSizeXUnit="µm"
PhysicalSizeY="0.1" PhysicalSizeZ="0.3"><Channel ID="Channel:0:0" Name="DAPI" SamplesPerPixel="1"/>
<Channel ID="Channel:0:1" SamplesPerPixel="1" EmissionWavelength="510"/>%s{PLANES}</Pixels></Image>
</OME>"""


def copy(folder, scale=1, depth="same"):
    picture = read_image(folder / "a.ome.tif")
    pages = [picture.page(i).repeat(scale, 1).repeat(scale, 2) for i in range(len(picture.samples))]
    write_image(folder / "b.tif", pages, picture, scale=scale, depth=depth)
    return tifffile.TiffFile(folder / "b.tif")


@pytest.mark.parametrize("name", ["a.ome.tif", "renamed since.ome.tif"])
def test_a_stack_with_both_descriptions_keeps_both(tmp_path, name, caplog):
    """Micro-Manager writes OME-XML that names its file, and then ImageJ's description."""
    place = f'<TiffData IFD="0" PlaneCount="6"><UUID FileName="{name}">urn:uuid:1</UUID></TiffData>'
    imagej = "ImageJ=1.53\nimages=6\nchannels=2\nslices=3\nhyperstack=true\nunit=um\nspacing=0.3\n"
    with tifffile.TiffWriter(tmp_path / "a.ome.tif", ome=False) as writer:
        writer.write(STACK, description=(DESCRIPTION % place).encode())
        writer.overwrite_description(imagej)
    with copy(tmp_path, 2, "float") as tiff:
        assert (tiff.series[0].kind, tiff.series[0].axes) == ("ome", "ZCYX")
        assert_allclose(tiff.asarray()[..., ::2, ::2], STACK, rtol=1e-6)
        assert tiff.imagej_metadata["spacing"] == 0.3
        kept = tifffile.xml2dict(tiff.ome_metadata)["OME"]
    pixels = kept["Image"]["Pixels"]
    assert (pixels["PhysicalSizeX"], pixels["PhysicalSizeXUnit"], pixels["Type"]) == (
        0.05,
        "µm",
        "float",
    )
    assert (pixels["Channel"][0]["Name"], pixels["Channel"][1]["EmissionWavelength"]) == (
        "DAPI",
        510,
    )
    assert (pixels["Plane"][2]["DeltaT"], kept["Instrument"]["Objective"]["LensNA"]) == (2.5, 1.4)
    assert read_image(tmp_path / "b.tif").metadata.voxel == pytest.approx((300, 50, 50))
    assert not caplog.text


def test_several_positions_stay_apart(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as writer:
        for stack in (STACK, STACK[::-1]):
            writer.write(stack, metadata={"axes": "TZYX"})
    with copy(tmp_path) as tiff:
        assert [series.axes for series in tiff.series] == ["TZYX"] * 2
        assert_array_equal(tiff.series[1].asarray(), STACK[::-1])


def save_positions(name, stacks, sizes):
    with tifffile.TiffWriter(name, ome=True) as writer:
        for stack, size in zip(stacks, sizes, strict=True):
            voxel = {"PhysicalSizeX": size, "PhysicalSizeY": size, "PhysicalSizeZ": 0.3}
            writer.write(stack, metadata={"axes": "ZCYX", **voxel})


DEEP = ["--kernel", "confocal:1.2,520", "--max-sweeps", "2", "--depth", "float", "-o", "out.tif"]


@pytest.mark.parametrize("axes", [(), ("--axes", "ZCYX")])
def test_each_position_is_its_own_volume(cli, axes):
    save_positions("one.tif", [STACK], [0.1])
    assert cli("restore", "one.tif", *DEEP)[0] == 0
    alone = tifffile.imread("out.tif")
    save_positions("two.tif", [STACK[::-1] // 2, STACK], [0.1, 0.1])
    assert read_header("two.tif").axes == (("R", 2), ("Z", 3), ("C", 2))
    assert cli("restore", "two.tif", *DEEP, *axes)[0] == 0
    assert_allclose(tifffile.imread("out.tif", series=1), alone)


@pytest.mark.parametrize(("first", "size"), [(STACK, 0.2), (STACK[:2], 0.1)])
def test_positions_that_differ_are_restored_one_at_a_time(cli, first, size):
    save_positions("one.tif", [STACK], [0.1])
    assert cli("restore", "one.tif", *DEEP)[0] == 0
    alone = tifffile.imread("out.tif")
    save_positions("two.tif", [first, STACK], [size, 0.1])
    status, _, errors = cli("restore", "two.tif", *DEEP)
    assert status == 2 and "--series" in errors
    assert cli("restore", "two.tif", *DEEP, "--series", 2)[0] == 0
    assert_allclose(tifffile.imread("out.tif"), alone)
    assert read_header("out.tif").voxel == pytest.approx((300, 100, 100))


def test_a_position_in_its_own_file_has_its_own_voxel(tmp_path):
    place = '<TiffData IFD="0" PlaneCount="6"><UUID FileName="%s">urn:uuid:%s</UUID></TiffData>'
    first, second = (DESCRIPTION % (place % (name, name)) for name in ("a.ome.tif", "b.ome.tif"))
    second = second[second.index("<Image") :].replace('"0.1"', '"0.2"').replace(":0", ":1")
    description = first.replace("</OME>", second).encode()
    tifffile.imwrite(
        tmp_path / "b.ome.tif", STACK, ome=False, metadata=None, description=description
    )
    assert read_header(tmp_path / "b.ome.tif").voxel == pytest.approx((300, 200, 200))


def test_imagej_leaves_out_a_spacing_of_one(tmp_path):
    metadata = {"axes": "ZCYX", "unit": "um"}
    tifffile.imwrite(tmp_path / "a.tif", STACK, imagej=True, resolution=(4, 4), metadata=metadata)
    assert read_header(tmp_path / "a.tif").voxel == (1000, 250, 250)


@pytest.mark.parametrize("depth", ["float", "8"])
def test_imagej_keeps_its_channels_at_another_depth(tmp_path, depth):
    table = np.arange(256, dtype="u1") * np.uint8([[0], [1], [0]])
    metadata = {"axes": "ZCYX", "Labels": ["DAPI", "GFP"] * 3, "LUTs": [table] * 2, "max": 4000}
    tifffile.imwrite(tmp_path / "a.ome.tif", STACK, imagej=True, ome=False, metadata=metadata)
    with copy(tmp_path, depth=depth) as tiff:
        assert (tiff.series[0].axes, tiff.imagej_metadata["Labels"]) == ("ZCYX", metadata["Labels"])
        assert_array_equal(tiff.imagej_metadata["LUTs"], metadata["LUTs"])
        assert tiff.imagej_metadata.get("max") == (4000 if depth == "float" else None)


def test_an_imagej_stack_that_is_named_ome_gets_ome_xml(tmp_path):
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": 0.3}
    tifffile.imwrite(tmp_path / "a.tif", STACK, imagej=True, resolution=(8, 8), metadata=metadata)
    picture = read_image(tmp_path / "a.tif")
    pages = [picture.page(index).repeat(2, 1).repeat(2, 2) for index in range(6)]
    write_image(tmp_path / "b.ome.tif", pages, picture, scale=2)
    with tifffile.TiffFile(tmp_path / "b.ome.tif") as tiff:
        assert (tiff.series[0].kind, tiff.series[0].axes) == ("ome", "ZCYX")
        assert_array_equal(tiff.asarray()[..., ::2, ::2], STACK, strict=True)
        pixels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
    assert (pixels["PhysicalSizeX"], pixels["PhysicalSizeZ"]) == (0.0625, 0.3)
