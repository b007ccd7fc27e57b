import numpy as np
import pytest
import scipy.optimize
import torch

from pnp.errors import InputError
from pnp.operators import Blur
from pnp.solvers import solve
from pnp.solvers.continuation import Continuation, Schedule
from pnp.terms import LeastSquares, Problem
from pnp.terms.l1 import L1

STRENGTH = 0.02
SEQUENCES = [
    (Schedule("power", 10, 1.01), lambda n: 1 + 9 / (n + 1) ** 1.01),
    (Schedule("clipped", 10, 0.99), lambda n: max(1, 10 * 0.99**n)),
    (Schedule("geometric", 10, 0.9), lambda n: 1 + 9 * 0.9**n),
    (Schedule("geometric", 100, 0.9), lambda n: 1 + 99 * 0.9**n),
]


@pytest.fixture(scope="module")
def lasso():
    """A problem, and its minimiser from SciPy's bound-constrained solver."""
    blur = Blur(np.outer([1, 4, 1], [1, 4, 1]) / 36, (4, 5))
    data = np.random.default_rng(0).normal(0, 0.2, 20)
    matrix = blur.apply(torch.eye(20).double().view(20, 4, 5)).flatten(1).T.numpy()
    both = np.hstack([matrix, -matrix])

    def objective(z):
        residual = both @ z - data
        return residual @ residual / 2 + STRENGTH * z.sum(), both.T @ residual + STRENGTH

    z = scipy.optimize.minimize(
        objective, np.zeros(40), jac=True, bounds=[(0, 9)] * 40, tol=1e-15
    ).x
    fit = LeastSquares(blur, torch.from_numpy(data).view(4, 5))
    return Problem(fit, L1()), (z[:20] - z[20:]).reshape(4, 5)


def run(problem, tol=1e-13, **keywords):
    solver = Continuation(1.0, STRENGTH, **keywords)
    return solve(problem, solver, problem.smooth.data, max_sweeps=2000, tol=tol)


@pytest.mark.parametrize(("schedule", "formula"), SEQUENCES)
def test_each_sequence_reaches_the_fixed_minimiser(lasso, schedule, formula):
    result = run(lasso[0], schedule=schedule)
    used = [record["strength"] / STRENGTH for record in result.history]
    assert np.allclose(used, [formula(n) for n in range(len(used))])
    assert np.abs(result.x.numpy() - lasso[1]).max() < (5e-3 if schedule.shape == "power" else 1e-4)


def test_another_limit_gives_another_minimiser(lasso):
    assert np.abs(run(lasso[0], schedule=lambda n: 2.0).x.numpy() - lasso[1]).max() > 5e-2


def test_acceleration_gets_there_sooner(lasso):
    plain, fast = run(lasso[0]), run(lasso[0], accelerated=True)
    assert np.allclose(fast.x, lasso[1], atol=1e-5)
    assert len(fast.history) < len(plain.history) / 2


def test_an_iterate_that_rests_at_a_large_strength_has_not_converged(lasso):
    result = run(lasso[0], tol=1e-3, schedule=Schedule("clipped", 1e4, 0.9))
    assert result.history[5]["penalty"] == 0
    assert result.history[-1]["strength"] == STRENGTH


@pytest.mark.parametrize("arguments", [("power", 9, 1), ("clipped", 9, 1), ("linear", 9, 0.5)])
def test_schedules_without_a_finite_sum_are_refused(arguments):
    with pytest.raises(InputError):
        Schedule(*arguments)
