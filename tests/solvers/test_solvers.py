import itertools
import math

import numpy as np
import pytest
import scipy.optimize
import torch

import pnp
from pnp.experiments.cases import Case
from pnp.operators import Blur, Identity
from pnp.solvers import BlockPhila, GSPnP, QuasiNewton, State, solve
from pnp.solvers.line_search import Armijo
from pnp.solvers.proximal import proximal_move
from pnp.terms import L1, Differentiable, LeastSquares, Problem, Zero

SOLVERS = [GSPnP(2.0), QuasiNewton(2.0), QuasiNewton(2.0, memory=1, iterations=0)]
SOLVERS += [BlockPhila.variant(v, 2.0, blocks=n) for v in range(1, 9) for n in (1, (2, 3))]
SOLVERS += [BlockPhila(2.0, blocks=n, metric=lambda x, gradient: 1 + x**2) for n in (1, 2)]


def near(value, **tolerances):
    return pytest.approx(float(value), **tolerances)


def roughness(x):
    return 0.3 * ((x.diff(dim=-1) ** 2 + 0.5).sqrt().sum() + x.square().sum() / 2)


def small_problem(boundary="periodic", scale=1):
    random = np.random.default_rng(0)
    blur = Blur(random.random((3, 2)) / 3, (6, 8), scale, boundary)
    data = torch.from_numpy(random.standard_normal((1, 1, 6 // scale, 8 // scale)))
    start = torch.zeros(1, 1, *blur.input_shape).double()
    return Problem(Differentiable(roughness), LeastSquares(blur, data)), start


def minimum(problem, start):
    def objective(flat):
        x = torch.from_numpy(flat).view(start.shape).requires_grad_()
        fit = problem.proximable
        value = roughness(x) + (fit.operator.apply(x.detach()) - fit.data).square().sum() / 2
        return value.item()

    return scipy.optimize.minimize(objective, start.numpy().ravel(), method="BFGS").fun


@pytest.fixture(scope="module", params=[("periodic", 1), ("open", 2)])
def solved(request):
    problem, start = small_problem(*request.param)
    return problem, start, minimum(problem, start)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: str(SOLVERS.index(solver)))
def test_every_solver_finds_scipys_minimum_and_its_merit_never_rises(solved, solver):
    problem, start, least = solved
    result = solve(problem, solver, start, tol=1e-9)
    assert result.stop_reason == "converged"
    assert float(problem.value(result.x)) == near(least, rel=1e-6)
    assert result.history[-1]["objective"] == near(problem.value(result.x), rel=1e-10)
    merits = [result.initial_objective] + [r.get("merit", r["objective"]) for r in result.history]
    assert all(after <= before + 1e-13 for before, after in itertools.pairwise(merits))
    assert not start.any()


def test_v4_on_one_block_is_gs_pnp():
    problem, start = small_problem()
    runs = (solver.iterate(problem, start) for solver in (GSPnP(0.5), BlockPhila.variant(4, 0.5)))
    for first, second in itertools.islice(zip(*runs, strict=True), 6):
        torch.testing.assert_close(first.x, second.x)


def test_v3_is_the_heavy_ball_iteration():
    problem, x = small_problem()
    states, last = BlockPhila.variant(3, 0.05).iterate(problem, x), x
    next(states)
    for sweep in range(4):
        z = x + sweep / (sweep + 3) * (x - last) - 0.05 * problem.smooth.gradient(x)
        last, x = x, problem.proximable.prox(z, 0.05)
        torch.testing.assert_close(next(states).x, x)


@pytest.mark.parametrize("inexactness", [1e6, 2.0, 1e-3])
def test_an_inexact_prox_meets_its_bound(inexactness):
    problem, x = small_problem("open")
    fit, shift = problem.proximable, torch.linspace(-1, 1, x.numel()).double().view(x.shape)

    def change(y):
        return fit.value(y) - fit.value(x) + ((y - x - shift).square() - shift.square()).sum() / 40

    best, found = (
        change(fit.prox(x + shift, 20.0)),
        proximal_move(fit.evaluate(x), shift, 20.0, inexactness),
    )
    assert float(found.change) == near(change(x + found.move))
    assert found.bound <= best <= found.change <= 2 / (2 + inexactness) * best


def test_the_line_search_refuses_an_uphill_direction():
    here = Differentiable(roughness).evaluate(torch.ones(1, 1, 2, 2))
    uphill, slope = here.gradient(), torch.tensor(-1.0).double()
    found = Armijo().search(here, uphill, slope)
    assert found.point is None and found.stuck
    assert Armijo().search(here, -uphill, slope).after < found.before


def test_clipped_pixels_are_lower_bounds():
    data, z = torch.ones(1, 1, 1, 4).double(), torch.tensor([[[[0.0, 3, 0, 3]]]]).double()
    fit = LeastSquares(Identity(), data, torch.tensor([[[[True, True, False, False]]]]))
    torch.testing.assert_close(fit.prox(z, 1.0).flatten().tolist(), [0.5, 3.0, 0.5, 2.0])
    along = fit.evaluate(z).along(-z)(z / 2, 0.5)
    assert float(along.value) == near(fit.value(z / 2))


class Scripted:
    """Yields these objectives, or raises them."""

    def __init__(self, *script, stuck=False):
        self.script, self.stuck = script, stuck

    def iterate(self, problem, start):
        for index, entry in enumerate(self.script):
            if isinstance(entry, BaseException):
                raise entry
            yield State(start + index, entry, stuck=self.stuck)


@pytest.mark.parametrize(
    ("solver", "tol", "reason", "sweeps"),
    [
        (Scripted(9, 5, 5, 4, 4, 4), 1e-5, "converged", 5),
        (Scripted(9, 5, 5, 5, 5, 5, 5), 0, "max_sweeps", 6),
        (Scripted(9, 9, 9, stuck=True), 1e-5, "stalled", 2),
        (Scripted(9, 5, KeyboardInterrupt()), 1e-5, "interrupted", 1),
        (Scripted(9, 5, math.nan), 1e-5, "failed", 1),
        (Scripted(9, 5, torch.OutOfMemoryError("CUDA out of memory")), 1e-5, "failed", 1),
    ],
)
def test_the_driver_says_why_it_stopped_and_keeps_the_last_good_iterate(
    solver, tol, reason, sweeps
):
    result = solve(None, solver, torch.zeros(1), max_sweeps=6, tol=tol)
    assert (result.stop_reason, len(result.history), result.x.item()) == (reason, sweeps, sweeps)


def test_a_solver_says_what_a_term_lacks():
    with pytest.raises(pnp.InputError, match="L1 has no gradient"):
        solve(Problem(Zero(), L1()), QuasiNewton(1.0), torch.zeros(1, 1, 2, 2))
    with pytest.raises(pnp.InputError, match="proximal"):
        Problem(Zero(), Differentiable(roughness))


@pytest.mark.parametrize("options", [{}, {"scale": 2, "sampling": "corner"}])
def test_twenty_gs_pnp_iterations_are_deepinvs(photo, options):
    pytest.importorskip("deepinv")
    from pnp.experiments.baseline import their_gs_pnp

    case = Case.of(photo(40), kernel="gaussian:1.6", noise=0.03, solver="gs-pnp", **options)
    theirs, history = their_gs_pnp(case, max_iter=20, early_stop=False)
    ours = case.run(max_sweeps=20, tol=0)
    assert (ours.x - theirs).abs().max() < 1e-4 < (case.start - theirs).abs().max()
    assert ours.history[-1]["objective"] == near(history[-1]["objective"], rel=1e-4)


@pytest.mark.slow
def test_all_solvers_restore_alike_without_wasting_passes(photo):
    scores = {}
    for solver, blocks in [
        ("auto", 1),
        ("auto", 4),
        ("gs-pnp", 1),
        ("phila-v1", 4),
        ("phila-v7", 1),
    ]:
        case = Case.of(photo(40), kernel="gaussian:1.2", noise=0.03, solver=solver, blocks=blocks)
        result = case.run()
        scores[solver, blocks] = case.psnr(result.x)
        if blocks == 1:
            assert result.history[-1]["network_passes"] <= 2.4 * len(result.history) + 1
    assert max(scores.values()) - min(scores.values()) < 0.15, scores


def test_the_lean_data_term_is_the_same_function():
    problem, start = small_problem("open", 2)
    fit, x = problem.proximable, torch.cat([start + 1, start.cumsum(-1) - 1], 1)
    data = fit.data.repeat(1, 2, 1, 1)
    full, lean = (LeastSquares(fit.operator, data, data > 0, flag) for flag in (False, True))
    torch.testing.assert_close((lean.value(x), lean.gradient(x)), (full.value(x), full.gradient(x)))
