import numpy as np
import pytest
import scipy.ndimage
import torch

from pnp.terms.diffusion import DiffusionError


@pytest.mark.parametrize("shape", [(1, 6, 5), (3, 4, 7), (1, 1, 5)])
def test_value_and_gradient_match_autograd_through_a_dense_solve(shape):
    random, size = np.random.default_rng(0), shape[1] * shape[2]
    image = random.random(shape)
    mask = torch.from_numpy(1.1 * random.random(shape[1:]) ** 3).requires_grad_()
    columns = [scipy.ndimage.laplace(e.reshape(shape[1:])).ravel() for e in np.eye(size)]
    c, clean = mask.flatten().diag(), torch.from_numpy(image).flatten(1).T
    system = c + (c - torch.eye(size)) @ torch.from_numpy(np.array(columns))
    value = (torch.linalg.solve(system, c @ clean) - clean).square().sum() / 2 / shape[0]
    term, x = DiffusionError(image, 1e-10), mask.detach()
    for point in (term.evaluate(x), term.evaluate(x / 2).along(x / 2)(x, 1.0)):
        assert point.value.item() == pytest.approx(value.item(), rel=1e-4)
        expected = torch.autograd.grad(value, mask, retain_graph=True)[0]
        assert torch.allclose(point.gradient(), expected, rtol=1e-3, atol=1e-5)
