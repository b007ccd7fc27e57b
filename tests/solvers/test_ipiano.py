import itertools

import numpy as np
import pytest
import torch

from pnp.errors import InputError
from pnp.experiments.ipiano import example, example_path
from pnp.operators import Blur
from pnp.solvers import solve
from pnp.solvers.ipiano import IPiano
from pnp.terms import Differentiable, LeastSquares, Problem, Zero
from pnp.terms.l1 import L1

STARTS = [[-2, -2], [-2, 3], [3, -2], [3, 3]]
GLOBAL = 1 - (100 - 9600**0.5) / 200  # the root of 100t/(1 + 100t²) = −1 nearer to t = 0


def steady_delta(sweep, lipschitz):
    return 0.75 / (150 + lipschitz / 2), 0.5


def random_start():
    return 3 * torch.randn(50, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def test_inertia_escapes_where_forward_backward_stops():
    plain, inertial = (
        np.array([example_path(start, inertia, 400)[-1] for start in STARTS])
        for inertia in (0, 0.75)
    )
    assert np.allclose(plain[:3].min(1), 0)
    assert np.allclose(inertial, GLOBAL, atol=1e-6)


@pytest.mark.parametrize("inertia", [0, 0.6])
def test_iterates_follow_the_formula_and_so_equal_forward_backward_without_inertia(inertia):
    x = before = random_start().numpy()
    states = IPiano(100, inertia, "constant", step=0.007).iterate(example(), random_start())
    for state in itertools.islice(states, 60):
        assert np.allclose(state.x, x, rtol=0, atol=1e-11)
        z = x - 0.7 * (x - 1) / (1 + 100 * (x - 1) ** 2) + inertia * (x - before)
        x, before = np.sign(z) * np.maximum(np.abs(z) - 0.007, 0), x


@pytest.mark.parametrize(
    "solver",
    [
        IPiano(100, rule="constant"),
        IPiano(30, rule="backtracking"),
        IPiano(0.01),
        IPiano(1e3, 0.95),
        IPiano(100, rule=steady_delta),
    ],
)
def test_the_lyapunov_value_never_rises_and_the_limit_is_stationary(solver):
    problem, xs = example(), [random_start()]
    watch = [lambda state, record: xs.append(state.x)]
    result = solve(problem, solver, xs[0], max_sweeps=3000, tol=1e-13, observers=watch)
    values = [result.initial_objective]
    for record, (before, x) in zip(result.history, itertools.pairwise(xs), strict=True):
        delta = (1 - record["inertia"] / 2) / record["step"] - record["lipschitz"] / 2
        values.append((problem.value(x) + delta * (x - before).square().sum()).item())
    assert np.allclose(values[1:], [record["lyapunov"] for record in result.history])
    assert np.diff(values).max() < 1e-11
    x = result.x
    assert (x - L1().prox(x - problem.smooth.gradient(x), 1.0)).abs().max() < 1e-3


def test_the_objective_itself_does_rise():
    result = solve(example(), IPiano(100, 0.9, "constant"), random_start(), max_sweeps=300, tol=0)
    assert np.diff([record["objective"] for record in result.history]).max() > 1e-3


def test_backtracking_keeps_delta():
    history = solve(example(), IPiano(30, rule="backtracking"), random_start()).history
    deltas = [(1 - r["inertia"] / 2) / r["step"] - r["lipschitz"] / 2 for r in history]
    assert np.allclose(deltas, deltas[0])
    assert np.ptp([record["inertia"] for record in history]) > 0.1


def test_an_inexact_prox_reaches_the_dense_solution():
    blur = Blur(np.full((3, 3), 1 / 9), (5, 6), boundary="open")
    data = random_start()[:30].view(5, 6)
    start = torch.zeros(blur.input_shape, dtype=torch.float64)
    problem = Problem(Differentiable(lambda x: 0.01 * x.square().sum()), LeastSquares(blur, data))
    result = solve(problem, IPiano(0.02), start, tol=1e-14)
    matrix = blur.apply(torch.eye(56).double().view(56, 7, 8)).flatten(1).T
    exact = torch.linalg.solve(matrix.T @ matrix + 0.02 * torch.eye(56), matrix.T @ data.flatten())
    assert torch.allclose(result.x.flatten(), exact, atol=1e-4)
    assert np.diff([record["lyapunov"] for record in result.history]).max() < 1e-11


def test_inertia_that_would_leave_the_domain_is_reduced():
    problem = Problem(Differentiable(lambda x: (x - 0.01 * x.log()).sum()), Zero())
    result = solve(problem, IPiano(), torch.tensor([9.0]).double(), tol=1e-12)
    assert result.stop_reason == "converged"
    assert result.x.item() == pytest.approx(0.01, rel=1e-3)


def test_a_wrong_gradient_is_no_convergence():
    problem = Problem(Differentiable(lambda x: (2 * x.detach() ** 2 - x**2).sum()), Zero())
    assert solve(problem, IPiano(), random_start()).stop_reason == "stalled"


@pytest.mark.parametrize(
    "keywords",
    [
        {"inertia": 1.0},
        {"lipschitz": 0.0},
        {"growth": 1.0},
        {"rule": "eager"},
        {"step": 0.1},
        {"lipschitz": 100, "inertia": 0.5, "rule": "constant", "step": 0.01},
        {"lipschitz": 1, "rule": "constant"},
        {"lipschitz": 100, "rule": lambda sweep, lipschitz: (2 / lipschitz, 0.5)},
        {"lipschitz": 100, "rule": lambda sweep, lipschitz: (0.001 / (1 + sweep), 0.5)},
    ],
)
def test_parameters_outside_the_papers_conditions_are_refused(keywords):
    with pytest.raises(InputError):
        solve(example(), IPiano(**keywords), random_start())
