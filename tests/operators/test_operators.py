import itertools
import math
import pickle

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import pnp
from pnp.operators import Blur, Box, Identity, Mask, Reduction, base, fourier, reduction
from pnp.operators.conjugate import solve_in_place
from pnp.operators.weighted import Weighted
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
    depth = draw(st.sampled_from([(), (), (1,), (3,)]))
    shape = depth + tuple(scale * draw(st.integers(1, 3 if depth else 7)) for _ in range(2))
    rank = draw(st.integers(2, len(shape)))
    kernel = noise(*(draw(st.integers(1, 4 if depth else 6)) for _ in range(rank))).abs()
    kernel /= kernel.sum()
    kind = draw(st.sampled_from(["periodic", "open", "narrow", "reduced", "identity"]))
    if kind == "identity":
        operator = Identity()
    elif kind == "reduced":
        blur = Blur(kernel, shape, 1, "open") if rank == 2 and draw(st.booleans()) else None
        operator = Reduction(shape, [draw(st.integers(1, side)) for side in shape[-2:]], blur)
    else:
        margins = (draw(st.integers(0, 1)),) * rank if kind == "narrow" else None
        operator = Blur(kernel, shape, scale, kind.replace("narrow", "open"), margins=margins)
    taken = getattr(operator, "input_shape", shape)
    shape = shape[: len(shape) - len(taken)] + taken
    observed = operator.apply(torch.zeros(shape)).shape[-draw(st.integers(2, len(shape))) :]
    wrapper = draw(st.sampled_from([None, None, Mask, Weighted]))
    if wrapper is not None:
        weights = noise(*observed, seed=1)
        operator = wrapper(weights > -0.5 if wrapper is Mask else weights, operator)
    return operator, shape


def dense(operator, shape):
    size = math.prod(shape)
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
    torch.testing.assert_close(ours.flatten(), expected, atol=1e-6, rtol=1e-7)


@seeded
@given(operators())
def test_the_norm_bound_holds_and_the_preconditioner_is_positive(drawn):
    operator, shape = drawn
    size = math.prod(shape)
    basis = torch.eye(size).double().view(size, 1, *shape)
    assert torch.linalg.matrix_norm(dense(operator, shape), 2) <= operator.norm_bound(basis) + 1e-9
    inverse = operator.solve(basis, 10.0).flatten(1)
    torch.testing.assert_close(inverse, inverse.T)
    assert torch.linalg.eigvalsh(inverse).min() > 0


@seeded
@given(operators(), st.data())
def test_a_block_changes_the_data_term_as_the_whole_image_would(drawn, data):
    operator, shape = drawn
    cut = shape[-data.draw(st.integers(2, len(shape))) :]
    starts = [data.draw(st.integers(0, side - 1)) for side in cut]
    box = Box(
        *starts, *(data.draw(st.integers(a + 1, b)) for a, b in zip(starts, cut, strict=True))
    )
    x = noise(1, 2, *shape)
    u = noise(*box.of(x).shape, seed=5)
    observed = noise(*operator.apply(x).shape, seed=6)
    whole = LeastSquares(operator, observed, observed > 0.5 if data.draw(st.booleans()) else None)
    changed, local = x.clone(), whole.restrict(x, box)
    box.of(changed).copy_(u)
    difference = local.value(u) - local.value(box.of(x))
    assert float(difference) == near(whole.value(changed) - whole.value(x), abs=1e-9)
    torch.testing.assert_close(local.gradient(u), box.of(whole.gradient(changed)))


