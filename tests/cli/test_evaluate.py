"""`pnp evaluate`. Total variation keeps most of these quick."""

import csv
import json
import statistics
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from pnp.cli.sweep import combinations, values_of
from pnp.experiments import evaluation
from pnp.io.tables import Table
from pnp.solving import quality

QUICK = ("--prior", "tv", "--max-sweeps", 2)


def rows(path="t.csv"):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def evaluate(cli, photo):
    Path("clean").mkdir()
    for name, top in (("a", 80), ("b", 120)):
        pixels = photo(17, 20, top=top)[0].permute(1, 2, 0).mul(255).byte().numpy()
        Image.fromarray(pixels).save(f"clean/{name}.png")
    return lambda *flags: cli("evaluate", "clean", *flags)


@pytest.fixture
def restorations(monkeypatch):
    """The keywords of each restoration that is really run."""
    calls, restore = [], evaluation.restore

    def counted(image, **keywords):
        calls.append(keywords)
        return restore(image, **keywords)

    monkeypatch.setattr(evaluation, "restore", counted)
    return calls


def test_each_image_and_method_has_a_row_and_the_means_are_printed(evaluate):
    flags = "--kernel gaussian:1 --noise 0.03 --solver auto,gs-pnp --max-sweeps 1 --plot p.png"
    status, output, errors = evaluate(*flags.split(), "-o", "t.csv", "-o", "t.md", "-o", "t.tex")
    assert status == 0, errors
    pairs = [(row["image"], row["method"]) for row in rows()]
    assert pairs == [(i, m) for i in ("a.png", "b.png") for m in ("auto", "gs-pnp")]
    assert all(float(row["seconds"]) > 0 and 0.5 < float(row["ssim"]) < 1 for row in rows())
    mean = f"{statistics.mean(float(row['psnr']) for row in rows()[1::2]):.2f}"
    assert mean in output.strip().splitlines()[-1] and Path("t.md").read_text() == output[:-1]
    assert f"gs-pnp & 2 & {mean} &" in Path("t.tex").read_text()
    assert Image.open("p.png").width > 1000


@pytest.mark.parametrize(
    ("file", "own", "told"),
    [("y.npy", [], ["--noise", 0.05]), ("y.png", ["--depth", 8, "--estimate", "noise"], [])],
)
def test_a_score_is_that_of_degrade_and_restore(cli, evaluate, file, own, told):
    model = ("--kernel", "motion:3,20", "--boundary", "periodic")
    assert evaluate(*model, "--noise", 0.05, *QUICK, *own, "-o", "t.csv")[0] == 0
    cli("degrade", "clean/b.png", "-o", file, *model, "--noise", 0.05)
    scored = ("--reference", "clean/b.png", "--report", "r.json")
    assert cli("restore", file, "-o", "x.tif", *model, *told, *QUICK, *scored)[0] == 0
    report = json.loads(Path("r.json").read_text())
    for score in ("psnr", "ssim", "noise"):
        assert float(rows()[1][score]) == pytest.approx(report[score], abs=1e-4)


def test_full_scale_is_the_clean_images_though_the_noise_goes_past_it():
    clean = torch.full((1, 1, 16, 16), 4080).to(torch.uint16)
    run = evaluation.Evaluation().run(clean, {"noise": 0.1}, {"prior": "tv", "amount": 0})
    assert 20 < run["psnr"] < 24


@pytest.mark.parametrize("depth", ["float", "same"])
def test_a_files_units_do_not_change_its_score(cli, photo, depth):
    grey = photo(24, channels=1)[0, 0].numpy()
    grey = 0.24 + 0.76 * (grey - grey.min()) / np.ptp(grey)
    Path("clean").mkdir()
    for name, white, kind in (("unit", 1, "f4"), ("tiny", 1e-3, "f4"), ("deep", 4095, "u2")):
        Image.fromarray((white * grey).astype(kind)).save(f"clean/{name}.tif")
    assert cli("evaluate", "clean", "--noise", 0.1, "--depth", depth, *QUICK, "-o", "t.csv")[0] == 0
    assert np.ptp([float(row["psnr"]) for row in rows()]) < 0.2


def test_images_are_cropped_to_a_multiple_of_the_scale(evaluate):
    assert evaluate("--scale", "1.5,3", "--noise", 0.01, *QUICK, "-o", "t.csv")[0] == 0
    fine, coarse = rows()[:2]
    assert (fine["degradation"], coarse["degradation"]) == ("scale=1.5", "scale=3")
    assert float(fine["psnr"]) > float(coarse["psnr"]) > 15


def test_only_what_is_new_or_has_changed_is_run_again(evaluate, restorations):
    def runs(*more):
        restorations.clear()
        assert evaluate("--kernel", "k.npy", "--noise", 0.05, *QUICK, "-o", "t.csv", *more)[0] == 0
        return len(restorations)

    np.save("k.npy", np.ones((3, 3)))
    assert runs() == 2
    first = rows()
    assert runs() == 0 and rows() == first
    next(Path(".t.runs").iterdir()).write_text("{")
    assert runs() == 1
    assert runs("--max-sweeps", 1) == 2 and len(rows()) == 4
    Image.open("clean/a.png").rotate(180).save("clean/a.png")
    assert runs() == 1
    np.save("k.npy", np.eye(3))
    assert (runs(), runs("--no-resume")) == (2, 2)


