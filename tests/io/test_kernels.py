import h5py
import numpy as np
import pytest
import scipy.io
import scipy.ndimage
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from PIL import Image

from pnp.errors import InputError
from pnp.optics import load_kernel

TAPS = np.array([[0, 10, 20, 0], [30, 255, 40, 5], [0, 50, 60, 70]], "u1")
KERNEL = TAPS / TAPS.sum()


def table(delimiter, taps=TAPS / 1000):
    return "\n".join(delimiter.join(map(str, row)) for row in taps.tolist()) + "\n"


def save_v73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as root:
        for name, array in arrays.items():
            root[name] = array.T
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def test_gaussian_is_scipys():
    impulse = np.pad([[1.0]], 7)
    expected = scipy.ndimage.gaussian_filter(impulse, 1.6, radius=7, mode="constant")
    assert_allclose(load_kernel("Gaussian: 1,6"), expected)


def test_disk_taps_are_covered_areas():
    fine = (np.arange(700) + 0.5) / 100 - 3.5
    area = (np.hypot(*np.meshgrid(fine, fine)) < 2.7).reshape(7, 100, 7, 100).sum((1, 3))
    assert_allclose(load_kernel("disk:2.7"), area / area.sum(), atol=1e-4)


def test_box_and_level_motion_are_flat():
    assert_allclose(load_kernel("box:4"), np.full((4, 4), 1 / 16))
    assert_allclose(load_kernel("motion:5,0"), np.full((1, 5), 0.2))


@pytest.mark.parametrize("degrees", [10, 30, 45, 90, 120])
def test_motion_has_the_moments_of_its_line(degrees):
    kernel = load_kernel(f"motion:21,{degrees}")
    down, across = np.indices(kernel.shape).reshape(2, -1) - len(kernel) // 2
    spread, axes = np.linalg.eigh(np.cov([across, -down], aweights=kernel.ravel(), ddof=0))
    assert np.degrees(np.arctan2(*axes[::-1, 1])) % 180 == pytest.approx(degrees, abs=0.5)
    assert np.sqrt(12 * spread[1]) == pytest.approx(21, abs=0.3)
    assert_allclose(kernel, kernel[::-1, ::-1])


SAVERS = {
    "grey.png": lambda path: Image.fromarray(TAPS).save(path),
    "rgb.png": lambda path: Image.fromarray(TAPS).convert("RGB").save(path),
    "rgba.png": lambda path: Image.fromarray(TAPS).convert("RGBA").save(path),
    "layer.png": lambda path: Image.fromarray(np.dstack([0 * TAPS, TAPS])).save(path),
    "deep.png": lambda path: Image.fromarray(TAPS.astype("u2") * 257).save(path),
    "float.tif": lambda path: tifffile.imwrite(path, TAPS * 1e4, photometric="minisblack"),
    "peak.npy": lambda path: np.save(path, TAPS / 255),
    "batch.npy": lambda path: np.save(path, TAPS[None, None]),
    "v4.mat": lambda path: scipy.io.savemat(path, {"k": KERNEL}, format="4"),
    "v5.mat": lambda path: scipy.io.savemat(path, {"k": TAPS, "sigma": 2.0, "by": "someone"}),
    "struct.mat": lambda path: scipy.io.savemat(path, {"s": {"psf": TAPS}}),
    "v73.mat": lambda path: save_v73(path, k=KERNEL),
    "ascii.mat": lambda path: np.savetxt(path, KERNEL),
    "utf16.txt": lambda path: path.write_text(table("\t"), "utf-16"),
}


@pytest.mark.parametrize("name", SAVERS)
def test_each_kind_of_file_gives_the_same_kernel(tmp_path, name):
    SAVERS[name](tmp_path / name)
    assert_allclose(load_kernel(tmp_path / name), KERNEL)


@pytest.mark.parametrize(
    "text",
    [
        table(","),
        table(", "),
        "\ufeffsep=;\r\n" + table(";").replace(".", ",").replace("\n", ";\r\n"),
        table("\t").replace(".", ","),
        table("\t\t"),
        table("  ").replace(".", ","),
        '"' + table('","').replace(".", ",").replace("\n", '"\n"')[:-1],
        "Measured PSF, 2 March\n\n,,,\nV1,V2,V3,V4\n" + table(",") + "\nexported today\n",
        "# a comment\n" + table(" "),
        ",0,1,2,3\n" + table(",", np.c_[np.arange(3), TAPS]),
        "\n".join(f"row {i};{line}" for i, line in enumerate(table(";").split())),
        table(";", TAPS).replace("0;", "0%;").replace("5;", "5%;").replace("\n", "%\n"),
        "0;0,1;0,2;0\n0,3;2,550;0,4;0,05\n0;0,5;0,6;0,7",
        str(TAPS / 1000),
        repr(TAPS / 1000),
        str(TAPS.tolist()),
        "k = [0 10 20 0; 30 255 40 5; 0 50 60 70];",
    ],
    ids=lambda _: "",
)
def test_each_way_of_saving_text_gives_the_same_kernel(tmp_path, text):
    (tmp_path / "k.csv").write_bytes(text.encode())
    assert_allclose(load_kernel(tmp_path / "k.csv"), KERNEL)


