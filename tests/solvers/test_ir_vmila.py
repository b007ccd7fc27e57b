import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import nnls

from pnp.errors import InputError
from pnp.operators import Blur
from pnp.operators.separable import Separable
from pnp.solvers import solve
from pnp.solvers.ir_vmila import IRVmila
from pnp.solvers.step_rules import split_gradient
from pnp.terms import LeastSquares, Problem, Sum
from pnp.terms.bimodal import Bimodal
from pnp.terms.bounds import Bounds
from pnp.terms.cel0 import Cel0
from pnp.terms.penalties import Fraction, Logarithm
from pnp.terms.reweighted import Concave, WeightedL1
from pnp.terms.robust_fit import RobustFit
from pnp.terms.total_variation import SmoothedVariation, TotalVariation

RANDOM = np.random.default_rng(0)
CLEAN = torch.from_numpy(np.kron(RANDOM.random((2, 1, 4, 4)) < 0.4, np.ones((4, 4))))
BLUR = Blur(np.ones((5, 5)) / 25, CLEAN.shape)
DATA = BLUR.apply(CLEAN) + torch.from_numpy(RANDOM.normal(0, 0.01, CLEAN.shape))
FIT, START = LeastSquares(BLUR, DATA), DATA.clamp(0, 1)
PROBLEMS = {
    "text": Problem(Sum(FIT, SmoothedVariation(1e-4, 0.09)), Bimodal(1e-4)),
    "tv": Problem(FIT, TotalVariation(1e-3, bounds=Bounds(0.0, 1.0))),
    "cel0": Problem(FIT, Cel0(torch.tensor(0.2, dtype=torch.float64), 1e-3)),
    "log": Problem(FIT, Concave(Logarithm(0.1), 1e-3)),
    "robust": Problem(SmoothedVariation(1e-3, 0.05), RobustFit(BLUR, DATA, Fraction(0.01), 0.01)),
}
SOLVERS = {
    "bb": IRVmila(inner=4),
    "scaled": IRVmila(inner=4, metric=split_gradient(FIT)),
    "batched": IRVmila(inner=4, batched=True),
    "far too long": IRVmila(300.0, inner=1, barzilai_borwein=False),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_true_objective_never_rises(name, solver):
    problem = PROBLEMS[name]
    states = list(itertools.islice(SOLVERS[solver].iterate(problem, START), 7))
    values = [problem.value(state.x).item() for state in states]
    assert [state.objective for state in states] == pytest.approx(values)
    assert np.diff(values).max() <= 1e-12
    assert values[-1] < 0.9 * values[0]


def test_it_finds_scipys_nonnegative_solution():
    random = np.random.default_rng(1)
    matrix, data = random.random((12, 6)), random.random(12)
    operator = Separable(torch.from_numpy(matrix), torch.ones(1, 1, dtype=torch.float64))
    fit = LeastSquares(operator, torch.from_numpy(data)[:, None])
    problem, start = Problem(fit, WeightedL1(0.0, Bounds(0.0))), torch.ones(6, 1).double()
    for metric in (None, split_gradient(fit)):
        found = solve(problem, IRVmila(metric=metric), start, tol=1e-14).x
        np.testing.assert_allclose(found[:, 0], nnls(matrix, data)[0], atol=1e-5)


def test_one_safe_constant_step_a_sweep_is_ista():
    term, x = WeightedL1(1e-2), START
    for _ in range(5):
        x = term.prox(x - FIT.gradient(x), 1.0)
    solver = IRVmila(inner=1, barzilai_borwein=False)
    torch.testing.assert_close(solve(Problem(FIT, term), solver, START, max_sweeps=5).x, x)


def test_barzilai_borwein_steps_need_a_fraction_of_the_constant_ones():
    constant = solve(PROBLEMS["text"], IRVmila(barzilai_borwein=False), START, max_sweeps=12, tol=0)
    adaptive = solve(PROBLEMS["text"], IRVmila(), START, max_sweeps=3)
    assert adaptive.history[-1]["objective"] < constant.history[-1]["objective"]


@pytest.mark.parametrize("bad", [{"step": 0}, {"inner": 0}, {"metric_bound": 0.5}])
def test_bad_parameters_are_refused(bad):
    with pytest.raises(InputError):
        IRVmila(**bad)