def test_ctrl_c_keeps_the_finished_runs(evaluate, restorations, monkeypatch):
    restore, flags = evaluation.restore, ("--noise", 0.05, *QUICK, "-o", "t.csv")

    def interrupt(*arguments):
        raise KeyboardInterrupt

    def second_is_interrupted(image, **keywords):
        return restore(image, callback=interrupt if restorations else None, **keywords)

    monkeypatch.setattr(evaluation, "restore", second_is_interrupted)
    assert evaluate(*flags)[0] == 130 and len(rows()) == 1
    monkeypatch.setattr(evaluation, "restore", restore)
    assert evaluate(*flags)[0] == 0 and len(rows()) == 2 and len(restorations) == 3


def test_a_bad_file_or_method_does_not_stop_the_rest(evaluate):
    Path("clean/0.png").write_text("no picture")
    flags = ("--noise", 0.05, *QUICK, "--solver", "auto,ipmm", "-o", "t.csv")
    status, output, errors = evaluate(*flags)
    assert status == 1 and "4 of 6 runs failed" in errors
    assert [bool(row["error"]) for row in rows()] == [True, True, False, True, False, True]
    good, bad = (line.replace(" ", "").split("|") for line in output.strip().splitlines()[-2:])
    assert good[2:4] == ["auto", "2"] and float(good[4]) > 20 and bad[2:5] == ["ipmm", "0", ""]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--solver auto,nonesuch", "--solver"),
        ("--noise 0.01,7", "--noise"),
        ("--kernel box:3,absent.npy", "absent.npy"),
        ("-o t.xlsx", ".csv"),
        ("--plot clean/a.png", "overwrite the input"),
        ("--kernel k.csv -o k.csv", "overwrite the input"),
        ("--estimate scale", "--estimate"),
    ],
)
def test_mistakes_are_refused_before_any_work(evaluate, restorations, flags, words):
    Path("k.csv").write_text("1,1,1\n1,1,1\n1,1,1\n")
    status, _, errors = evaluate(*flags.split())
    assert status == 2 and words in errors and not restorations


@pytest.mark.parametrize(
    ("name", "given", "values"),
    [
        (
            "kernel",
            ["motion:15,-30,box:3", "1.npy,2.npy"],
            ["motion:15,-30", "box:3", "1.npy", "2.npy"],
        ),
        ("kernel", ["confocal:1.4,520,exciting=488"], ["confocal:1.4,520,exciting=488"]),
        ("kernel", ["motion:5,10+motion:5,20"], ["motion:5,10+motion:5,20"]),
        ("kernel", [["1", "2"], ["2", "1"]], [[["1", "2"], ["2", "1"]]]),
        ("noise", "5/255, 0.1", ["5/255", "0.1"]),
        ("bounds", ["0,1", "none"], ["0,1", "none"]),
        ("bounds", ["0", "1"], [["0", "1"]]),
        ("final_denoise", False, [False]),
    ],
)
def test_lists_are_split_between_values_only(name, given, values):
    assert values_of(name, given) == values


def test_compared_priors_get_only_their_own_flags():
    methods = combinations({"prior": ["gs,tv"], "weights": ["colour", "w.pt"], "tol": ["0"]}, "")
    assert list(methods) == ["gs colour", "gs w.pt", "tv"]
    assert methods["tv"] == {"prior": "tv", "tol": "0"}


def test_text_stays_text_in_every_format(tmp_path):
    names = [
        "=1+1",
        "--prior tv.png",
        " @a",
        'a,"b"\nc',
        "a|b *c* <i>_d_ [e](f)",
        r"\input{x} 5% a_b & $",
    ]
    table = Table("t", "one\n\\two", ["name", "dB"], [[name, -1.5] for name in names])
    table.write(tmp_path / "t.csv")
    written = rows(tmp_path / "t.csv")
    assert [row["name"] for row in written] == [f"'{name}" for name in names[:3]] + names[3:]
    assert written[0]["dB"] == "-1.5"
    markdown, latex = table.markdown(), table.latex()
    assert r"a\|b \*c\* \<i\>\_d\_ \[e\](f)" in markdown and len(markdown.splitlines()) == 10
    assert r"\textbackslash{}input\{x\} 5\% a\_b \& \$ & -1.50 \\" in latex
    assert latex.splitlines()[1] == r"\begin{tabular}{lr}"


def test_lpips_names_its_extra_before_any_work(evaluate, restorations, monkeypatch):
    monkeypatch.setitem(sys.modules, "torchmetrics.image.lpip", None)
    status, _, errors = evaluate("--lpips")
    assert status == 1 and "pnp-restore[lpips]" in errors and not restorations


@pytest.mark.slow
def test_lpips_grows_with_the_damage_on_a_random_alexnet(cli, photo, monkeypatch, request):
    pytest.importorskip("torchmetrics")
    models = pytest.importorskip("torchvision.models")
    with torch.random.fork_rng():
        torch.manual_seed(0)
        random = models.alexnet()
    monkeypatch.setattr(models, "alexnet", lambda **ignored: random)
    request.addfinalizer(quality.lpips_network.cache_clear)
    Image.fromarray(photo(32, channels=1)[0, 0].mul(255).byte().numpy()).save("a.png")
    assert cli("evaluate", "a.png", "--noise", "0.01,0.2", *QUICK, "--lpips", "-o", "t.csv")[0] == 0
    mild, strong = (float(row["lpips"]) for row in rows())
    assert 0 < mild < strong
