"""Typed keywords, paths, and how a result shows itself."""

import dataclasses
import io
import json
import pickle
import pydoc
import typing

import numpy as np
import pytest
import tifffile
from PIL import Image

import pnp
from pnp.likelihoods import NOISE_MODELS
from pnp.networks.architecture import ACTIVATIONS
from pnp.priors import PRIORS
from pnp.restoration.keywords import with_keywords
from pnp.restoration.options import DegradeOptions, Options
from pnp.solving.settings import SOLVERS


def literals(hint):
    if typing.get_origin(hint) is typing.Literal:
        return set(typing.get_args(hint))
    return set().union(*map(literals, typing.get_args(hint)))


@pytest.fixture(scope="module")
def result(photo):
    return pnp.restore(photo(16), noise=0.03, reference=photo(16))


@pytest.mark.parametrize(
    ("function", "keywords", "options"),
    [
        (pnp.restore, pnp.RestoreKeywords, Options),
        (pnp.degrade, pnp.DegradeKeywords, DegradeOptions),
    ],
)
def test_the_typed_keywords_and_the_help_match_the_options(function, keywords, options):
    assert typing.get_type_hints(function)["keywords"] == typing.Unpack[keywords]
    hints, text = typing.get_type_hints(keywords), pydoc.render_doc(function)
    assert sorted(hints) == sorted(options.names())
    for field in dataclasses.fields(options):
        assert field.name in text and " ".join(field.metadata["help"].split()[:2]) in text
        for value in literals(hints[field.name]):
            assert field.metadata["parse"](value) == str(value)


def test_the_typed_choices_are_complete():
    hints = typing.get_type_hints(pnp.RestoreKeywords)
    bundled = [name for name, place in NOISE_MODELS.items() if isinstance(place, str)]
    choices = {"solver": SOLVERS, "prior": PRIORS, "activation": ACTIVATIONS}
    for name, known in (choices | {"noise_model": ["auto", *bundled]}).items():
        assert literals(hints[name]) == set(known)
    assert {"restore", "Restoration"} <= set(dir(pnp))


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("try --kernel auto.", 'try kernel="auto".'),
        ("check --kernel or --noise-model", "check `kernel` or `noise_model`"),
        ("less than --noise says; --noise 0.03", "less than `noise` says; noise=0.03"),
        ("--kernel gaussian:1.4, --kernel-grid 3x3", 'kernel="gaussian:1.4", kernel_grid="3x3"'),
        (
            "--invert-mask if so, or --no-invert-mask",
            "invert_mask=True if so, or invert_mask=False",
        ),
        (
            "a--noise.png, --mask.png, pnp train --init",
            "a--noise.png, --mask.png, pnp train --init",
        ),
    ],
)
def test_flags_become_keywords(flags, keywords):
    assert with_keywords(flags) == keywords


def test_warnings_name_keywords_in_python_and_flags_in_a_command(cli, photo, caplog):
    np.save("in.npy", image := photo(24, channels=1)[0, 0].numpy())
    warnings = pnp.restore(image, noise=0.3).report["warnings"]
    assert "`noise`" in warnings[0] and warnings[0] in caplog.text and "--" not in caplog.text
    assert "--noise" in cli("restore", "in.npy", "-o", "out.npy", "--noise", 0.3)[2]


def test_a_path_is_restored_as_the_command_does(cli, photo, tmp_path):
    pixels = photo(24)[0].permute(1, 2, 0).mul(255).byte().numpy()
    Image.fromarray(pixels).save("in.jpg", quality=20)
    Image.fromarray(pixels).save("clean.png")
    cli("restore", "in.jpg", "-o", "out.png", "--reference", "clean.png", "--report", "r.json")
    result = pnp.restore(tmp_path / "in.jpg", reference="clean.png")
    np.testing.assert_array_equal(result.image, Image.open("out.png"))
    assert result.report["psnr"] == json.loads((tmp_path / "r.json").read_text())["psnr"]
    assert pnp.degrade("clean.png", scale=2).shape == (12, 12, 3)
    with pytest.raises(pnp.InputError, match="overwrite the input"):
        pnp.restore("in.jpg", plot="in.jpg")
    with pytest.raises(pnp.InputError, match=r"absent\.png"):
        pnp.restore("absent.png")


def test_a_files_pages_keep_their_axes(cli):
    stack = np.random.default_rng(0).poisson(50, (2, 5, 10, 12)).astype(np.uint16)
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": "TZYX"})
    result = pnp.restore(
        "in.tif", kernel=np.ones((3, 5, 5)), max_sweeps=1, amount=0, reference=stack
    )
    np.testing.assert_array_equal(result.image, stack, strict=True)
    assert len(result.report["pages"]) == 2 and result.report["psnr"] > 100
    assert Image.open(io.BytesIO(result._repr_png_())).size == (12, 10)


def test_a_result_is_a_line_in_a_terminal_and_a_picture_in_a_notebook(result):
    assert repr(result).startswith("<Restoration: denoise, 1×3×16×16 float32, ")
    assert "dB" in repr(result) and len(repr(result)) < 100
    shown = Image.open(io.BytesIO(pickle.loads(pickle.dumps(result))._repr_png_()))
    np.testing.assert_allclose(shown, 255 * result.image[0].permute(1, 2, 0).clamp(0, 1), atol=0.51)


def test_a_batch_has_the_mean_of_its_images_scores(photo):
    clean = photo(12).repeat(2, 1, 1, 1)
    darker = clean * clean.new_tensor([0.99, 0.8]).view(2, 1, 1, 1)
    report = pnp.restore(darker, noise=0.01, reference=clean).report
    for score in ("psnr", "ssim"):
        assert report[score] == pytest.approx(np.mean([page[score] for page in report["pages"]]))


def test_a_quiet_logger_leaves_the_reports_warnings(photo, caplog):
    caplog.set_level("ERROR", "pnp")
    caplog.handler.setLevel(0)
    assert pnp.restore(photo(16), noise=0.3).report["warnings"] and not caplog.text


def test_a_result_plots_itself(result, tmp_path):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    drawing = result.plot()
    assert {"before", "after"} <= {axis.get_title() for axis in drawing.axes}
    plt.close(drawing)
    result.plot(tmp_path / "plot.png")
    assert Image.open(tmp_path / "plot.png").width > 1000 and not plt.get_fignums()
