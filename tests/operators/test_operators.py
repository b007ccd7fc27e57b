import itertools

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pnp.operators import Blur, Box, Identity, Mask, base, fourier
from pnp.operators.conjugate import solve_in_place
from pnp.terms import LeastSquares

seeded = settings(derandomize=True, max_examples=60, deadline=None, database=None)


def near(value, **tolerances):
    return pytest.approx(float(value), **tolerances)


def noise(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


@st.composite
def operators(draw):
    """An operator of any kind, and its input's shape. Kernels may be larger than the image."""
    scale = draw(st.integers(1, 3))
    shape = tuple(scale * draw(st.integers(1, 7)) for _ in range(2))
    kernel = noise(draw(st.integers(1, 6)), draw(st.integers(1, 6))).abs()
    kind = draw(st.sampled_from(["periodic", "open", "identity"]))
    operator = Identity() if kind == "identity" else Blur(kernel / kernel.sum(), shape, scale, kind)
    shape = getattr(operator, "input_shape", shape)
    if draw(st.booleans()):
        observed = operator.apply(torch.zeros(shape)).shape
        operator = Mask(noise(*observed, seed=1) > -0.5, operator)
    return operator, shape


def dense(operator, shape):
    size = shape[0] * shape[1]
    return operator.apply(torch.eye(size).double().view(size, 1, *shape)).flatten(1).T


@seeded
@given(operators())
def test_the_adjoint_is_the_transpose(drawn):
    operator, shape = drawn
    x = noise(1, 2, *shape)
    y = noise(*operator.apply(x).shape, seed=2)
    assert float((operator.apply(x) * y).sum()) == near((x * operator.adjoint(y)).sum(), abs=1e-10)


@seeded
@given(operators(), st.sampled_from([0.01, 1.0, 300.0]), st.booleans())
def test_the_prox_matches_a_dense_solve(drawn, step, diagonal):
    operator, shape = drawn
    matrix, z = dense(operator, shape), noise(1, 1, *shape)
    data = noise(*operator.apply(z).shape, seed=3)
    steps = (
        step * (noise(1, 1, *shape, seed=4).abs() + 0.5) if diagonal else torch.full_like(z, step)
    )
    system = torch.diag(1 / steps.flatten()) + matrix.T @ matrix
    expected = torch.linalg.solve(system, (z / steps).flatten() + matrix.T @ data.flatten())
    ours = LeastSquares(operator, data).prox(z, steps if diagonal else step)
    torch.testing.assert_close(ours.flatten(), expected, atol=1e-7, rtol=1e-7)


@seeded
@given(operators())
def test_the_norm_bound_holds_and_the_preconditioner_is_positive(drawn):
    operator, shape = drawn
    size = shape[0] * shape[1]
    basis = torch.eye(size).double().view(size, 1, *shape)
    assert torch.linalg.matrix_norm(dense(operator, shape), 2) <= operator.norm_bound(basis) + 1e-9
    inverse = operator.solve(basis, 10.0).flatten(1)
    torch.testing.assert_close(inverse, inverse.T)
    assert torch.linalg.eigvalsh(inverse).min() > 0


@seeded
@given(operators(), st.data())
def test_a_block_changes_the_data_term_as_the_whole_image_would(drawn, data):
    operator, shape = drawn
    top, left = (data.draw(st.integers(0, side - 1)) for side in shape)
    box = Box(
        top,
        left,
        data.draw(st.integers(top + 1, shape[0])),
        data.draw(st.integers(left + 1, shape[1])),
    )
    x, u = noise(1, 2, *shape), noise(1, 2, *box.shape, seed=5)
    observed = noise(*operator.apply(x).shape, seed=6)
    whole = LeastSquares(operator, observed, observed > 0.5 if data.draw(st.booleans()) else None)
    changed, local = x.clone(), whole.restrict(x, box)
    box.of(changed).copy_(u)
    difference = local.value(u) - local.value(box.of(x))
    assert float(difference) == near(whole.value(changed) - whole.value(x), abs=1e-9)
    torch.testing.assert_close(local.gradient(u), box.of(whole.gradient(changed)))


@pytest.mark.parametrize(("taps", "scale"), itertools.product([(3, 3), (4, 4), (2, 5)], [1, 2]))
def test_blurs_are_true_convolutions_centred_at_half_their_size(taps, scale):
    kernel, x = noise(*taps).numpy(), noise(10, 14, seed=1)
    expected = scipy.ndimage.convolve(x.numpy(), kernel, mode="wrap")[::scale, ::scale]
    np.testing.assert_allclose(Blur(kernel, x.shape, scale).apply(x), expected, atol=1e-12)
    blur = Blur(kernel, x.shape, scale, "open")
    scene = noise(*blur.input_shape, seed=2)
    valid = scipy.signal.convolve2d(scene.numpy(), kernel, "valid")[::scale, ::scale]
    np.testing.assert_allclose(blur.apply(scene), valid[: 10 // scale, : 14 // scale], atol=1e-12)


@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_large_images_go_plane_by_plane_to_the_same_result(monkeypatch, boundary):
    blur = Blur(noise(3, 4).abs() / 9, (12, 15), 3, boundary)
    x = noise(1, 3, *blur.input_shape)
    results = []
    for threshold in (10**9, 1):
        monkeypatch.setattr(base, "_LARGE_PLANE", threshold)
        monkeypatch.setattr(fourier, "LARGE", threshold)
        monkeypatch.setattr(fourier, "_STRIP", 50)
        results.append((blur.adjoint(blur.apply(x)), solve_in_place(blur, x.clone(), 5.0, 1)))
    torch.testing.assert_close(results[0][0], results[1][0])
    assert not blur.exact or torch.allclose(results[0][1], results[1][1])


def test_fast_lengths_are_smooth_and_close():
    for least in range(1, 5000, 7):
        rest = length = fourier.fast_length(least)
        for prime in (2, 3, 5):
            while rest % prime == 0:
                rest //= prime
        assert rest == 1 and least <= length <= 1.2 * least + 2
