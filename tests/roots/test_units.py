"""Roots that a small residual does not reveal: warm starts, traces and totals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from benchmarks.problems.classic_systems import SYSTEMS
from jaxaap import Implicit, find_root

positive = lambda c: c.clip(0)
CONSERVED = Implicit(conserved=True)


@pytest.mark.parametrize("size", [100, 500])
@pytest.mark.slow
def test_a_float32_warm_start_follows_a_small_change_of_load(size):
    t = np.arange(1, size + 1, dtype="float32") / (size + 1)
    f = lambda u, load: jnp.diff(jnp.pad(u, 1), 2) * (size + 1) ** 2 + load
    for load in (1.25, 1.01, 1.0):
        solution = find_root(f, t * (1 - t) / 2, (load,))
        assert solution.success
        assert_allclose(solution.value, load * t * (1 - t) / 2, rtol=1e-4)


def binding(c, constants, ligand):
    """The free metal, the free ligand, and the metal with one and with two."""
    laws = constants * c[1] * c[::2] - c[2:]
    return jnp.append(laws, jnp.stack([c @ METAL - 1e-3, c @ LIGAND - ligand]))


METAL, LIGAND = np.array([1.0, 0, 1, 1]), np.array([0.0, 1, 1, 2])


def by_bisection(constants, ligand):
    def species(loose):
        forms = np.cumprod([1, *constants * loose])
        return np.insert(1e-3 * forms / forms.sum(), 1, loose)

    return species(brentq(lambda u: species(u) @ LIGAND - ligand, 1e-9, 1, xtol=1e-18))


@pytest.mark.parametrize("constants", [(1e8, 1e6), (1e10, 1e8), (1e16, 1e14)])
def test_a_trace_species_is_right_beside_itself(constants):
    constants = np.array(constants)
    root = by_bisection(constants, 0.1)
    for start in (1.1 * root, 0.5 * root, np.array([1e-3, 0.1, 0, 0])):
        solution = find_root(binding, start, (constants, 0.1), project=positive)
        assert solution.success
        assert_allclose(solution.value, root, rtol=1e-10)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_a_trace_species_has_its_derivative(mode):
    constants = np.array([1e10, 1e8])
    root = by_bisection(constants, 0.01)
    logs = lambda total: jnp.log(find_root(binding, root, (constants, total)).value)
    above, below = (by_bisection(constants, 0.01 + h) for h in (1e-7, -1e-7))
    expected = np.log(above / below) / 2e-7
    assert_allclose(mode(logs)(0.01), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
def test_a_trace_species_among_hundreds_of_unknowns():
    constants = np.array([1e8, 1e6])
    totals = np.linspace(0.01, 0.1, 50)
    roots = np.array([by_bisection(constants, total) for total in totals])
    f = lambda c: jax.vmap(binding, (0, None, 0))(c, constants, totals)
    solution = find_root(f, 1.1 * roots, project=positive)
    assert solution.success
    assert_allclose(solution.value, roots, rtol=1e-9)


def competition(c, rates):
    """X and Y compete for I."""
    net = rates[:2] * c[:2] * c[2] - rates[2:] * c[3:]
    return jnp.concatenate([-net, -net.sum(keepdims=True), net])


@pytest.mark.slow
@pytest.mark.versioned
def test_totals_hold_with_bounds():
    rng = np.random.default_rng(0)
    cases = [([0.057, 1.07e-5, 3e-4, 0.0985], [30.0, 2000, 200])]
    cases += [
        (10 ** rng.uniform(-5, 0, 4), 10 ** rng.uniform(0, 3, 3)) for _ in range(50)
    ]
    for rates, totals in cases:
        rates, totals = np.array(rates), np.array(totals)
        bound = lambda i, k=rates[:2] / rates[2:], t=totals: t[:2] * k * i / (1 + k * i)
        gap = lambda i, bound=bound, t=totals: i + bound(i).sum() - t[2]
        free = brentq(gap, 0, totals[2], xtol=1e-20)
        start = np.append(totals, [0, 0])
        solution = find_root(
            competition, start, (rates,), adjoint=CONSERVED, project=positive
        )
        assert solution.success
        assert_allclose(solution.value[2:], [free, *bound(free)], rtol=1e-6)


def test_totals_that_the_bounds_shut_out_are_a_failure():
    f = lambda c: (c[0] - c[1]) * np.array([-1, 1])
    project = lambda c: c.clip(np.array([0.8, 0]))
    with pytest.warns(RuntimeWarning, match="STALLED"):
        find_root(f, np.array([1.0, 0]), adjoint=CONSERVED, project=project)


@pytest.mark.slow
def test_a_large_chain_keeps_its_probability():
    transitions = np.random.default_rng(0).dirichlet(np.full(300, 0.05), 300)
    f = lambda p: p @ transitions - p
    solution = find_root(f, np.eye(300)[0], adjoint=CONSERVED)
    assert solution.success
    assert_allclose(solution.value, np.linalg.matrix_power(transitions, 99)[0], 1e-9)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_a_rod_of_two_materials_has_its_derivative(mode):
    k = np.random.default_rng(0).choice([1, 1e-6], 101)
    f = lambda u, load: jnp.diff(k * jnp.diff(jnp.pad(u, 1))) * 101**2 + load
    middle = lambda load: find_root(f, jnp.zeros(100), (load,)).value[50]
    flux = -np.arange(101) / 101**2
    expected = np.cumsum((flux - (flux / k).sum() / (1 / k).sum()) / k)[50]
    assert_allclose([middle(1.0), mode(middle)(1.0)], expected, rtol=1e-6)


def test_a_root_near_zero_is_found_through_the_rounding_of_large_terms():
    for a in (1e-10, 1e-14, 0.0):
        for start in (1.0, 1e-9):
            solution = find_root(lambda x, a: jnp.exp(x) - 1 - a, start, (a,))
            assert solution.success
            assert_allclose(solution.value, a, atol=1e-15)


@pytest.mark.parametrize("size", [1, 3, pytest.param(3000, marks=pytest.mark.slow)])
def test_a_derivative_that_misleads_gives_way_to_secants(size):
    @jax.jit
    def search(share, ripple, atol):
        def f(x):
            x = share * x + (1 - share) * jax.lax.stop_gradient(x)
            return x**3 + x - 2 + ripple * jnp.sin(1e7 * x)

        return find_root(f, jnp.zeros(size), atol=atol)

    for case in [(0.0, 0.0, 0.0), (-1.0, 0.0, 0.0), (1.0, 1e-4, 1e-2)]:
        solution = search(*case)
        assert solution.success
        assert_allclose(solution.value, 1, rtol=1e-2 if case[1] else 1e-11)


@pytest.mark.parametrize(
    "f, low, high",
    [
        (lambda x: x**3 - 2 * x + 2, -2, -1),
        pytest.param(lambda x: x * jnp.exp(-x) + 0.5, -1, 0, marks=pytest.mark.slow),
    ],
    ids=["cubic", "asymptote"],
)
def test_a_root_beyond_a_turn_of_f_is_found_from_every_start(f, low, high):
    solutions = jax.vmap(lambda x0: find_root(f, x0))(np.linspace(-3, 3, 61))
    assert solutions.success.all()
    assert_allclose(solutions.value, brentq(f, low, high, xtol=1e-14), rtol=1e-11)
    assert solutions.num_evals.max() < 2000  # None waits at its root for the budget.


@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 30, 300])
def test_a_system_with_many_local_minima_is_solved_in_either_sign(size):
    def f(x, sign):
        return sign * (x + 2 * jnp.sin(x) + jnp.roll(x, 1) / 10 - 7)

    for x0 in np.random.default_rng(0).normal(size=(5, size)):
        solutions = [find_root(f, x0, (sign,)) for sign in (1.0, -1.0)]
        for solution in solutions:
            assert solution.success
            assert_allclose(f(solution.value, 1), 0, atol=1e-10)
        assert_allclose(*(solution.num_evals for solution in solutions), rtol=0.2)


@pytest.mark.slow
def test_a_flow_passes_a_dip_that_almost_touches_zero():
    f = lambda x: x + jnp.sin(5 * x) / 2 + jnp.roll(x, 1) / 10 - 1
    starts = np.random.default_rng(7).uniform(-5, 5, (40, 3))
    solutions = jax.vmap(lambda x0: find_root(f, x0))(starts)
    assert solutions.success.all()
    assert_allclose(jax.vmap(f)(solutions.value), 0, atol=1e-10)


@pytest.mark.slow
def test_a_flow_may_end_at_one_of_its_saddles():
    f = SYSTEMS["watson"][0]
    starts = 10 + np.random.default_rng(0).normal(size=(10, 2))
    solutions = jax.vmap(lambda x0: find_root(f, x0))(starts)
    assert solutions.success.all()
    assert_allclose(jax.vmap(f)(solutions.value), 0, atol=1e-9)


def test_the_edge_of_a_flat_region_is_a_root():
    solution = find_root(lambda x: jax.nn.relu(x - 1), 3.0)
    assert solution.success
    assert solution.residual_norm < 1e-11


@pytest.mark.slow
@pytest.mark.versioned
def test_a_singular_derivative_is_nan_unless_the_loss_ignores_the_family():
    def root(b):
        return find_root(
            lambda x: jnp.stack([x[0] - x[1], x[1] - x[0]]) - b, 0 * b
        ).value

    b = jnp.array([1.0, -1.0])
    assert np.isnan(jax.grad(lambda b: root(b)[0])(b)).all()
    assert_allclose(jax.grad(lambda b: root(b) @ np.array([1, -1]))(b) @ b, 1)
