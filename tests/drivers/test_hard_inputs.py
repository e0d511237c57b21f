"""Inputs that break fixed-point solvers, for every method, alone and in a batch.

The maps are branches of one function, so that they share compilations.
"""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import METHODS, ON_CPU, every_name, member, with_method
from jax.nn import logsumexp, relu, softmax
from numpy.testing import assert_allclose, assert_array_equal

import jaxaap
from jaxaap import Status

N = 8
EYE, ONES, ZEROS = np.eye(N), np.ones(N), np.zeros(N)
_rng = np.random.default_rng(0)
OFFSET, START = _rng.normal(size=(2, N))
NOISE = _rng.normal(size=(N, N))
CONTRACTION = 0.7 * NOISE / np.linalg.norm(NOISE, 2)
TRANSITIONS = _rng.dirichlet(0.3 * ONES, N)


def soft_threshold(x):
    return jnp.sign(x) * relu(jnp.abs(x) - 0.3)


def sinkhorn(x, cost, _):
    y = -logsumexp(x[:, None] - cost, axis=0)
    return -logsumexp(y[None] - cost, axis=1)


def kinked_descent(x, *_):
    """Anderson acceleration cycles on this map (Mai and Johansson, 2020)."""
    return x - jnp.where(jnp.abs(x) < 1, 25 * x, x / 10 + 24.9 * jnp.sign(x)) / 25


MAPS = {
    "affine": lambda x, a, b: a @ x + b,
    "tanh": lambda x, a, b: jnp.tanh(a @ x) + b,
    "square": lambda x, a, b: x * x + b,
    "sqrt": lambda x, a, b: jnp.sqrt(x) * b,
    "log": lambda x, a, b: x * jnp.exp((b - jnp.log(x)) / 10),
    "mixture": lambda x, a, b: softmax(jnp.log(x)[None] + a, axis=1).mean(0),
    "relu": lambda x, a, b: relu(a @ x + b),
    "threshold": lambda x, a, b: soft_threshold(a @ x + b),
    "bellman": lambda x, a, b: jnp.maximum(a @ x + b, a[:, ::-1] @ x + b[::-1]),
    "sinkhorn": sinkhorn,
    "kinked": kinked_descent,
}


class Case(NamedTuple):
    kind: str = "tanh"
    x0: np.ndarray = START
    a: np.ndarray = CONTRACTION
    b: np.ndarray = OFFSET
    scale: float = 1.0
    max_evals: int = 2000

    @property
    def index(self):
        return np.int32(list(MAPS).index(self.kind))

    def arrays(self, dtype):
        x0, a, b, scale = (np.asarray(leaf, dtype) for leaf in self[1:5])
        return scale * x0, (self.index, a, b, scale), np.int32(self.max_evals)

    def residual_norm(self, value):
        """Evaluate the unscaled map apart from the solver, in float64."""
        x = np.asarray(value, float) / self.scale
        return np.linalg.norm(MAPS[self.kind](x, self.a, self.b) - x)

    def limit(self):
        x = self.x0
        for _ in range(200):
            x = MAPS[self.kind](x, self.a, self.b)
        return self.scale * np.asarray(x)


ORDINARY = Case()
SOLVED = Case("affine", x0=2 * ONES, a=EYE / 2, b=ONES)
DIVERGENT = Case("square", x0=3 * ONES, b=ONES, max_evals=60)


@cache
def compiled(method, num_maps, is_batched):
    def g(x, index, a, b, scale):
        branches = list(MAPS.values())[:num_maps]
        return scale * jax.lax.switch(index, branches, x / scale, a, b)

    def solve(x0, args, max_evals, tolerance):
        options = {"rtol": tolerance, "atol": tolerance, "max_evals": max_evals}
        return jaxaap.solve(g, x0, args, method, **options)

    return jax.jit(jax.vmap(solve, (0, 0, 0, None)) if is_batched else solve)


def status_of(solution):
    return Status(int(solution.status))


class Runner(NamedTuple):
    dtype: type
    is_batched: bool

    @property
    def accuracy(self):
        return 20 * float(np.finfo(self.dtype).eps) ** 0.75

    def program(self, cases, method):
        """Only the first three maps are compiled for a method that needs no others."""
        needs_all = method is None or any(case.index >= 3 for case in cases)
        num_maps = len(MAPS) if needs_all else 3
        return compiled(method, num_maps, self.is_batched)

    def batch(self, cases, method, tolerance=None):
        members = [case.arrays(self.dtype) for case in cases]
        batch = jax.tree.map(lambda *leaves: np.stack(leaves), *members)
        return self.program(cases, method)(*batch, tolerance)

    def __call__(self, case, method, tolerance=None):
        if self.is_batched:
            return member(self.batch([SOLVED, case, DIVERGENT], method, tolerance), 1)
        solve = self.program([case], method)
        return jax.device_get(solve(*case.arrays(self.dtype), tolerance))

    def assert_solves(self, case, method, expected=None):
        solution = self(case, method)
        assert status_of(solution) == Status.CONVERGED
        size = np.linalg.norm(np.asarray(solution.value, float) / case.scale)
        assert case.residual_norm(solution.value) <= self.accuracy * max(size, 1e-3)
        if expected is not None:
            error = np.abs(solution.value - expected).max()
            assert error <= self.accuracy * np.abs(expected).max()
        return solution


