import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import pnp
from pnp.blocks.grid import grid_shape, partition, window
from pnp.blocks.planning import Budget, fit_grid, window_pixels
from pnp.networks.potential import Potential
from pnp.runtime.memory import container_room

sides = st.integers(1, 300)


@settings(derandomize=True, max_examples=80, deadline=None, database=None)
@given(
    sides,
    sides,
    st.integers(1, 9),
    st.integers(1, 9),
    st.integers(0, 40),
    st.sampled_from([1, 4, 8]),
)
def test_blocks_cover_each_pixel_once_in_aligned_windows(
    height, width, rows, columns, halo, stride
):
    shape, grid = (height, width), (min(rows, height), min(columns, width))
    covered = torch.zeros(shape)
    for box in partition(shape, grid):
        box.of(covered).add_(1)
        frame = window(box, halo, stride, shape)
        assert box.area > 0 and frame.top % stride == frame.left % stride == 0
        assert frame.top <= max(box.top - halo, 0) and frame.right >= min(box.right + halo, width)
        assert frame.area <= window_pixels(shape, grid, halo + stride)
    assert (covered == 1).all()


@pytest.mark.parametrize("blocks", [1, 12, (2, 3), (5, 2, 2)])
def test_a_volumes_blocks_cover_each_voxel_once(blocks):
    covered = torch.zeros(1, 2, 70, 30, 41)
    for box in partition(covered.shape, blocks):
        box.of(covered).add_(1)
        frame = window(box, 3, 4, covered.shape)
        assert frame.spans[0] == box.spans[0] and frame.overlap(box) == box
        assert frame.area <= window_pixels(covered.shape, grid_shape(covered.shape, blocks), 7)
    assert (covered == 1).all()


def test_a_count_becomes_the_squarest_grid():
    assert [grid_shape((300, 400), count) for count in (1, 2, 7, 12)] == [
        (1, 1),
        (1, 2),
        (1, 7),
        (3, 4),
    ]
    for blocks in (7, (4, 1), 10**12):
        with pytest.raises(pnp.InputError, match="--blocks"):
            grid_shape((3, 4), blocks)


def test_the_coarsest_grid_that_fits_is_chosen_and_the_least_budget_is_named():
    def cost(grid):
        return 1e8 + 1e9 / (grid[0] * grid[1])

    assert fit_grid((1000, 1000), cost, Budget(4 * 10**8, 4 * 10**7, True), None) == (2, 2)
    with pytest.raises(pnp.InputError, match="the least that works is 160MB"):
        fit_grid((1000, 1000), cost, Budget(10**8, 4 * 10**7, True), None)
    assert fit_grid((1000, 1000), cost, Budget(16 * 10**7, 4 * 10**7, True), None) > (2, 2)


@pytest.mark.parametrize(
    ("line", "folder", "names"),
    [
        ("0::/a/b", "a", ("memory.max", "memory.current", "inactive_file")),
        (
            "4:memory:/a/b",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_a_containers_limit_counts(tmp_path, line, folder, names):
    (tmp_path / "cgroup").write_text(f"1:cpu:/\n{line}\n")
    (group := tmp_path / folder).mkdir()
    (group / names[0]).write_text("1000\n")
    (group / names[1]).write_text("700\n")
    (group / "memory.stat").write_text(f"anon 5\n{names[2]} 200\n")
    assert container_room(tmp_path, tmp_path / "cgroup") == [500]
    (group / names[0]).write_text("max\n")
    assert container_room(tmp_path, tmp_path / "cgroup") == []


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "phila-v1"])
def test_running_out_of_memory_goes_on_with_smaller_blocks(photo, monkeypatch, caplog, solver):
    options = {"kernel": "gaussian:1", "noise": 0.03, "solver": solver}
    observed, real, calls = (
        pnp.degrade(photo(72), kernel="gaussian:1", noise=0.03),
        Potential.residual,
        [],
    )
    expected = pnp.restore(observed, **options).image

    def crowded(self, x, *arguments):
        calls.append(x.shape)
        if len(calls) > 3 and x.shape[-2:].numel() > 64 * 64:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return real(self, x, *arguments)

    monkeypatch.setattr(Potential, "residual", crowded)
    result = pnp.restore(observed, **options)
    assert result.stop_reason == "converged" and result.report["blocks"] > 1
    assert "smaller blocks" in caplog.text
    assert (result.image - expected).square().mean().sqrt() < 2e-3
