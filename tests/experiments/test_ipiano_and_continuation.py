import numpy as np
import pytest
import torch

from pnp.experiments import continuation, ipiano
from pnp.experiments.common import Request


def quick(paper, name, folder):
    request = Request(name, folder, torch.device("cpu"), quick=True)
    return {table.name: table for table in paper.run(request)}


@pytest.mark.slow
def test_ipiano_runs_on_a_stand_in_and_says_so(tmp_path, caplog):
    tables = quick(ipiano, "ipiano", tmp_path)
    assert "camera in its place" in caplog.text
    _, plain, inertial, _ = tables["iterations-gaussian"].rows[1]
    assert inertial < plain
    assert [row[1] for row in tables["compression"].rows] == ["ours", "paper"]
    assert {path.stem for path in tmp_path.glob("*.png")} == {"example", "denoising", "compression"}


@pytest.mark.slow
def test_the_slow_sequence_follows_the_curve_to_the_minimiser(tmp_path):
    *_, slow = quick(continuation, "continuation", tmp_path)["sequences"].rows
    assert abs(slow[-2]) < 0.01
    assert slow[-1] < 5
    assert (tmp_path / "trade-off.png").is_file()


def test_gaps_are_relative_and_skip_what_the_route_does_not_pass():
    route = np.array([[4.0, 10, 22], [2, 30, 22]])
    assert np.allclose(continuation.gaps(route, np.array([[3.0, 20, 20], [1, 90, 5]])), [0.1])