RUNNERS = {
    "float64-jit": Runner(np.float64, False),
    "float32-jit": Runner(np.float32, False),
    "float64-vmap": Runner(np.float64, True),
    "float32-vmap": Runner(np.float32, True),
}


# Each pair of a runner and a method is a compilation. The default gets all four.
TWO_RUNNERS = ["float64-jit", "float32-vmap"]
every_runner = pytest.mark.parametrize("run", RUNNERS.values(), ids=RUNNERS)
every_method = pytest.mark.parametrize(
    ("run", "method"),
    [
        with_method(name, RUNNERS[runner], method, id=f"{name}-{runner}")
        for name, method in METHODS.items()
        for runner in (RUNNERS if method is None else TWO_RUNNERS)
    ],
)


@every_method
@pytest.mark.parametrize("case", [SOLVED, Case(x0=ZEROS, b=ZEROS)], ids=["two", "zero"])
def test_start_at_the_fixed_point_is_returned_unchanged(run, method, case):
    solution = run(case, method)
    assert solution.success
    assert_array_equal(solution.value, case.x0)
    assert (solution.residual_norm, solution.num_evals, solution.num_steps) == (0, 1, 0)


@every_method
def test_warm_start_at_a_computed_solution_is_polished_at_little_cost(run, method):
    cold = run(ORDINARY, method)
    warm = run(Case(x0=cold.value), method)
    assert warm.success
    assert warm.residual_norm <= 2 * cold.residual_norm
    assert warm.num_evals <= cold.num_evals


@every_name
@pytest.mark.slow
def test_warm_start_within_a_given_tolerance_ends_at_once(name):
    run = partial(RUNNERS["float32-vmap"], method=METHODS[name], tolerance=1e-5)
    solution = run(Case(x0=run(ORDINARY).value))
    assert (solution.success, solution.num_evals) == (True, 1)


DEGENERATE = {
    "constant": 0 * EYE,
    "nilpotent": np.outer(EYE[0], EYE[1]),
    "rank_one": np.full((N, N), 0.5 / N),
    "identity_multiple": 0.5 * EYE,
    "negative_multiple": -0.5 * EYE,
}


@every_method
@pytest.mark.parametrize("name", DEGENERATE)
def test_dependent_columns_give_the_exact_answer(run, method, name):
    a = DEGENERATE[name]
    expected = np.linalg.solve(EYE - a, OFFSET)
    solution = run.assert_solves(Case("affine", a=a), method, expected)
    # SQUAREM's step length is at least one, so it cannot shorten an oscillating step.
    if not isinstance(method, jaxaap.Picard | jaxaap.SQUAREM):
        # The default keeps to plain steps that are about to finish.
        assert solution.num_evals <= (20 if method else 40 if ON_CPU else 60)


