import numpy as np
import pytest
import pywt
import torch

from pnp.errors import InputError
from pnp.operators.wavelet import Wavelet


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("name", ["db3", "haar", "sym4"])
@pytest.mark.parametrize("shape", [(64, 48), (8, 8)])
def test_it_matches_pywavelets(name, shape):
    x = np.random.default_rng(0).random(shape)
    expected = pywt.coeffs_to_array(pywt.wavedec2(x, name, "periodization", 3))[0]
    assert np.allclose(Wavelet(name, 3).apply(torch.from_numpy(x)), expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (2, 1), (7, 9), (12, 10), (13, 22)])
def test_it_is_orthogonal_and_flat_images_have_no_details_at_any_size(shape):
    wavelet, identity = Wavelet(), torch.eye(shape[0] * shape[1]).double()
    basis = identity.view(-1, *shape)
    matrix = wavelet.apply(basis).flatten(1)
    assert torch.allclose(matrix @ matrix.T, identity, atol=1e-12)
    assert torch.allclose(wavelet.adjoint(basis).flatten(1), matrix.T, atol=1e-12)
    flat = torch.ones(shape).double()
    assert torch.equal(wavelet.apply(flat).abs() < 1e-9, wavelet.depths(flat) > 0)


@pytest.mark.parametrize("name", ["bior2.2", "morl", "none"])
def test_other_wavelets_are_refused(name):
    with pytest.raises(InputError, match="orthogonal"):
        Wavelet(name)
