import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from pnp.cli import localize as command
from pnp.cli.flags import Parser
from pnp.errors import InputError
from pnp.experiments.samples import blinking
from pnp.io.images.stacks import Stack
from pnp.io.positions import read_positions
from pnp.localisation.background import estimate_background, estimate_noise
from pnp.localisation.localiser import Localiser, localize
from pnp.localisation.scoring import jaccard, scores

OPTICS = {"psf_sigma": 110, "pixel_size": 100}
FLAGS = ["--psf-sigma", "110", "--pixel-size", "100", "--max-sweeps", "12"]


def run(*arguments):
    parser = Parser("pnp localize")
    command.configure(parser)
    return command.run(parser.parse_args(list(map(str, arguments))))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    frames, true = blinking(5, 14, 110, 100)
    tifffile.imwrite(tmp_path / "stack.tif", frames)
    np.savetxt(tmp_path / "true.csv", true, delimiter=",", header="frame,x_nm,y_nm", comments="")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(("scale", "unit"), [(4, 1), (3, 1e-6), (6, 1e4)])
def test_one_molecule_has_its_place_and_its_counts(scale, unit):
    rows, columns = np.mgrid[:12, :17] * 100 + 50
    spot = np.exp(-((columns - 1130) ** 2 + (rows - 420) ** 2) / (2 * 110**2))
    frame = np.random.default_rng(0).normal(200 + 5000 * spot / spot.sum(), 5)
    ((number, x, y, intensity),) = localize(unit * frame, scale=scale, **OPTICS)
    assert (number, x, y) == pytest.approx((1, 1130, 420), abs=5)
    assert intensity == pytest.approx(5000 * unit, rel=0.03)


@pytest.mark.parametrize("shape", [(1, 1), (2, 1, 9), (3, 16, 16)])
def test_empty_frames_hold_no_molecules(shape):
    for frames in (np.zeros(shape), np.random.default_rng(0).poisson(100, shape)):
        assert localize(frames, **OPTICS).shape == (0, 4)


def test_a_sloping_background_and_its_noise_are_found_under_molecules():
    slope = np.linspace(0, 30, 64)
    frames = torch.from_numpy(blinking(1, 64, 110, 100)[0] + slope).float()
    background = estimate_background(frames, 1.1)
    assert np.abs(background.numpy() - 140 - slope).mean() < 6
    assert estimate_noise(frames - background).item() == pytest.approx(140**0.5, rel=0.2)


def test_the_matching_is_optimal_and_stays_within_frames():
    found, true = (np.random.default_rng(seed).uniform(0, 10, (40, 3)) for seed in (0, 1))
    found[:, 0], true[:, 0] = found[:, 0] // 5 + 1, true[:, 0] // 5 + 1
    near = (cdist(found[:, 1:], true[:, 1:]) <= 2) & (found[:, :1] == true[:, 0])
    matched = near[linear_sum_assignment(near, maximize=True)].sum()
    assert jaccard(found, true, 2) == pytest.approx(matched / (80 - matched))
    nearest_first_fails = np.array([[1, 0, 0], [1, 1.1, 0]]), np.array([[1, 1, 0], [1, 2, 0]])
    assert jaccard(*nearest_first_fails, 1.05) == 1
    assert scores(np.array([[1, 24, 0]]), np.array([[1, 26, 0]]), 25) == [0, 1, 1]
    assert jaccard(found[:0], true, 2) == 0


def test_the_command_writes_a_table_a_picture_and_scores(folder, capsys):
    extras = ["--truth", "true.csv", "--render", "out/a.png", "--batch", 2]
    assert run("stack.tif", "-o", "out/a.csv", *FLAGS, *extras) == 0
    assert (folder / "out/a.csv").read_text().startswith("frame,x_nm,y_nm,intensity\n1,")
    found = read_positions("out/a.csv")
    index = jaccard(found, read_positions("true.csv"), 100)
    assert index > 0.7
    assert f"within 4 fine pixels: {index:.3f}" in capsys.readouterr().out
    picture = np.asarray(Image.open("out/a.png"))
    assert picture.shape == (56, 56)
    assert picture[int(found[0, 2] / 25), int(found[0, 1] / 25)] > 0
    assert np.count_nonzero(picture) <= len(found)


def test_thunderstorms_columns_hold_the_same_rows(folder):
    run("stack.tif", "-o", "a.csv", *FLAGS[:4], "--max-sweeps", 2)
    run("stack.tif", "-o", "b.csv", *FLAGS[:4], "--max-sweeps", 2, "--columns", "thunderstorm")
    plain, theirs = ((folder / name).read_text().splitlines() for name in ("a.csv", "b.csv"))
    assert theirs == ['"frame","x [nm]","y [nm]","intensity [ADU]"', *plain[1:]]
    assert len(read_positions("b.csv")) == len(plain) - 1 > 0


def test_ctrl_c_keeps_the_finished_frames(folder, monkeypatch):
    locate = Localiser.locate

    def interrupted(self, frames, first):
        if first > 2:
            raise KeyboardInterrupt
        return locate(self, frames, first)

    monkeypatch.setattr(Localiser, "locate", interrupted)
    assert run("stack.tif", "-o", "a.csv", "--batch", 2, *FLAGS) == 130
    assert set(read_positions("a.csv")[:, 0]) == {1, 2}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["-o", "a.csv"], "--psf-sigma"),
        (["-o", "a.csv", "--psf-sigma", 1.1, "--pixel-size", 100], "nanometres"),
        (FLAGS, "-o"),
        (["-o", "true.csv", "--truth", "true.csv", *FLAGS], "overwrite"),
        (["-o", "a.csv", "--render", "stack.tif", *FLAGS], "overwrite"),
    ],
)
def test_bad_usage_is_refused_before_any_work(folder, arguments, words):
    with pytest.raises(InputError, match=words):
        run("stack.tif", *arguments)
    assert not (folder / "a.csv").exists()


def test_a_broken_frame_is_named():
    frames = np.ones((3, 4, 4))
    frames[1, 0, 0] = np.nan
    with pytest.raises(InputError, match="frame 2"):
        localize(frames, **OPTICS)


@pytest.mark.slow
def test_dense_tubes(shared):
    frames = next(Stack(shared / "real/smlm/frames.tif").batches(22))[20:]
    true = read_positions(shared / "real/smlm/positions.csv") - (20, 0, 0)
    indices = scores(localize(frames, **OPTICS), true[np.isin(true[:, 0], (1, 2))], 25)
    assert indices[1] > 0.5
    assert indices[2] > 0.65
