import copy
import math

import pytest
import torch

from pnp.errors import InputError
from pnp.operators import Identity
from pnp.terms import L1, Bounds, Differentiable, LeastSquares, Problem, Sum, Zero
from pnp.terms.base import as_problem
from pnp.terms.total_variation import TotalVariation

X = torch.tensor([[[[-1.0, 0.5, 2.0]]]])
FIT, CUBES = LeastSquares(Identity(), X / 2), Differentiable(lambda x: (x**3).sum())


def test_smooth_terms_make_one_flat_sum():
    total = sum([CUBES + FIT, Zero(), CUBES])
    assert isinstance(total, Sum) and total.terms == [CUBES, FIT, CUBES]
    torch.testing.assert_close(total.gradient(X), 6 * X**2 + X / 2)
    assert total.preconditioner is FIT.operator and (CUBES + CUBES).preconditioner is None


def test_a_term_without_a_gradient_makes_a_problem_in_any_order():
    sparse = L1()
    for problem in (CUBES + FIT + sparse, sparse + CUBES + FIT, Problem(CUBES, FIT) + sparse):
        assert problem.smooth.terms == [CUBES, FIT] and problem.proximable is sparse
    assert as_problem(FIT + CUBES) == Problem(CUBES, FIT)
    assert isinstance(as_problem(CUBES).proximable, Zero)


def test_bounds_join_a_term_that_has_room_for_them():
    assert Bounds(0.0, 5.0) + Bounds(upper=1.0) == Bounds(0.0, 1.0)
    problem = Bounds(0.0) + FIT + TotalVariation(0.1, bounds=Bounds(upper=1.0))
    assert problem == Problem(FIT, TotalVariation(0.1, bounds=Bounds(0.0, 1.0)))
    with pytest.raises(InputError, match="L1 and TotalVariation"):
        FIT + L1() + TotalVariation(0.1)
    with pytest.raises(TypeError):
        FIT + 1


def test_bounds_are_a_pair_and_a_term():
    lower, upper = bounds = copy.deepcopy(Bounds(0.0, 1.0))
    assert (lower, upper) == bounds and Bounds(0.0).upper == math.inf
    assert bounds.prox(X, 3.0).flatten().tolist() == [0, 0.5, 1]
    assert (bounds.value(X), bounds.value(X.clamp(0, 1))) == (math.inf, 0)
    with pytest.raises(InputError):
        Bounds(1.0, 0.0)
