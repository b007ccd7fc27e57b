import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from pnp.errors import InputError
from pnp.operators import Blur, Mask
from pnp.solvers import solve
from pnp.solvers.ipmm import IPMM
from pnp.solvers.ipmm_model import Model
from pnp.terms import penalties
from pnp.terms.bounds import Bounds
from pnp.terms.composite import Composite, Pixels
from pnp.terms.factors import Factors
from pnp.terms.total_variation import TotalVariation

RANDOM = np.random.default_rng(0)
CLEAN = torch.from_numpy(np.kron(RANDOM.random((1, 1, 3, 3)), np.ones((3, 3))))
BLUR, HIT = Blur(np.ones((3, 3)) / 9, CLEAN.shape), torch.from_numpy(RANDOM.random((9, 9)) < 0.2)
DATA, BOX = BLUR.apply(CLEAN).masked_fill(HIT, 1), Pixels(Bounds(0.0, 1.0))
LOW_RANK = Composite(
    Mask(~HIT),
    CLEAN * ~HIT,
    penalties.Power(0.01),
    TotalVariation(0.3, isotropic=False),
    Factors(CLEAN.shape, 0.5),
)


def deblurring(penalty, isotropic=True):
    return Composite(BLUR, DATA, penalty, TotalVariation(0.2, isotropic), BOX)


@pytest.mark.parametrize(
    "problem",
    [
        deblurring(penalties.Absolute()),
        deblurring(penalties.Logarithm(0.1)),
        deblurring(penalties.Fraction(0.1), isotropic=False),
        deblurring(penalties.Exponential(10)),
        deblurring(penalties.Power(0.01)),
        deblurring(penalties.Arctangent(10)),
        LOW_RANK,
    ],
)
def test_the_objective_never_rises(problem):
    states = list(itertools.islice(IPMM(iterations=25).iterate(problem, DATA), 6))
    values = [state.objective for state in states]
    assert np.diff(values).max() <= 0
    assert values[-1] < 0.8 * values[0]
    if problem.unknowns is BOX:
        assert values == [problem.value(state.x).item() for state in states]
        assert 0 <= states[-1].x.min() <= states[-1].x.max() <= 1


def test_gamma_grows_where_the_model_is_no_majorant():
    solver = IPMM(gamma=0.02, alpha=0.1, iterations=100)
    result = solve(LOW_RANK, solver, DATA, max_sweeps=4, tol=0)
    assert max(record["gamma"] for record in result.history) > solver.gamma
    assert np.diff([result.initial_objective, *(r["objective"] for r in result.history)]).max() <= 0


def test_the_convex_case_reaches_the_linear_programs_optimum():
    problem, size = deblurring(penalties.Absolute(), isotropic=False), CLEAN.numel()
    basis = torch.eye(size, dtype=torch.float64).view(size, 9, 9)
    slopes = problem.variation.differences.apply(basis).movedim(1, 0).flatten(1)
    matrix = torch.cat([BLUR.apply(basis).flatten(1), 0.2 * slopes], 1).T.numpy()
    target, slack = np.pad(DATA.flatten(), (0, 2 * size)), np.eye(3 * size)
    program = linprog(
        np.pad(np.ones(3 * size), (size, 0)),
        np.block([[matrix, -slack], [-matrix, -slack]]),
        np.concatenate([target, -target]),
        bounds=[(0, 1)] * size + [(0, None)] * 3 * size,
    )
    result = solve(problem, IPMM(2.0, 2.0), DATA, max_sweeps=15, tol=0)
    assert result.history[-1]["objective"] == pytest.approx(program.fun, rel=1e-3)


@pytest.mark.parametrize("problem", [deblurring(penalties.Exponential(10)), LOW_RANK])
def test_an_inexact_step_meets_the_papers_test(problem):
    x = problem.unknowns.encode(DATA)
    model = Model(problem, x, gamma=10.0, alpha=10.0)
    accurate = IPMM(inexactness=1e-4, iterations=1500, tau=1e-8).propose(model, None, 1)
    assert accurate.enough
    least, counts = accurate.change, []
    for mu in (10.0, 0.02):
        found = IPMM(inexactness=mu, iterations=500).propose(model, None, 1)
        assert found.enough
        assert found.change - least <= -mu / 2 * found.change
        assert model.changes(model.at(found.multiplier))[1] <= least
        counts.append(found.iterations)
    assert counts[0] < counts[1]
    if problem.unknowns is BOX:  # where the model is a majorant
        assert problem.value(accurate.x) - problem.value(x) <= least


@pytest.mark.parametrize("problem", [deblurring(penalties.Exponential(10)), LOW_RANK])
def test_the_duals_gradient_matches_differences(problem):
    model = Model(problem, problem.unknowns.encode(DATA), gamma=3.0, alpha=2.0)
    xi, move = torch.from_numpy(np.random.default_rng(1).normal(size=(2, len(model.zero()))))
    ahead, behind = (model.changes(model.at(xi + t * move))[1] for t in (1e-6, -1e-6))
    slope = -model.at(xi).gradient.dot(move)
    assert ((ahead - behind) / 2e-6).item() == pytest.approx(slope.item(), rel=1e-5)


def test_bad_parameters_are_refused():
    with pytest.raises(InputError):
        IPMM(growth=1)
    with pytest.raises(InputError, match="bounds"):
        Composite(BLUR, DATA, penalties.Absolute(), TotalVariation(1, bounds=Bounds(0.0)))
