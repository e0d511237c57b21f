"""`find_root`. Cases differ in traced values where they can, to share a program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxaap
from benchmarks.problems.classic_systems import SYSTEMS
from jaxaap import Status, find_root

DOTTIE = 0.7390851332151607
WITH_ROOT = {  # The equation, a start and the root.
    "cosine": (lambda x: jnp.cos(x) - x, 1.0, DOTTIE),
    "flat start": (lambda x: x**3 - 8, 0.0, 2.0),
    "newton diverges": (lambda x: jnp.arctan(x - 1), 10.0, 1.0),
    "newton cycles": (lambda x: x**3 - 2 * x + 2, 0.0, -1.7692923542386314),
    "steps leave the domain": (lambda x: jnp.log(x) + 5, 3.0, np.exp(-5)),
    "tiny root": (lambda x: x * x - 1e-20, 1.0, 1e-10),
    "huge root": (lambda x: jnp.sqrt(x) - 1e6, 1.0, 1e12),
}
WITHOUT_ROOT = {
    "parabola": lambda x: x * x + 1,
    "narrow valley": lambda x: 1e14 * x * x + 1,
    "constant": jnp.ones_like,
    "asymptote": jnp.exp,
    "pole": lambda x: 1 / x,
    "wave": lambda x: jnp.sin(x) + 2,
    "edge of the domain": lambda x: jnp.sqrt(x) + 1,
    "jump": lambda x: x + jnp.where(x > 0, 1, -1),
}
SCALARS = {name: case[0] for name, case in WITH_ROOT.items()} | WITHOUT_ROOT
FACTORS = [1.0, -1.0, 1e6, -1e-12]


@jax.jit
def _scalar(index, start, factor, lower, max_evals):
    def f(x):
        return factor * jax.lax.switch(index, list(SCALARS.values()), x), 2 * x

    project = lambda x: jnp.maximum(x, lower)
    return find_root(f, start, has_aux=True, project=project, max_evals=max_evals)


def scalar(name, start, factor=1.0, lower=-np.inf, max_evals=2000):
    return _scalar(list(SCALARS).index(name), start, factor, lower, max_evals)


@pytest.mark.parametrize("name", WITH_ROOT)
def test_sign_and_units_change_neither_the_root_nor_much_the_cost(name):
    _, start, root = WITH_ROOT[name]
    solutions = [scalar(name, start, factor) for factor in FACTORS]
    for solution in solutions:
        assert solution.success
        assert_allclose(abs(solution.value), abs(root), rtol=1e-10)
        assert solution.aux == 2 * solution.value
    costs = [solution.num_evals for solution in solutions]
    assert max(costs) <= 1.5 * min(costs)


@pytest.mark.parametrize("name", WITHOUT_ROOT)
def test_no_root_is_never_a_success(name):
    for factor in FACTORS:
        for start in (0.3, 1.0, 20.0):
            solution = scalar(name, start, factor)
            assert not solution.success, (factor, start)
            residual = abs(factor * WITHOUT_ROOT[name](solution.value))
            assert_allclose(solution.residual_norm, residual, rtol=1e-12)
            assert residual <= abs(factor * WITHOUT_ROOT[name](start))


def test_a_bound_holds_for_the_result():
    inside = scalar("tiny root", -1.0, lower=1e-12)
    assert inside.success
    assert_allclose(inside.value, 1e-10, rtol=1e-10)
    cut_off = scalar("cosine", 0.0, lower=0.75)
    assert not cut_off.success
    assert cut_off.value == 0.75


def test_a_start_at_the_root_or_outside_the_domain_ends_at_once():
    exact, outside = scalar("flat start", 2.0), scalar("huge root", -1.0)
    assert (exact.status, exact.num_evals) == (Status.CONVERGED, 1)
    assert (outside.status, outside.num_evals) == (Status.NON_FINITE, 1)


def test_a_warm_start_moves():
    assert_allclose(scalar("cosine", DOTTIE + 1e-13).value, DOTTIE, rtol=1e-15)


def test_every_budget_is_kept():
    for budget in range(1, 80):
        solution = scalar("newton diverges", 10.0, max_evals=budget)
        assert solution.num_evals <= budget
        is_root = abs(solution.value - 1) < 1e-10
        assert solution.status == Status.MAX_EVALS or (solution.success and is_root)
    assert scalar("newton diverges", 10.0, max_evals=5).status == Status.MAX_EVALS


def test_every_budget_is_kept_by_one_unknown_without_options():
    f = lambda x: jnp.arctan(x - 1)
    budgets = np.arange(1, 80)
    solutions = jax.vmap(lambda most: find_root(f, 10.0, max_evals=most))(budgets)
    assert (solutions.num_evals <= budgets).all()
    assert solutions.success[-1]
    assert (solutions.status[~solutions.success] == Status.MAX_EVALS).all()
    assert_allclose(solutions.value[solutions.success], 1, rtol=1e-10)


def test_one_evaluation_tests_the_start():
    search = lambda x0: find_root(lambda x: x * x - 4, x0, atol=0.5, max_evals=1)
    solutions = jax.vmap(search)(np.array([2.1, 3, np.nan]))
    expected = [Status.CONVERGED, Status.MAX_EVALS, Status.NON_FINITE]
    assert solutions.status.tolist() == expected
    assert solutions.value[:2].tolist() == [2.1, 3]


def test_each_member_of_a_batch_gets_its_own_result():
    squares = jnp.array([4.0, -1.0, 1e6, 1.0, np.nan])
    solution = jax.vmap(lambda a: find_root(lambda x: x * x - a, 1.0))(squares)
    assert solution.success.tolist() == [True, False, True, True, False]
    assert_allclose(abs(solution.value[solution.success]), [2, 1e3, 1], rtol=1e-11)
    assert solution.num_evals[3] == 1


PAIRS = ["powell-badly-scaled", "freudenstein-roth", "boggs", "watson", "sample-19"]


@jax.jit
def pair(index, start, factors):
    f = lambda x: factors * jax.lax.switch(index, [SYSTEMS[n].g for n in PAIRS], x)
    return find_root(f, start, rtol=0, atol=1e-7 * abs(factors).min())


@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.parametrize("factors", [(1, 1), (-1e6, -1e6), (1, -1e3)])
def test_classic_systems_are_solved_to_atol(name, factors):
    f, start, _ = SYSTEMS[name]
    solution = pair(PAIRS.index(name), start, np.array(factors, float))
    assert solution.success
    assert np.linalg.norm(f(solution.value)) <= 1e-7


@jax.jit
def _values(transitions, rewards, rtol, atol):
    f = lambda x: transitions @ x + rewards - x
    return find_root(f, 0 * rewards, rtol=rtol, atol=atol)


def chains(discount, tolerances, count=40):
    """Solve for the values of three states in a chain, and one that stands alone."""
    rng = np.random.default_rng(0)
    for alone in [0, 1] * (count // 2):
        transitions = np.zeros((4, 4), "float32")
        transitions[:3, :3] = discount * rng.multinomial(8, [1 / 3] * 3, 3) / 8
        rewards = np.float32([*rng.integers(1, 5, 3), alone])
        yield transitions, rewards, _values(transitions, rewards, *tolerances)


@pytest.mark.parametrize("tolerances", [(1e-5, 0.0), (0.0, 1e-3)], ids=["rtol", "atol"])
def test_f_rounding_to_zero_far_out_is_no_root(tolerances):
    for *_, solution in chains(1.0, tolerances):  # Undiscounted rewards have no sum.
        assert solution.status == Status.STALLED
        assert solution.residual_norm > 0


@pytest.mark.slow
def test_f_rounding_to_zero_meets_no_atol():
    solutions = [solution for *_, solution in chains(1.0, (0.0, 1e-3), 3000)]
    assert not [solution for solution in solutions if solution.success]


@pytest.mark.slow
def test_a_huge_matrix_whose_square_rounds_off_is_no_square_root():
    f, start, _ = SYSTEMS["hammarling-2"]
    rng = np.random.default_rng(0)
    starts = start * rng.lognormal(0, 1, (500, 1)) + 0.3 * rng.normal(size=(500, 4))
    solutions = jax.vmap(lambda x: find_root(f, x))(np.float32(starts))
    assert solutions.success.mean() > 0.8
    roots = np.sort(abs(solutions.value[solutions.success]))
    assert_allclose(
        roots, np.broadcast_to([0, 0.01, 0.01, 50], roots.shape), 0.01, 1e-6
    )


def test_a_far_root_of_a_nearly_singular_system_is_found():
    for transitions, rewards, solution in chains(1 - 1e-5, (1e-5, 0.0)):
        assert solution.success
        expected = np.linalg.solve(np.eye(4) - transitions, rewards)
        assert_allclose(solution.value[:3], expected[:3], rtol=0.05)


def test_a_root_so_far_that_a_first_residual_rounds_off_is_found():
    shift, rewards = np.eye(4, k=1, dtype="float32"), np.float32([1, 2, 3, 1e12])
    for tolerances in [(1e-5, 0.0), (0.0, 1e-3)]:
        solution = _values(shift, rewards, *tolerances)
        assert solution.success
        assert_allclose(solution.value, 1e12, rtol=1e-4)


@pytest.mark.slow
def test_a_large_system_agrees_with_minpack():
    f, start = SYSTEMS["broyden-tridiagonal"].g, -np.ones(200)
    solution = find_root(f, start)
    assert solution.success
    assert solution.num_evals < 200  # Less than one dense Jacobian.
    expected = scipy.optimize.root(jax.jit(f), start, tol=1e-13).x
    assert_allclose(solution.value, expected, rtol=1e-9)


@pytest.mark.slow
def test_scale_serves_a_float32_pytree_in_mixed_units():
    def f(x):
        p, c = x["pressure"] / 1e5, x["traces"] / 1e-9
        return {"pressure": p**3 - c.sum() - 5, "traces": jnp.exp(c) - np.e**counts}

    counts = np.float32([1, 2])
    start = {"pressure": jnp.float32(1e5), "traces": jnp.zeros(2, "float32")}
    solution = find_root(f, start, scale={"pressure": 1e5, "traces": 1e-9})
    assert solution.success
    assert solution.value["traces"].dtype == np.float32
    assert_allclose(solution.value["pressure"], 2e5, rtol=1e-5)
    assert_allclose(solution.value["traces"], [1e-9, 2e-9], rtol=1e-5)


def test_stop_takes_the_place_of_the_tolerances_and_throw_raises():
    def search(limit, **options):
        f = lambda x: (5 * (jnp.cos(x) - x), abs(x - DOTTIE))
        stop = lambda x, f, error: (error < limit) & (abs(f) < 10 * limit)
        return find_root(f, 3.0, has_aux=True, stop=stop, **options)

    loose, tight = (search(jnp.array(limit), throw=True) for limit in (1e-2, 1e-13))
    assert tight.aux < 1e-13 < loose.aux < 1e-2
    assert loose.num_evals < tight.num_evals
    with pytest.raises(RuntimeError, match="The search for a root ended with"):
        search(jnp.array(-1.0), throw=True)


# Indefinite, so that no step x + h * f(x) contracts.
MATRIX = np.array([[3.0, 1, 0], [1, -4, 1], [0.5, 0, 2]])
BIAS = jnp.array([1.0, -2, 0.5])


def saddle(x, bias):
    return MATRIX @ x + jnp.sin(x) - bias


def test_derivatives_in_both_modes_follow_the_implicit_function_theorem():
    @jax.jit
    def derivatives(factor):
        def root(bias):
            f = lambda x, bias: (factor * saddle(x, bias), x @ bias)
            solution = find_root(f, jnp.zeros(3), (bias,), has_aux=True)
            return jnp.append(solution.value, solution.aux)

        value, forward = jax.linearize(root, BIAS)
        reverse = jax.linear_transpose(forward, BIAS)
        return value[:3], forward(tangent), reverse(cotangent)[0]

    tangent, cotangent = np.array([1, -0.3, 2]), np.array([0.7, 2, -1, 0.5])
    for factor in FACTORS:
        x, pushed, pulled = derivatives(factor)
        of_value = np.linalg.inv(MATRIX + np.diag(np.cos(x)))
        expected = np.vstack([of_value, x + BIAS @ of_value])
        assert_allclose(saddle(x, BIAS), 0, atol=1e-10)
        assert_allclose(pushed, expected @ tangent, atol=1e-9)
        assert_allclose(pulled, cotangent @ expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 3, 200])
def test_a_failure_has_no_derivative_unless_it_is_a_stall_at_rounding(size):
    def root(square, budget):
        # The first equation may have no root, in units that the others would hide.
        units, squares = np.geomspace(1e-20, 1, size), np.arange(size) + 2.0
        f = lambda x: units * (x * x - jnp.asarray(squares).at[0].set(square))
        solution = find_root(f, jnp.ones(size), rtol=0, atol=1e-50, max_evals=budget)
        return solution.value[0], solution.status

    squares, budgets = np.array([2.0, -2, 2]), np.array([10**5, 10**5, 4])
    slopes, statuses = jax.vmap(jax.grad(root, has_aux=True))(squares, budgets)
    assert statuses.tolist() == [Status.STALLED, Status.STALLED, Status.MAX_EVALS]
    assert_allclose(slopes, [0.5 / np.sqrt(2), np.nan, np.nan])


@pytest.mark.slow
def test_float32_derivatives_keep_conserved_totals():
    @jax.jit
    @jax.grad
    def slope(k, start):  # A + B = C
        f = lambda x: (k * x[0] * x[1] - x[2]) * np.float32([-1, -1, 1])
        return find_root(f, start, adjoint=jaxaap.Implicit(conserved=True)).value[2]

    for k, a, b, c in np.random.default_rng(0).uniform(0.1, 1.5, (60, 4)):
        # At rest, k (a + c - x) (b + c - x) = x.
        total, product = a + b + 2 * c, (a + c) * (b + c)
        x = np.roots([k, -k * total - 1, k * product]).min()
        expected = x / k / (1 + k * (total - 2 * x))
        assert_allclose(slope(np.float32(k), np.float32([a, b, c])), expected, 1e-2)


@pytest.mark.parametrize(
    "method", [jaxaap.Anderson(m=3), jaxaap.NewtonGMRES(3)], ids=["anderson", "newton"]
)
@pytest.mark.slow
def test_a_named_method_solves_an_indefinite_system(method):
    solution = find_root(saddle, jnp.zeros(3), (BIAS,), method)
    assert solution.success
    assert_allclose(saddle(solution.value, BIAS), 0, atol=1e-10)


def test_without_derivatives_every_call_is_counted_and_a_failure_warns():
    calls = []

    def on_host(x, a):
        calls.append(x)
        return np.asarray(x * x - a)

    f = lambda x, a: jax.pure_callback(on_host, jax.ShapeDtypeStruct((), float), x, a)
    solution = find_root(f, 1.0, (jnp.array(2.0),))
    assert_allclose(solution.value, np.sqrt(2), rtol=1e-11)
    assert solution.num_evals == len(calls)
    with pytest.warns(RuntimeWarning, match="f may have no root"):
        find_root(f, 1.0, (jnp.array(-2.0),))


def test_misuse_is_named():
    with pytest.raises(ValueError, match="not stable or unstable"):
        find_root(jnp.sin, 1.0, method=jaxaap.Auto(stable=True))
    with pytest.raises(ValueError, match="equations in"):
        find_root(lambda x: x[:2], jnp.ones(3))