def test_a_ramp_is_not_taken_for_labels_but_column_numbers_are(tmp_path):
    path, ramp = tmp_path / "k.csv", np.arange(12).reshape(4, 3)
    path.write_text(table(",", ramp))
    assert_allclose(load_kernel(path), ramp / 66)
    path.write_text("0,1,2\n" + table(",", ramp[:3] / 36))
    assert_allclose(load_kernel(path), ramp[:3] / 36)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3,NaN", "line 2: 'NaN'"),
        ("n/a,n/a,1\n1,2,3\n4,5,6", "line 1: 'n/a'"),
        ("1,2,3\n4,5", "line 2 has an empty cell"),
        ("1,,3\n4,,6", "line 1 has an empty cell"),
        ("-;10;20;-\n30;255;40;5", "line 1: '-'"),
        ("0;1.000,0\n3.000;500", "line 1: '1.000,0'"),
        ("0.5;1,400\n2.5;3", "thousands"),
        ("1;1.400\n2;3", "thousands"),
        ("1;1,400\n2;3", "thousands"),
        ("0,25\n0,5\n0,25", "decimal marks or delimiters"),
        ("0,0\n0,0\n0,0,0", "empty cell"),
        ("no numbers", "no table"),
        ("", "empty file"),
        ("1 " * 3000, "limit"),
    ],
    ids=lambda _: "",
)
def test_unclear_text_is_refused(tmp_path, text, message):
    (tmp_path / "k.csv").write_text(text)
    with pytest.raises(InputError, match=f"k.csv: .*{message}"):
        load_kernel(tmp_path / "k.csv")


@pytest.mark.parametrize("save", [save_v73, lambda path, **arrays: scipy.io.savemat(path, arrays)])
def test_choosing_among_matlab_arrays(tmp_path, save):
    path = tmp_path / "k.mat"
    save(path, flat=np.ones((2, 2)), psf=KERNEL)
    assert_allclose(load_kernel(f"{path}:psf"), KERNEL)
    assert_allclose(load_kernel(f"{path}:1"), KERNEL)
    for spec in (path, f"{path}:2", f"{path}:other"):
        with pytest.raises(InputError, match=r"0 = flat \(2x2\), 1 = psf \(3x4\)"):
            load_kernel(spec)


def test_published_cell_arrays(shared):
    folder = shared / "kernels"
    for index in range(12):
        plain = load_kernel(folder / f"kernels12_{index:02}.npy")
        assert_allclose(load_kernel(f"{folder}/kernels_12.mat:{index}"), plain, atol=1e-7)
    for index in range(8):
        plain = load_kernel(folder / f"levin09_{index}.npy")
        assert_allclose(load_kernel(f"{folder}/Levin09.mat:{index}"), plain)


def test_arrays_are_normalised_and_otherwise_left_alone():
    given = np.array([[-1.0, 9, 2, 0, 0]])
    assert_allclose(load_kernel(given), [[-0.1, 0.9, 0.2, 0, 0]])
    assert given[0, 1] == 9
    assert_allclose(load_kernel([["1", "3"]]), [[0.25, 0.75]])
    assert_allclose(load_kernel([1e308, 1e308]), [[0.5, 0.5]])


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (np.zeros((3, 3)), "kernel array: it is all zero"),
        ([[1, -1]], "sum is zero"),
        ([[1, np.nan]], "NaN"),
        ([[1, 2], [3]], "one length"),
        (np.ones((5, 5, 5)), "one 2-D kernel"),
        (np.ones((1, 3000)), "limit"),
        (None, "expected"),
        ("gaussian:1e9", "kernel gaussian:1e9: .*limit"),
        ("gaussian:0", "positive"),
        ("gausian:2", "gaussian:STD"),
        ("box:2.5", "whole"),
        ("motion:15", "LENGTH,DEGREES"),
        ("absent.png", "absent.png: no such kernel file"),
    ],
)
def test_refusals_name_the_kernel(spec, message):
    with pytest.raises(InputError, match=message):
        load_kernel(spec)


def check_sound_or_refused(spec):
    try:
        kernel = load_kernel(spec)
    except InputError as error:
        assert error.__cause__ is None  # a refusal by design, not a failure that was caught
    else:
        assert (kernel.ndim, kernel.dtype) == (2, np.float64)
        assert kernel.sum() == pytest.approx(1)


NUMBERS = st.sampled_from(["0", "1", "2.5", "-3", "30", "1e-320", "1e308", "nan", "", "1/0", "x"])
FORMULAS = st.builds(
    "{}:{}".format,
    st.sampled_from(["gaussian", "disk", "box", "motion"]),
    st.lists(NUMBERS, max_size=3).map(",".join),
)
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=300)


@SEEDED
@given(FORMULAS | st.text("ab:,. 1") | st.lists(st.lists(st.floats(), max_size=3), max_size=3))
def test_any_spec(spec):
    check_sound_or_refused(spec)


@SEEDED
@given(st.text('0123,.;\t \n\n"-e[]#a'))
def test_any_text(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text(text)
    check_sound_or_refused(path)
