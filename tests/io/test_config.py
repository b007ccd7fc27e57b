import json
import subprocess
import sys
import time
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pnp.errors import InputError
from pnp.io.config import read_config, unknown_key

KEYS = ("kernel", "max_sweeps", "blocks", "tol", "mask", "noise", "noise_model")
PLAIN = "kernel: motion:15,30\nmax_sweeps: 010\nblocks: 4x4\ntol: 1e-5\nmask: null\n"
SETTINGS = {
    "kernel": "motion:15,30",
    "max_sweeps": "010",
    "blocks": "4x4",
    "tol": "1e-5",
    "mask": None,
}
JSON = (
    '{\n\t"kernel":"motion:15,30",\n\t"max-sweeps": "010",\n'
    '\t"blocks": "4x4", "tol":1e-5, "mask": null,\n}'
)


def read(folder, content):
    path = folder / "run.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_config(path, KEYS)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.encode("utf-16-le"),
        ("# réglages\n" + PLAIN).encode("cp1252"),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace(": ", ":\t"),
        PLAIN.replace("kernel: ", "kernel:\n\t"),
        PLAIN.replace("max_sweeps", "--Max-Sweeps"),
        f"---\nversion: 1\n{PLAIN}---\n",
        JSON,
    ],
    ids=lambda _: "",
)
def test_ways_of_typing_one_config(tmp_path, content):
    assert read(tmp_path, content) == SETTINGS


def test_lists_paths_and_empty_files(tmp_path):
    settings = read(tmp_path, "blocks: [2, 3]\nmask: C:\\new\\text.png\nnoise: no")
    assert settings == {"blocks": ["2", "3"], "mask": r"C:\new\text.png", "noise": "no"}
    assert read(tmp_path, "# nothing yet\n") == {}


ALIASES = "tol: [&a0 [x, x]" + "".join(f", &a{i + 1} [{f'*a{i}, ' * 20}]" for i in range(6)) + "]"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("tol: 1\nkernal: box:3", "line 2: unknown key 'kernal'; did you mean 'kernel'"),
        ("max_sweeps: 1\nmax-sweeps: 2", "lines 1 and 2"),
        ("version: 2\nnovelty: 1", "version 2 is newer"),
        ("version: one", "version: 1"),
        ("- tol", "key: value"),
        ("tol:1", "key: value"),
        ("maxSweeps: 1", "did you mean 'max_sweeps'"),
        ("```yaml\ntol: 1\n```", "line 1"),
        ("tol: 1\n  mask: a", "line 2"),
        ("tol: 1\n---\nmask: a", "several documents"),
        ("#" * 2_000_000, "limit of 1 MB"),
        (ALIASES, "repeated"),
        ("tol: &a [*a]", "nested"),
        ("tol: " + "[" * 600, "nested"),
        (b"\x89PNG\0\0", "not a text file"),
    ],
    ids=lambda _: "",
)
def test_refusals_name_the_file_and_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=f"run.yaml: .*{message}"):
        read(tmp_path, content)


@pytest.mark.slow
@pytest.mark.parametrize("item", ["1,", "0.25,"])
def test_one_long_list_is_refused_soon_and_briefly(cli, item):
    Path("run.yaml").write_text(f"noise: [{item * (900_000 // len(item))}]")
    began = time.process_time()
    status, _, errors = cli("restore", "in.png", "-o", "out.png", "--config", "run.yaml")
    assert status == 2 and len(errors) < 400 and time.process_time() - began < 4


def test_json_may_escape_any_character(tmp_path):
    assert read(tmp_path, json.dumps({"mask": "é🙂.png"})) == {"mask": "é🙂.png"}


def test_unknown_keywords():
    assert "'max_sweeps'?" in str(unknown_key("max_iter", KEYS))
    assert "blocks, kernel" in str(unknown_key("zzz", KEYS))


PIECES = st.sampled_from([*KEYS, "version", ": ", *":\n\t -[]{},\"'&*!|>#?1a\\", "---"])


@settings(derandomize=True, database=None, deadline=None, max_examples=400)
@given(st.binary() | st.lists(PIECES, max_size=12).map("".join))
def test_any_file_is_read_or_refused_in_one_line(tmp_path_factory, content):
    try:
        assert set(read(tmp_path_factory.getbasetemp(), content)) <= set(KEYS)
    except InputError as error:
        assert "\n" not in str(error)


def test_imports_stay_light(tmp_path):
    program = (
        "import sys, pnp.io.config, pnp.io.values\n"
        "assert 'numpy' not in sys.modules\n"
        "import numpy, pnp.io.kernels, pnp.io.images as images\n"
        "images.write_image(sys.argv[1], [numpy.zeros((1, 2, 2))])\n"
        "images.read_image(sys.argv[1])\n"
        "assert not {'torch', 'scipy', 'h5py', 'tifffile'} & set(sys.modules)"
    )
    root = __file__.rpartition("tests")[0]
    assert not subprocess.run(
        [sys.executable, "-c", program, tmp_path / "a.png"], cwd=root
    ).returncode
