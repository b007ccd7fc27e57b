from pathlib import Path

import pytest


def pytest_ignore_collect(collection_path, config):
    """`-m gpu` opens only the files that it needs: a GPU server may lack what others import."""
    if config.option.markexpr == "gpu" and collection_path.suffix == ".py":
        return b"mark.gpu" not in collection_path.read_bytes() or None
    return None


@pytest.fixture(scope="session")
def shared():
    """The folder of outside test data beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the outside test data is absent")
    return folder


@pytest.fixture(scope="session")
def photo():
    """Makes a 1×C×H×W piece of a photograph."""
    import skimage.data
    import torch

    whole = torch.from_numpy(skimage.data.astronaut()).permute(2, 0, 1)[None] / 255

    def piece(height=48, width=None, channels=3, top=80, left=170):
        crop = whole[..., top : top + height, left : left + (width or height)]
        return (crop if channels == 3 else crop.mean(1, keepdim=True)).contiguous()

    return piece


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs `pnp` in this process, in an empty folder, and gives its status, output and errors."""
    from pnp.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return (status, *capsys.readouterr())

    return run
