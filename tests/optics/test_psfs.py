import logging
import pickle

import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.special
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from pnp.errors import InputError
from pnp.optics import Imaging, Kernel, load_kernel, load_psf
from pnp.optics.microscope import Microscope

STACK = Imaging((15, 40, 40), voxel=(200, 60, 60))


def spot(std, side=31, shift=(0, 0)):
    down, across = (np.arange(side) - side // 2 - offset for offset in shift)
    taps = np.exp(-(down[:, None] ** 2 + across**2) / (2 * std**2))
    return taps / taps.sum()


def distance(ours, true):
    """The share of the light that is misplaced, with both centred at size // 2."""
    side = np.maximum(ours.shape, true.shape) + 1
    a, b = (
        np.pad(
            k,
            [
                (n // 2 - m // 2, n - n // 2 - m + m // 2)
                for n, m in zip(side, k.shape, strict=True)
            ],
        )
        for k in (ours, true)
    )
    return abs(a - b / b.sum()).sum() / 2


def camera(taps, peak, offset):
    counts = np.random.default_rng(1).normal(offset + peak * taps / taps.max(), 3)
    return counts.round()


@pytest.mark.parametrize(
    ("stored", "said"),
    [
        (spot(2) + 1e-3, "background"),
        (camera(spot(2), 2000, 400), "noise"),
        (camera(spot(2), 2000, 0).clip(0), "noise"),
        (camera(spot(2, 200, (-31, 12)), 2000, 90), "+31 rows and -12 columns"),
        (spot(2, 41, (3, -2)), "-3 rows and +2 columns"),
        (np.fft.ifftshift(spot(2, 64)), "FFT"),
        (np.fft.ifftshift(camera(spot(2, 33), 2000, 50)), "FFT"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_psf_is_prepared_with_a_note_and_only_once(caplog, stored, said):
    caplog.set_level(logging.INFO, "pnp")
    kernel = load_kernel(stored)
    assert distance(kernel, spot(2)) < 0.02 and max(kernel.shape) < 40
    assert said in caplog.text and {record.levelname for record in caplog.records} == {"INFO"}
    assert_allclose(load_kernel(kernel), kernel)
    assert_allclose(load_psf(stored, Imaging(as_is=True))[0, 0], stored / stored.sum())


def test_clean_kernels_are_only_normalised():
    radius = np.hypot(*np.ogrid[-15:16, -15:16])
    streak = np.zeros((21, 21))
    streak[10, 10:19] = 1
    kernels = [spot(4, 9), spot(6, 25), spot(1.6, 25), spot(2, 20, (-0.5, -0.5)), streak]
    kernels += [np.ones((11, 11)), np.eye(15), 1.0 * (radius < 15), 1.0 * (abs(radius - 14) < 1)]
    kernels += [(1 + radius**2 / 4) ** -power for power in (1, 1.5, 2.5)]
    kernels += [
        np.sinc(radius / 2),
        load_psf("widefield:1.4,520", Imaging((1, 40, 40), voxel=STACK.voxel))[0, 0],
    ]
    for kernel in kernels:
        assert distance(load_kernel(kernel), kernel) < 1e-12


@pytest.mark.parametrize("stored", [camera(spot(2), 2000, 400), spot(1, 7), spot(2, 20)])
def test_a_ring_of_zeros_means_nothing(stored):
    for ring in (1, 9, ((12, 12), (13, 13))):
        padded = load_psf(np.pad(stored, ring), Imaging())
        assert padded.relative_error == 0
        assert_array_equal(padded[0, 0], load_kernel(stored))


def test_an_estimate_keeps_its_error_and_is_not_prepared():
    batch = pickle.loads(pickle.dumps(Kernel([spot(2) + 1e-3] * 2, 0.1)))
    loaded = load_psf(batch[1], Imaging())
    assert loaded.relative_error == 0.1 and distance(loaded.taps[0, 0], batch.taps[1]) < 1e-12
    with pytest.raises(InputError, match="relative error"):
        Kernel(spot(2), -1)


def test_each_plane_of_a_widefield_stack_lights_every_other():
    sums = load_psf("widefield:0.5,520", Imaging((70, 64, 64), voxel=(100, 200, 200)))[0].sum(
        (1, 2)
    )
    assert len(sums) >= 139 and sums.min() > 0.9 * sums.max()


def test_published_kernels_are_only_normalised(shared):
    for path in (shared / "kernels").glob("*.npy"):
        assert_array_equal(load_kernel(path), load_psf(path, Imaging(as_is=True))[0, 0])


def test_a_measured_stack_keeps_its_cone():
    true = load_psf("widefield:0.9,520", Imaging((2, 20, 20), voxel=(300, 150, 150)))[0, 2:-2]
    stored = camera(np.pad(true, ((0, 4), (9, 3), (6, 6))), 20000, 100)
    assert distance(stored / stored.sum(), true) > 0.5
    assert distance(load_psf(stored, STACK)[0], true) < 0.08


def test_a_psf_on_another_grid_is_resampled(tmp_path):
    fine = spot(8, 81) * spot(3, 25)[12, :, None, None]
    coarse = spot(2, 21) * spot(1.5, 13)[6, :, None, None]
    assert distance(load_psf(fine, Imaging((9, 9, 9), step=(0.25, 0.5)))[0], coarse) < 0.015
    assert distance(load_psf(spot(2), Imaging(step=(2, 1)))[0, 0], spot(4, 61)) < 0.015
    sizes = {"PhysicalSizeX": 0.015, "PhysicalSizeY": 0.015, "PhysicalSizeZ": 0.1}
    tifffile.imwrite(tmp_path / "k.ome.tif", fine.astype("f4"), metadata={"axes": "ZYX", **sizes})
    assert distance(load_psf(tmp_path / "k.ome.tif", STACK)[0], coarse) < 0.015


def test_each_way_of_giving_a_kernel_a_channel(tmp_path, caplog):
    kernels = np.array([spot(std, 17) for std in (2, 1.5, 1)], "f4")
    tifffile.imwrite(tmp_path / "rgb.tif", np.dstack(kernels), photometric="rgb")
    tifffile.imwrite(tmp_path / "named.tif", kernels, imagej=True, metadata={"axes": "CYX"})
    joined = "gaussian:2+gaussian:1.5e+0+gaussian:1"
    for spec in (tmp_path / "rgb.tif", tmp_path / "named.tif", kernels, joined):
        assert_allclose(load_psf(spec, Imaging(channels=3))[:, 0], kernels, atol=1e-4)
    assert not caplog.text
    with pytest.raises(InputError, match="3 kernels for 2 channels"):
        load_psf(joined, Imaging(channels=2))


def test_a_matlab_stack_is_a_volume_by_its_name(tmp_path):
    taps = np.random.default_rng(0).random((4, 5, 6))
    scipy.io.savemat(tmp_path / "k.mat", {"psf": np.moveaxis(taps, 0, 2)})
    assert_allclose(load_psf(f"{tmp_path}/k.mat:psf", STACK)[0], taps / taps.sum())


def test_a_narrow_aperture_gives_the_airy_pattern_and_its_axial_zeros():
    optics, radii, depths = (
        Microscope(0.05, 500, 1.0),
        np.linspace(1, 3e4, 99),
        np.linspace(0, 9e5, 50),
    )
    v, across = 2 * np.pi * 0.05 * radii / 500, optics.intensity(radii, np.zeros(1))[0]
    assert_allclose(across / across[0], (2 * scipy.special.j1(v) / v) ** 2, atol=1e-3)
    along = optics.intensity(np.zeros(1), depths)[:, 0]
    assert_allclose(along / along[0], np.sinc(depths * 0.05**2 / (2 * 500)) ** 2, atol=1e-3)


def plane_waves(wavelength, stage, specimen, depth):
    """The light at a point in the specimen, on a grid of 25 nm, from waves that each cross the
    cover glass. The aperture is 1.4 in oil, and `stage` is the objective's move inwards."""
    u, v = np.meshgrid(*[np.fft.fftfreq(512, 25.0) * wavelength] * 2)
    radial, turn = np.minimum(np.hypot(u, v), 1.4), np.arctan2(v, u)
    outer, inner = np.sqrt(1.515**2 - radial**2), np.sqrt(specimen**2 - radial**2 + 0j)
    s = 2 * outer / (outer + inner)
    p = 2 * 1.515 * specimen * outer / (specimen**2 * outer + 1.515**2 * inner)
    sideways = np.array([np.sin(turn), -np.cos(turn), 0 * turn])
    upright = np.array([inner * np.cos(turn), inner * np.sin(turn), -radial]) / specimen
    fields = s * np.sin(turn) * sideways + p * np.cos(turn) * upright
    fields *= (np.hypot(u, v) < 1.4) / np.sqrt(outer)
    fields *= np.exp(2j * np.pi * (depth * inner - (depth + stage) * outer) / wavelength)
    light = (abs(np.fft.ifft2(fields)) ** 2).sum(0)
    return np.fft.fftshift(light + light.T)[196:317, 196:317]


@pytest.mark.parametrize(
    ("spec", "exciting", "specimen", "depth"),
    [
        ("widefield:1.4,520", None, 1.515, 0),
        ("confocal:1.4,520,exciting=450", 450, 1.515, 0),
        ("widefield:1.4,520,specimen=1.33,depth=2000", None, 1.33, 2000),
        ("confocal:1.4,520,1,exciting=488,specimen=1.44,depth=5000", 488, 1.44, 5000),
    ],
)
def test_a_wide_aperture_agrees_with_plane_waves_summed_over_the_pupil(
    spec, exciting, specimen, depth
):
    focus = Microscope(1.4, 520, 1.515, specimen=specimen, depth=depth).focus()
    pinhole = np.hypot(*np.ogrid[-12:13, -12:13]) * 25 < 0.61 * 520 / 1.4
    planes = []
    for stage in focus + np.array([-300, 0, 300]):
        light = plane_waves(520, stage, specimen, depth)
        if exciting:
            light = scipy.signal.fftconvolve(light, pinhole, "same")
            light *= plane_waves(exciting, stage, specimen, depth)
        planes.append(light[29:92, 29:92].reshape(21, 3, 21, 3).sum((1, 3)))
    ours = load_psf(spec, Imaging((2, 10, 10), voxel=(300, 75, 75), index=1.515)).taps[0]
    middle = ours[len(ours) // 2 - 1 :][:3]
    assert middle[1].max() == ours.max()
    assert distance(middle / middle.sum(), np.array(planes)) < 0.01


def test_a_narrow_aperture_sees_a_point_in_water_at_its_apparent_depth():
    optics = Microscope(0.2, 500, 1.0, specimen=1.333, depth=1e5)
    assert optics.depth + optics.focus() == pytest.approx(1e5 / 1.333, rel=0.02)


def test_a_stack_that_runs_towards_the_cover_glass_has_the_mirrored_psf():
    deep, turned = (
        load_psf(f"confocal:1.4,520,specimen=1.4,depth={d}", STACK) for d in (8e3, -8e3)
    )
    assert distance(turned[0], deep[0, ::-1]) < 1e-12 and distance(turned[0], deep[0]) > 0.1


def test_the_exciting_light_is_taken_to_be_bluer(caplog):
    caplog.set_level(logging.INFO, "pnp")
    usual, same = (load_psf(f"confocal:1.4,520{more}", STACK) for more in ("", ",exciting=520"))
    assert usual.max() > 1.1 * same.max() and caplog.text.count("484 nm") == 1


@pytest.mark.parametrize(
    ("spec", "imaging", "message"),
    [
        ("widefield:1.4,520", Imaging(), "--voxel"),
        ("widefield:1.4,0.52", STACK, "nanometres"),
        ("confocal:1.4,520", Imaging(voxel=(1, 50, 50), index=1.33), "--index"),
        ("confocal:1.4,520", Imaging(voxel=(1, 5e5, 5e5)), "check --voxel"),
        ("widefield:1.4,520,exciting=488", STACK, "takes depth=, specimen="),
        ("confocal:1.4,488,exciting=520", STACK, "at most the emitted"),
        ("confocal:1.4,520,depth=9000", STACK, "specimen's index"),
        (np.ones((5, 5, 5)), Imaging(), "--axes"),
        (np.arange(250).reshape(2, 5, 5, 5), STACK, "2 channels"),
    ],
)
def test_refusals_say_what_would_help(spec, imaging, message):
    with pytest.raises(InputError, match=message):
        load_psf(spec, imaging)
