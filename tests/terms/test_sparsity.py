import pytest
import torch

from pnp.terms.l1 import L1
from pnp.terms.wavelet import WaveletSparsity

SHAPE = (1, 3, 7, 6)


@pytest.mark.parametrize(
    "term",
    [
        L1(0.7),
        L1(torch.linspace(0, 1, 6), torch.full(SHAPE, 0.3)),
        WaveletSparsity(0.7),
        WaveletSparsity(0.7, weights=torch.linspace(0, 1, 6).double()),
    ],
)
def test_the_prox_meets_the_subgradient_inequality(term):
    generator = torch.Generator().manual_seed(0)
    z, *others = torch.randn(30, *SHAPE, generator=generator, dtype=torch.float64)

    def worst(y):
        trials = [y + 1e-3 * other for other in others] + [0.99 * y, 1.01 * y, z, 2 * y - z]
        return min(term.value(t) - term.value(y) - ((z - y) * (t - y)).sum() / 0.5 for t in trials)

    assert worst(term.prox(z, 0.5)) > -1e-6
    assert worst(term.prox(z, 0.6)) < -1e-3
