"""No size is a cliff: factoring, GMRES, the user's solver, budgets and sharding."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import PICARD, make_mesh
from jax.experimental import checkify
from numpy.testing import assert_allclose

import jaxaap
from benchmarks.problems.classic_systems import broyden_tridiagonal
from jaxaap import Implicit, Status, find_root

slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


def feeder(v, load):
    currents = -jnp.diff(v, prepend=1) * len(v) / (0.1 + 0.2j)
    return v * -jnp.diff(currents, append=0).conj() - load * (1 + 0.4j) / len(v)


def by_sweeps(size, load):
    v = np.ones(size, complex)
    for _ in range(100):
        currents = np.cumsum((load * (1 + 0.4j) / size / v).conj()[::-1])[::-1]
        v = 1 - np.cumsum(currents) * (0.1 + 0.2j) / size
    return v


@pytest.mark.parametrize("size", [64, slow(65), slow(400)])
@pytest.mark.slow
def test_a_complex_feeder_and_its_gradient_at_any_size(size):
    def voltage(load):
        solution = find_root(feeder, jnp.ones(size, complex), (load,), throw=True)
        return abs(solution.value[-1]), solution.value

    slope, v = jax.grad(voltage, has_aux=True)(1.0)
    assert_allclose(v, by_sweeps(size, 1), rtol=1e-9)
    above, below = (abs(by_sweeps(size, 1 + h)[-1]) for h in (1e-5, -1e-5))
    assert_allclose(slope, (above - below) / 2e-5, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("size", [10, 200])
def test_every_budget_is_kept_by_factoring_and_by_gmres(size):
    run = jax.jit(
        lambda most: find_root(broyden_tridiagonal, -np.ones(size), max_evals=most)
    )
    needed = int(run(10**6).num_evals)
    for budget in range(1, needed + 20):
        solution = run(budget)
        assert solution.num_evals <= budget
        if solution.success:
            assert solution.residual_norm < 1e-9
        else:  # GMRES holds one evaluation back, for the step.
            assert budget <= needed and solution.status == Status.MAX_EVALS


@pytest.mark.slow
def test_memory_is_linear_in_a_large_system_and_in_a_batch():
    def states(solve, x):
        program = jax.jit(solve).lower(x).compile()
        assert (
            abs(jax.vmap(broyden_tridiagonal)(jnp.atleast_2d(program(x)))).max() < 1e-9
        )
        return program.memory_analysis().temp_size_in_bytes / x.nbytes

    solve = lambda x: find_root(broyden_tridiagonal, x).value
    assert states(solve, -np.ones(3000)) < 100
    assert states(jax.vmap(solve), -np.ones((64, 400))) < 200  # A Jacobian is 400.


SIZE = 3000


def drift(u, load):
    """Its matrix is not symmetric, and too ill-conditioned for GMRES alone."""
    padded = jnp.pad(u, 1) * (SIZE + 1)
    return jnp.diff(padded, 2) * (SIZE + 1) - 5 * jnp.diff(padded)[:-1] - u**3 + load


def by_bands(apply, b):
    """Read a tridiagonal matrix from three actions, and solve."""
    places = jnp.arange(len(b))
    images = jnp.stack([apply((places % 3 == k).astype(b.dtype)) for k in range(3)])
    bands = (images[(places + shift) % 3, places] for shift in (-1, 0, 1))
    return jax.lax.linalg.tridiagonal_solve(*bands, b[:, None])[:, 0]


def roughly(apply, b):
    return by_bands(apply, b) * (1 + jnp.linspace(0, 1, len(b)))


@pytest.mark.parametrize("solver", [by_bands, slow(roughly)])
@pytest.mark.slow
def test_the_users_solver_serves_steps_and_both_modes(solver):
    def root(load):
        options = {"linear_solve": solver, "scale": np.linspace(1, 2, SIZE)}
        solution = find_root(drift, 0 * load, (load,), **options)
        return solution.value, solution.num_evals

    @jax.jit
    def derivatives(load):
        u, forward, count = jax.linearize(root, load, has_aux=True)
        return u, count, forward(load), jax.linear_transpose(forward, load)(load)[0]

    load = 50 * np.linspace(0, 1, SIZE)
    u, count, pushed, pulled = derivatives(load)
    assert count < (50 if solver is by_bands else 200)
    action, pullback = jax.linearize(drift, u, load)[1], jax.vjp(drift, u, load)[1]
    assert_allclose(drift(u, load), 0, atol=1e-6)
    assert_allclose(action(pushed, load), 0, atol=1e-6)
    assert_allclose(pullback(pulled)[0], -load, atol=1e-6)


MATRIX = np.array([[0.2, 3j, 0], [0, -0.5, 1], [0.1j, 0, 2.0]])


def densely(apply, b):
    matrix = jax.vmap(apply, out_axes=1)(jnp.eye(len(b), dtype=b.dtype))
    return jnp.linalg.solve(matrix, b)


@pytest.mark.slow
def test_implicit_gives_the_solver_the_identity_less_the_jacobian():
    counts = []
    adjoint = Implicit(linear_solve=densely, report=lambda *row: counts.append(row[2]))
    exact = lambda b: jnp.linalg.solve(np.eye(3) - MATRIX, b)

    def solved(b):
        g, start = lambda x: MATRIX @ x + b, jax.lax.stop_gradient(exact(b))
        return jaxaap.solve(g, start, (), PICARD, adjoint=adjoint, atol=1e-9).value

    b = jnp.array([1, 2j, -1])
    slopes = [jax.grad(lambda b, f=f: abs(f(b)).sum())(b) for f in (solved, exact)]
    assert_allclose(*slopes)
    jax.effects_barrier()
    assert counts == [5]  # Three to weigh the rows, one step, and its check.


@pytest.mark.slow
@pytest.mark.versioned
def test_a_wrong_solver_is_found_out_and_a_changed_one_is_used():
    settings = {"factor": 1.0}
    solver = lambda apply, b: settings["factor"] * densely(apply, b)
    f = lambda x: MATRIX.real @ x - 1
    assert find_root(f, jnp.zeros(3), linear_solve=solver).success
    settings["factor"] = 0.0
    with pytest.warns(RuntimeWarning, match="STALLED"):
        find_root(f, jnp.zeros(3), linear_solve=solver)


def test_misuse_of_a_solver_is_named():
    run = partial(find_root, jnp.sin, jnp.ones(2))
    with pytest.raises(TypeError, match="function of apply and b"):
        run(linear_solve="lu")
    with pytest.raises(ValueError, match=r"linear_solve\(apply, b\) has the shape"):
        run(linear_solve=lambda apply, b: b[:1])
    with pytest.raises(ValueError, match="cannot go with conserved"):
        run(linear_solve=densely, adjoint=Implicit(conserved=True))
    with pytest.raises(ValueError, match="not both"):
        Implicit(PICARD, linear_solve=densely)


def cubic(x, b):
    return x**3 + 3 * x - jnp.flip(x) - b


def assert_solves_cubic(root, b):
    x, pullback = jax.vjp(root, b)
    x = np.asarray(x)
    jacobian = np.diag(3 * x**2 + 3) - np.eye(len(x))[::-1]
    assert_allclose(cubic(x, np.asarray(b)), 0, atol=1e-9)
    assert_allclose(pullback(b)[0], np.linalg.solve(jacobian, b), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit]
)
def test_a_sharded_state_stays_sharded(kind):
    mesh = make_mesh((4,), ("devices",), (kind,))
    b = jax.device_put(np.linspace(1, 9, 16), jax.NamedSharding(mesh, jax.P("devices")))
    f = lambda x, b: x**3 + 3 * x - x.mean() - b
    root = jax.jit(lambda b: find_root(f, 0 * b, (b,)).value)
    with jax.set_mesh(mesh):
        x, slope = root(b), jax.grad(lambda b: root(b).sum())(b)
    assert x.sharding.is_equivalent_to(b.sharding, 1)
    x, b = np.asarray(x), np.asarray(b)
    assert_allclose(f(x, b), 0, atol=1e-9)
    assert_allclose(slope, np.linalg.solve(np.diag(3 * x**2 + 3) - 1 / 16, np.ones(16)))


@pytest.mark.slow
def test_each_device_finds_its_own_roots():
    mesh, spec = make_mesh((4,), ("devices",)), jax.P("devices")
    b = jax.device_put(np.linspace(1, 9, 8), jax.NamedSharding(mesh, spec))

    def roots(b):
        pair = lambda b: find_root(lambda x: x**3 - b, 1 + 0 * b).value.sum()
        one = lambda b: find_root(lambda x: x**3 - b, 1.0, bracket=(0, 3)).value
        return jax.grad(pair)(b), jax.vmap(jax.grad(one))(b)

    found = jax.jit(jax.shard_map(roots, mesh=mesh, out_specs=spec))(b)
    assert_allclose(found, [np.asarray(b) ** (-2 / 3) / 3] * 2)


@pytest.mark.slow
def test_a_nested_solve_and_a_second_derivative():
    inner = lambda x: jaxaap.solve(lambda y: y / 2 + x**3 / 2, 0 * x, (), PICARD).value
    f = lambda x, b: inner(x) + 3 * x - jnp.flip(x) - b
    assert_solves_cubic(lambda b: find_root(f, 0 * b, (b,)).value, jnp.array([1.0, 5]))
    root = lambda a: find_root(lambda x: x**3 - a, jnp.ones(2)).value[0]
    assert_allclose(jax.hessian(root)(8.0), -2 / 9 * 8 ** (-5 / 3))


@pytest.mark.slow
def test_members_that_f_couples_are_one_system():
    f = lambda x, b: x**3 + 3 * x - jax.lax.ppermute(x, "i", [(0, 1), (1, 0)]) - b
    root = jax.vmap(lambda b: find_root(f, 0.0, (b,)).value, axis_name="i")
    assert_solves_cubic(root, jnp.array([1.0, 5]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "adjoint", [Implicit(jaxaap.Anderson(3)), jaxaap.Phantom(300, 0.5)]
)
def test_an_adjoint_that_iterates_still_serves(adjoint):
    root = lambda b: find_root(cubic, 0 * b, (b,), adjoint=adjoint).value
    assert_solves_cubic(root, jnp.array([1.0, 2]))


@pytest.mark.slow
def test_an_objective_leads_to_a_minimum_and_progress_shows(capfd):
    loss = lambda x: ((x * x - 1) ** 2).sum()
    start = jnp.array([0.1, -0.2])
    assert_allclose(find_root(jax.grad(loss), start).value, 0, atol=1e-12)
    solution = find_root(jax.grad(loss), start, objective=loss, progress=True)
    assert_allclose(abs(solution.value), 1)
    jax.effects_barrier()
    assert "CONVERGED" in capfd.readouterr().err


@pytest.mark.parametrize("size", [1, 2, slow(130)])
@pytest.mark.slow
def test_checkify_is_quiet(size):
    run = lambda b: find_root(cubic, 0 * b, (b,)).value
    checked = jax.jit(checkify.checkify(run, checkify.float_checks))
    for b in (0.0, 3.0, 7.0):
        assert checked(jnp.full(size, b))[0].get() is None
