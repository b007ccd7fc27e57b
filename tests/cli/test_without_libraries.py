"""A GPU server often has only the usual scientific packages."""

import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = """
import sys
sys.modules.update(dict.fromkeys(["pywt", "imagecodecs", "pi_heif", "deepinv"]))
sys.path.insert(0, sys.argv[1])
import PIL.Image, skimage.data
from pnp.cli.main import main
PIL.Image.fromarray(skimage.data.astronaut()[90:122, 190:222]).save("a.png")
for line, status in [
    ("doctor --device cpu", 0),
    ("restore a.png -o b.png --kernel box:3 --max-sweeps 1", 0),
    ("train --data . -o w.safetensors --steps 2 --patch 16 --widths 32 --blocks 1", 0),
    ("restore a.png -o c.png --prior wavelet -q", 1),
]:
    assert main(line.split()) == status, line
"""


@pytest.mark.slow
def test_only_what_uses_a_missing_library_needs_it(tmp_path):
    command = [sys.executable, "-c", PROGRAM, str(Path(__file__).parents[2])]
    child = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert child.returncode == 0, child.stdout + child.stderr
    assert "PyWavelets" in child.stderr.splitlines()[-1] and "skipped" not in child.stderr
