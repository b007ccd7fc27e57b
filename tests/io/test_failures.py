"""Damaged and oversized inputs, failed writes, and memory."""

import struct
import subprocess
import sys
import tracemalloc
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from pnp.errors import InputError, RunError
from pnp.io.images import read_header, read_image, write_image

SUFFIXES = [".png", ".jpg", ".tif", ".webp", ".ppm", ".bmp", ".npy", ".jxl", ".avif"]
PAGE = np.random.default_rng(0).random((3, 64, 64), "f4")


@pytest.mark.parametrize("suffix", [*SUFFIXES, ".stack.tif", ".lzw.tif"])
def test_a_cut_file_is_refused_and_a_corrupt_one_never_crashes(tmp_path, suffix, capfd):
    path = tmp_path / f"a{suffix}"
    if suffix == ".lzw.tif":
        pages = [Image.fromarray((plane * 255).astype("u1")) for plane in PAGE]
        pages[0].save(path, compression="tiff_lzw", save_all=True, append_images=pages[1:])
    else:
        write_image(path, [PAGE] * (3 if "stack" in suffix else 1))
    whole = path.read_bytes()
    for length in (0, 5, 20, 100, len(whole) // 2, len(whole) * 9 // 10):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=path.name):
            read_image(path)
    random = np.random.default_rng(0)
    for _ in range(40):
        damaged = np.frombuffer(whole, "u1").copy()
        damaged[random.integers(-150, 200, 2)] = random.integers(256, size=2)
        path.write_bytes(damaged.tobytes())
        try:
            if read_header(path).peak_bytes < 10**8:
                assert read_image(path).page(0).ndim == 3
        except InputError as error:
            assert "\n" not in str(error)
    assert not capfd.readouterr().err


@pytest.mark.parametrize("kind", ["ours", "libtiff", "imagej", "ome", "jpeg"])
def test_a_file_that_ends_in_zeros_is_refused(tmp_path, kind):
    path, stack = tmp_path / "a.tif", (PAGE[[0, 1, 2, 0]] * 255).astype("u1")
    first, *others = map(Image.fromarray, stack)
    if kind == "ours":
        write_image(path, [PAGE] * 4)
    elif kind == "libtiff":
        first.save(path, save_all=True, append_images=others)
    elif kind == "jpeg":
        first.save(path, "JPEG")
    else:
        tifffile.imwrite(path, stack, metadata={"axes": "ZYX"}, **{kind: True})
    whole = path.read_bytes()
    for kept in (len(whole) * 3 // 10, len(whole) // 2, len(whole) * 7 // 10):
        path.write_bytes(whole[:kept].ljust(len(whole), b"\0"))
        with pytest.raises(InputError, match=r"a\.tif: .* damaged"):
            read_image(path)


@pytest.mark.parametrize("name", ["a.avif", "a.ome.tif"])
@pytest.mark.parametrize("padding", [b"", b"\0"])
def test_damage_that_decoders_pass_over_is_reported(tmp_path, name, padding, caplog):
    path, grey = tmp_path / name, (PAGE[0] * 255).astype("u1")
    if name == "a.avif":
        Image.fromarray(grey).save(path, speed=10)
    else:
        tifffile.imwrite(path, grey)  # with its description at the end
    path.write_bytes(path.read_bytes()[:-200] + padding * 200)
    try:
        picture = read_image(path)
        write_image(tmp_path / "b.tif", [picture.page(0)], picture)
    except InputError as error:
        assert "damaged" in str(error)
    else:
        assert "damaged" in caplog.text


@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"restart_marker_rows": 1}])
def test_a_cut_jpeg_is_refused_though_it_has_an_end_marker(tmp_path, options):
    path = tmp_path / "a.jpg"
    Image.fromarray((PAGE.T * 255).astype("u1")).save(path, **options)
    whole = path.read_bytes()
    restart = whole.find(b"\xff\xd1") % len(whole)
    for kept in {len(whole) * 4 // 10, len(whole) * 9 // 10, min(restart, len(whole) - 30)}:
        path.write_bytes(whole[:kept] + b"\xff\xd9")
        with pytest.raises(InputError, match="cut short"):
            read_image(path)
    for harmless in (whole[:-2] + bytes(9) + whole[-2:], whole + b"\0\0\0\x18ftypmp42"):
        path.write_bytes(harmless)
        assert read_image(path).samples.shape == (1, 64, 64, 3)


def test_a_small_jpeg_that_claims_to_be_huge_is_refused_undecoded(tmp_path, monkeypatch):
    write_image(tmp_path / "a.jpg", [PAGE])
    small, large = (b"\x08" + struct.pack(">HH", side, side) for side in (64, 20_000))
    (tmp_path / "a.jpg").write_bytes((tmp_path / "a.jpg").read_bytes().replace(small, large, 1))
    monkeypatch.setattr("PIL.ImageFile.ImageFile.load", lambda image: pytest.fail("decoded"))
    with pytest.raises(InputError, match="shorter than its header says"):
        read_image(tmp_path / "a.jpg")


def png_claiming(side):
    content = b"IHDR" + struct.pack(">IIBB3x", side, side, 8, 2)
    return b"\x89PNG\r\n\x1a\n\0\0\0\x0d" + content + zlib.crc32(content).to_bytes(4)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (png_claiming(100_000), "100000 x 100000 pixels is over the limit"),
        (b"P5 100000 100000 255\n", "over the limit"),
        (b"P5 0 0 255\n", "no pixels"),
        (b"GIF89a", "a GIF"),
        (b"\0\0\0\x18ftypisom", "a video"),
        (b"<html>", "unknown kind"),
        (b"", "empty"),
    ],
)
@pytest.mark.parametrize("read", [read_header, read_image])
def test_refusals_from_the_header(tmp_path, content, message, read):
    (tmp_path / "a.png").write_bytes(content)
    with pytest.raises(InputError, match=f"a.png: .*{message}"):
        read(tmp_path / "a.png")


