"""The examples in the README and the docs work as printed."""

import itertools
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import skimage.data
from PIL import Image

from pnp.cli.main import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def commands(page):
    text = "".join(blocks(page, "sh")).replace("\\\n", " ")
    text = text.replace("python scripts/restore.py", "pnp restore")
    return [
        shlex.split(line, comments=True) for line in re.findall(r"(?:^|-m )pnp (.*)", text, re.M)
    ]


def make_inputs(words):
    """A small file for each one that the command reads."""
    photo = Image.fromarray(skimage.data.astronaut()[90:114, 200:224])
    special = {"--kernel": np.ones((3, 3), np.uint8), "--mask": np.eye(24, dtype=np.uint8)}
    for before, word in itertools.pairwise(words):
        if before in (words[0], "--reference", *special) and ":" not in word and word != "auto":
            path = Path(word) if "." in word else Path(word, "photo.png")
            path.parent.mkdir(exist_ok=True)
            if not path.exists():
                image = Image.fromarray(special[before]) if before in special else photo
                if path.suffix == ".fits":
                    fits = pytest.importorskip("astropy.io.fits")
                    fits.writeto(path, np.array(image.convert("F")))
                else:
                    image.save(path, append_images=[image] * 2 * ("TYX" in words))


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, cli):
    code, names = "\n".join(blocks(page, "python")), {"__name__": __name__}
    if "deepinv" in code:
        pytest.importorskip("deepinv")
    exec(compile(code, page.name, "exec"), names)
    assert len(names) > 2


@pytest.mark.parametrize("page", [p for p in PAGES if commands(p)], ids=lambda p: p.name)
def test_commands_parse_and_restorations_run(page, cli):
    for words in commands(page):
        assert build_parser().parse_args(words).command == words[0]
        if words[0] in ("restore", "degrade") and not {"--weights", "--memory"} & set(words):
            make_inputs(words)
            status, _, errors = cli(*words, *(["--max-sweeps", 1] if words[0] == "restore" else []))
            assert status == 0, errors


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
