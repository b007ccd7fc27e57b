import numpy as np
import pytest
import scipy.ndimage
import torch

from pnp.terms.experts import FieldOfExperts


def random(*shape):
    return torch.from_numpy(np.random.default_rng(len(shape)).random(shape))


def test_the_value_is_the_formula_over_several_strips():
    filters, weights, x = random(3, 5, 5) - 0.5, random(3), random(40, 900)
    responses = [scipy.ndimage.correlate(x.numpy(), k.numpy(), mode="nearest") for k in filters]
    expected = 2 * 0.3**2 * weights.numpy() @ np.log1p(np.square(responses) / 0.3**2).sum((1, 2))
    assert FieldOfExperts(filters, weights, 0.3, 2).value(x).item() == pytest.approx(expected)


@pytest.mark.parametrize("shape", [(1, 1), (1, 1, 2, 7), (2, 3, 6, 5), (1, 2, 30, 900)])
def test_the_gradient_matches_central_differences(shape):
    term = FieldOfExperts(random(3, 5, 5) - 0.5, random(3), 0.3, 2)
    x, direction = random(*shape), random(1, *shape)[0] - 0.5
    slope = (term.value(x + 1e-6 * direction) - term.value(x - 1e-6 * direction)) / 2e-6
    assert (term.gradient(x) * direction).sum().item() == pytest.approx(slope.item(), rel=1e-5)