@pytest.mark.parametrize(
    "method",
    [
        None,
        jaxaap.AAP(m=20),
        jaxaap.AAP(m=2, window=20),
        jaxaap.Anderson(m=20),
        jaxaap.RestartedAnderson(m=20),
        jaxaap.NewtonGMRES(m=20),
        jaxaap.SQUAREM(),
        jaxaap.Broyden(m=20),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_fewer_unknowns_than_history(method):
    solve = jax.vmap(lambda x0: jaxaap.solve(jnp.cos, x0, method=method))
    solution = solve(np.array([0.0, 0.5, 1.0]))
    assert solution.success.all()
    assert_allclose(solution.value, 0.7390851332, atol=1e-10, rtol=0)


@every_method
@pytest.mark.parametrize("sign", [-1, 1], ids=["tiny", "huge"])
@pytest.mark.parametrize("x0", [START, ZEROS], ids=["random", "zero"])
def test_scale_changes_neither_accuracy_nor_cost(run, method, sign, x0):
    case = Case(x0=x0, scale=10.0 ** (sign * (15 if run.dtype == np.float32 else 150)))
    scaled = run.assert_solves(case, method, case.limit())
    unscaled = run(Case(x0=x0), method)
    assert abs(scaled.num_evals - unscaled.num_evals) <= 7 + unscaled.num_evals / 10


@every_method
@pytest.mark.parametrize("kind", ["affine", "tanh"])
@pytest.mark.parametrize("scale", [1e-15, 1.0, 1e15])
def test_fixed_point_at_zero_is_a_success(run, method, kind, scale):
    solution = run(Case(kind, b=ZEROS, scale=scale), method)
    assert status_of(solution) == Status.CONVERGED
    assert np.abs(solution.value).max() <= run.accuracy * scale


@every_method
def test_distant_start_does_not_loosen_the_tolerance(run, method):
    run.assert_solves(Case("affine", x0=1e3 * START), method)


UNSOLVABLE = {
    "shift": Case("affine", a=EYE, b=ONES),
    "shift_from_zero": Case("affine", x0=ZEROS, a=EYE, b=ONES),
    "uneven_shift": Case("affine", a=EYE, b=OFFSET / 3),
    "one_drifts": Case("affine", a=np.diag(np.linspace(0.1, 1, N))),
    "markov_drift": Case("affine", a=TRANSITIONS, b=ONES),
    "square": Case("square", b=ONES),
    "square_from_zero": Case("square", x0=ZEROS, b=ONES),
}


@every_method
@pytest.mark.parametrize("name", UNSOLVABLE)
def test_no_fixed_point_is_a_failure_with_a_finite_value(run, method, name):
    solution = run(UNSOLVABLE[name], method)
    assert not solution.success
    assert np.isfinite(solution.value).all()
    assert np.isfinite(solution.residual_norm)


@every_method
@pytest.mark.parametrize("field, bad", [("x0", np.nan), ("b", np.nan), ("b", np.inf)])
def test_non_finite_start_or_image_ends_at_once(run, method, bad, field):
    solution = run(Case(**{field: np.where(EYE[3], bad, ONES)}), method)
    assert (status_of(solution), solution.num_evals) == (Status.NON_FINITE, 1)


@every_method
@pytest.mark.parametrize("infinity", [np.inf, -np.inf])
def test_an_infinite_start_that_g_makes_finite_is_solved(run, method, infinity):
    solution = run(Case(x0=np.where(EYE[3], infinity, ONES)), method)
    assert solution.success
    assert_allclose(solution.value, run(Case(), method).value, atol=1e-4)


@every_method
def test_an_entry_that_g_sends_to_the_logarithm_of_zero_is_left_there(run, method):
    b = np.where(EYE[3], -np.inf, ONES)
    solution = run(Case(b=b), method)
    assert solution.success
    # The infinite entry saturates every tanh.
    expected = b - np.sign(CONTRACTION[:, 3])
    assert_allclose(solution.value, expected, atol=run.accuracy)


CONFINED = {
    "sqrt": Case("sqrt", x0=np.logspace(-12, -8, N), b=np.linspace(1, 3, N)),
    "log": Case("log", x0=np.logspace(-6, -3, N), b=np.linspace(0, 1, N)),
    "mixture": Case("mixture", x0=ONES / N, a=2 * NOISE),
}


@pytest.mark.parametrize("name", CONFINED)
@every_runner
def test_default_backs_off_from_outside_the_domain(run, name):
    run.assert_solves(CONFINED[name], None)


@pytest.mark.parametrize("name", CONFINED)
def test_unguarded_method_that_leaves_the_domain_returns_its_best_point(name):
    case = CONFINED[name]
    solution = RUNNERS["float64-jit"](case, METHODS["anderson"])
    assert status_of(solution) == Status.NON_FINITE
    assert case.residual_norm(solution.value) <= case.residual_norm(case.x0)


@pytest.mark.parametrize(
    "a",
    [-3 * EYE, 3 * EYE, -100 * EYE, np.diag(np.linspace(-4, -2, N)), 4 * CONTRACTION],
    ids=["-3", "3", "-100", "spread", "random"],
)
@every_runner
def test_default_solves_an_expansive_map(run, a):
    run.assert_solves(Case("affine", a=a), None)


def nonsmooth_case(kind, seed):
    rng = np.random.default_rng(seed)
    noise, (x0, b) = rng.normal(size=(N, N)), rng.normal(size=(2, N))
    gram = noise.T @ noise
    a = {
        "relu": 0.98 * np.linalg.qr(noise)[0],
        "threshold": 0.99 * (EYE - gram / np.linalg.norm(gram, 2)),
        "bellman": 0.97 * rng.dirichlet(0.2 * np.ones(N), N),
        "sinkhorn": 4 * noise,
    }[kind]
    return Case(kind, x0, a, b)


@pytest.mark.parametrize("kind", ["relu", "threshold", "bellman", "sinkhorn"])
@every_runner
def test_default_converges_wherever_picard_does(run, kind):
    picard = partial(RUNNERS["float64-jit"], method=jaxaap.Picard())
    cases = [nonsmooth_case(kind, seed) for seed in range(30)]
    cases = [case for case in cases if picard(case).success]
    assert len(cases) >= 10
    for case in cases:
        run.assert_solves(case, None)


@pytest.mark.parametrize(
    "method",
    [
        None,
        jaxaap.AAP(m=1, safeguard=True),
        jaxaap.AAP(m=1, window=3, safeguard=True),
        jaxaap.Anderson(m=1, safeguard=True),
        jaxaap.RestartedAnderson(m=2, safeguard=True),
        jaxaap.Broyden(m=1, safeguard=True),
        jaxaap.SQUAREM(),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_safeguard_does_not_cycle(method):
    # A cycle would outlast any budget. The default must make do with its usual one.
    options = {"max_evals": 50_000} if method else {}
    solve = lambda x0: jaxaap.solve(kinked_descent, x0, method=method, **options)
    solution = jax.vmap(solve)(np.linspace(2.1, 246, 40))
    assert_array_equal(solution.status, Status.CONVERGED)
    assert_allclose(solution.value, 0, atol=1e-12)


def test_default_without_records_wastes_no_evaluations():
    # Past its least residual near zero, this map drifts at a constant speed for a
    # while, and no extrapolation sets a record. Plain iteration needs 1,000 steps.
    g = lambda x: x + jnp.minimum(0.1 + 9 * x**2, 1) * jnp.clip(1000 - x, -1, 1)
    solution = jaxaap.solve(g, 0.0)
    assert_allclose(solution.value, 1000)
    assert solution.num_evals <= 1150


@every_runner
def test_unguarded_anderson_cycles_where_the_default_does_not(run):
    case = Case("kinked", x0=100 * ONES)
    unguarded = RUNNERS["float64-jit"](case, METHODS["anderson"])
    assert status_of(unguarded) == Status.MAX_EVALS
    assert run(case, None).success
    assert run(case._replace(x0=100 * START), None).success


@pytest.mark.parametrize(
    ("runner", "name"),
    [
        ("float64-jit", "default"),
        *[with_method(name, "float32-vmap", name) for name in METHODS],
    ],
)
def test_tolerance_below_rounding_stalls_soon(runner, name):
    run, method, statuses = RUNNERS[runner], METHODS[name], set()
    waits = []
    for seed in range(40):
        b = np.random.default_rng(seed).normal(size=N)
        case = Case(a=-0.8 * np.roll(EYE, 1, 0) + CONTRACTION / 10, b=b / 3)
        solution = run(case, method, tolerance=1e-30)
        assert solution.success == (solution.residual_norm == 0)
        # Patience is at least two whole steps, however many evaluations those are.
        two_steps = 2 * (solution.num_evals - 1) // solution.num_steps
        soon = 2 * run(case, method).num_evals + 80 + two_steps
        waits.append(solution.num_evals / soon)
        assert case.residual_norm(solution.value) <= 20 * np.finfo(run.dtype).eps
        statuses.add(status_of(solution))
    assert statuses - {Status.CONVERGED} == {Status.STALLED}
    # Rounding sets records by luck, which prolongs about one run in a hundred.
    assert np.quantile(waits, 0.95) <= 1 and max(waits) <= 1.5


@every_method
def test_budget_is_never_exceeded_and_is_used(run, method):
    slow = Case(a=0.999 * np.linalg.qr(NOISE)[0], b=OFFSET / 100)
    norms = []
    for max_evals in range(1, 16):
        solution = run(slow._replace(max_evals=max_evals), method)
        assert status_of(solution) == Status.MAX_EVALS
        assert max_evals - 7 < solution.num_evals <= max_evals
        expected = slow.residual_norm(solution.value)
        assert_allclose(solution.residual_norm, expected, rtol=1e-4)
        norms.append(solution.residual_norm)
    assert (np.diff(norms) <= 1e-6 * norms[0]).all()


@every_name
def test_members_of_a_batch_get_what_they_get_alone(name):
    method = METHODS[name]
    run = RUNNERS["float64-vmap" if method is None else "float32-vmap"]
    calm = member(run.batch([ORDINARY] * 3, method), 1)
    alone = RUNNERS["float64-jit"](ORDINARY, method)
    assert_allclose(calm.value, alone.value, atol=run.accuracy)
    if run.dtype == np.float64:
        assert calm.num_evals == alone.num_evals
    for neighbour in [SOLVED, DIVERGENT, Case(x0=np.nan * ONES), UNSOLVABLE["shift"]]:
        batch = run.batch([neighbour, ORDINARY, neighbour], method)
        jax.tree.map(assert_array_equal, member(batch, 1), calm)