@pytest.mark.parametrize(
    ("taps", "scale"), list(itertools.product([(3, 3), (4, 4), (2, 5)], [1, 2]))
)
def test_blurs_are_true_convolutions_centred_at_half_their_size(taps, scale):
    kernel, x = noise(*taps).numpy(), noise(10, 14, seed=1)
    expected = scipy.ndimage.convolve(x.numpy(), kernel, mode="wrap")[::scale, ::scale]
    np.testing.assert_allclose(Blur(kernel, x.shape, scale).apply(x), expected, atol=1e-12)
    blur = Blur(kernel, x.shape, scale, "open")
    scene = noise(*blur.input_shape, seed=2)
    valid = scipy.signal.convolve2d(scene.numpy(), kernel, "valid")[::scale, ::scale]
    np.testing.assert_allclose(blur.apply(scene), valid[: 10 // scale, : 14 // scale], atol=1e-12)


@pytest.mark.parametrize("margins", [None, (1, 0, 1)])
def test_a_volume_is_blurred_as_scipy_blurs_it(margins):
    kernel, x = noise(5, 3, 4).numpy(), noise(4, 6, 7, seed=1)
    expected = scipy.ndimage.convolve(x.numpy(), kernel, mode="wrap")
    np.testing.assert_allclose(Blur(kernel, x.shape).apply(x), expected, atol=1e-12)
    blur = Blur(kernel, x.shape, 1, "open", margins=margins)
    assert blur.input_shape == ((6, 6, 9) if margins else (8, 8, 10)) and not blur.planar
    scene = noise(*blur.input_shape, seed=2)
    dark_beyond = torch.from_numpy(scipy.ndimage.convolve(scene.numpy(), kernel, mode="constant"))
    torch.testing.assert_close(blur.apply(scene), blur.frame.of(dark_beyond))


@pytest.mark.parametrize(("per", "axis"), [("image", 0), ("channel", 1)])
@pytest.mark.parametrize(("boundary", "scale"), [("open", 1), ("periodic", 2)])
def test_each_channel_or_image_may_have_its_own_kernel(per, axis, boundary, scale):
    kernels, box = noise(3, 4, 3), Box(1, 2, 4, 5)
    blur = Blur(kernels, (6, 8), scale, boundary, per=per)
    x = noise(3, 3, *blur.input_shape, seed=1)
    for use in (
        lambda a, x: a.adjoint(a.apply(x)),
        lambda a, x: a.solve(x, 3.0),
        lambda a, x: a.restrict(x, box).rest,
    ):
        parts = zip(kernels, x.split(1, axis), strict=True)
        alone = [use(Blur(kernel, (6, 8), scale, boundary), part) for kernel, part in parts]
        torch.testing.assert_close(use(blur, x), torch.cat(alone, axis))
    assert not blur.planar
    with pytest.raises(pnp.InputError, match=f"one per {per}"):
        blur.apply(x[:2, :2])


@pytest.mark.parametrize("reduced", [(20, 30), (29, 44), (7, 11), (30, 45)])
def test_a_reduction_is_pillows_bicubic(monkeypatch, reduced):
    monkeypatch.setattr(reduction, "_CHUNK", 8)
    x = noise(30, 45).float()
    expected = Image.fromarray(x.numpy()).resize(reduced[::-1], Image.Resampling.BICUBIC)
    np.testing.assert_allclose(Reduction(x.shape, reduced).apply(x), expected, atol=1e-5)


@pytest.mark.parametrize("blurred", [False, True])
def test_a_reductions_preconditioner_narrows_the_spectrum(blurred):
    line = np.array([1, 4, 6, 4, 1]) / 16
    blur = Blur(np.outer(line, line), (21, 21)) if blurred else None
    operator, identity = Reduction((21, 21), (14, 14), blur), torch.eye(441).double()
    matrix = dense(operator, (21, 21))
    system = identity + 100 * matrix.T @ matrix
    root = torch.linalg.cholesky(operator.solve(identity.view(-1, 21, 21), 100.0).flatten(1))
    before, after = map(torch.linalg.eigvalsh, (system, root.T @ system @ root))
    assert after[-1] / after[0] < before[-1] / before[0] / 2
    assert after[-10] / after[10] < before[-10] / before[10] / 4  # but for a few at the border


def test_a_weighted_block_costs_only_its_window():
    operator = Weighted(noise(2, 40, 40), Blur(noise(3, 3), (40, 40)))
    assert operator.restrict(noise(1, 2, 40, 40), Box(8, 8, 16, 16)).window == (7, 7, 17, 17)


def test_a_box_is_a_tuple_with_named_edges():
    box = Box(1, 2, bottom=4, right=8)
    assert (box.top, box.left, box.bottom, box.right) == box == pickle.loads(pickle.dumps(box))
    deep = Box(5, *box[:2], 7, *box[2:])
    assert (deep.top, deep.left, deep.bottom, deep.right) == box and deep.shape == (2, 3, 6)
    assert (
        deep.overlap(Box(3, 0, 9, 3)) == (5, 3, 2, 7, 4, 3)
        and not box.overlap(Box(5, 9, 6, 12)).area
    )


@pytest.mark.parametrize(("boundary", "scale"), [("open", 1), ("open", 3), ("periodic", 3)])
def test_large_images_go_plane_by_plane_to_the_same_result(monkeypatch, boundary, scale):
    blur = Blur(noise(5, 4).abs() / 9, (12, 15), scale, boundary)
    x = noise(1, 3, *blur.input_shape)
    normal, approximate = blur.adjoint(blur.apply(x)), blur.solve(x, 5.0)
    matrix = dense(blur, blur.input_shape)
    system = torch.eye(matrix.shape[1]).double() / 5 + matrix.T @ matrix
    expected = torch.linalg.solve(system, x.view(3, -1).T).T.reshape(x.shape)
    monkeypatch.setattr(base, "_LARGE_PLANE", 1)
    monkeypatch.setattr(fourier, "LARGE", 1)
    monkeypatch.setattr(fourier, "_STRIP", 50)
    torch.testing.assert_close(blur.adjoint(blur.apply(x)), normal)
    torch.testing.assert_close(blur.solve(x, 5.0), approximate)
    torch.testing.assert_close(solve_in_place(blur, x.clone(), 5.0, 40), expected)


def test_fast_lengths_are_smooth_and_close():
    for least in range(1, 5000, 7):
        rest = length = fourier.fast_length(least)
        for prime in (2, 3, 5):
            while rest % prime == 0:
                rest //= prime
        assert rest == 1 and least <= length <= 1.2 * least + 2


@pytest.mark.parametrize(
    ("taps", "shape", "settings"),
    [
        ((3, 4), (6, 7), {}),
        ((5, 3), (6, 8), {"scale": 2}),
        ((3, 2, 3), (3, 4, 4), {}),
        ((5, 5), (6, 7), {"margins": (1, 1)}),
    ],
)
def test_an_open_blurs_solve_descends_at_once_and_ends_at_the_dense_one(taps, shape, settings):
    random = torch.Generator().manual_seed(0)
    kernel = torch.rand(taps, generator=random).double()
    blur = Blur(kernel / kernel.sum(), shape, boundary="open", **settings)
    rhs = torch.randn(blur.input_shape, generator=random).double()
    identity = torch.eye(rhs.numel()).double()
    matrix = blur.apply(identity.view(-1, *rhs.shape)).flatten(1)
    expected = torch.linalg.solve(identity / 20 + matrix @ matrix.T, rhs.flatten())
    torch.testing.assert_close(solve_in_place(blur, rhs.clone(), 20.0, 80).flatten(), expected)
    assert (solve_in_place(blur, rhs.clone(), 20.0, 1) * rhs).sum() > 0