def test_a_200_megapixel_scan_is_within_the_limits(tmp_path):
    (tmp_path / "a.png").write_bytes(png_claiming(15_000))
    assert read_header(tmp_path / "a.png").peak_bytes > 3 * 15_000**2
    write_image(tmp_path / "a.jpg", [PAGE])
    small, large = (b"\x08" + struct.pack(">HH", side, side) for side in (64, 15_000))
    (tmp_path / "a.jpg").write_bytes((tmp_path / "a.jpg").read_bytes().replace(small, large, 1))
    assert read_header(tmp_path / "a.jpg").width == 15_000


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([[{}]]), "object"),
        (np.ones((2, 2), complex), "complex"),
        (np.ones(5), "H x W"),
        (np.ones((3, 32, 32)), "channels first"),
    ],
)
def test_arrays_that_are_not_images(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=message):
        read_image(tmp_path / "a.npy")


def test_missing_files_and_folders(tmp_path):
    with pytest.raises(InputError, match="no such image"):
        read_image(tmp_path / "a.png")
    with pytest.raises(InputError, match="folder"):
        read_image(tmp_path)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_full_disk_leaves_the_old_file_and_nothing_else(tmp_path, suffix):
    resource = pytest.importorskip("resource")
    path = tmp_path / f"a{suffix}"
    write_image(path, [PAGE / 2])
    old, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(RunError, match="could not be written"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
        try:
            write_image(path, [PAGE])
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == old


@pytest.mark.parametrize("suffix", [".png", ".tif", ".npy"])
def test_conversion_makes_no_large_temporary(tmp_path, suffix):
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((2000, 3000), "u2"))
    picture = read_image(tmp_path / "a.tif")
    tracemalloc.start()
    page = picture.page(0)
    write_image(tmp_path / f"b{suffix}", [page], picture)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert page.nbytes < peak < page.nbytes + picture.samples.nbytes


MEASURE = """
import re, sys
from pnp.io.images import read_header, read_image
def memory(key):
    return 1024 * int(re.search(key + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
before = memory("VmRSS")
read_image(sys.argv[1])
print((memory("VmHWM") - before) / read_header(sys.argv[1]).peak_bytes)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.png", {"compress_level": 0}),
        ("a.jpg", {"progressive": True, "subsampling": 0}),
        ("a.tif", {"compression": "packbits", "strip_size": 10**9}),
        ("a.webp", {"method": 0}),
    ],
)
def test_peak_bytes_is_a_close_upper_bound(tmp_path, name, options):
    Image.radial_gradient("L").resize((4000, 3000)).convert("RGB").save(tmp_path / name, **options)
    command = [sys.executable, "-c", MEASURE, tmp_path / name]
    assert 0.3 < float(subprocess.check_output(command, cwd=Path(__file__).parents[2])) < 1
