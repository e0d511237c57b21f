"""What a derivative's solve tells the user, and entries that it leaves alone."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import PICARD
from jaxaap._adjoint.inversion import invert
from numpy.testing import assert_allclose

import jaxaap
from jaxaap import Status
from jaxaap._adjoint.implicit_rule import attach_derivatives
from jaxaap._linalg.space import Space


@dataclasses.dataclass
class Log:
    rows: list = dataclasses.field(default_factory=list)

    def __call__(self, *row):
        self.rows.append(row)


def value(b, slope, throw=False, **settings):
    """At b = 0 the start is the fixed point, whatever the slope."""
    adjoint = jaxaap.Implicit(PICARD, max_evals=50, **settings)
    g = lambda x: slope * x + b
    return jaxaap.solve(g, 0.0, (), PICARD, adjoint=adjoint, throw=throw).value


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
@pytest.mark.slow
@pytest.mark.versioned
def test_each_member_of_a_batch_reports_its_solve(mode):
    log = Log()
    slope = mode(lambda b, a: 8 * value(b / 8, a, rtol=1e-3, report=log))
    jax.jit(jax.vmap(slope, (None, 0)))(0.0, jnp.array([0.5, 1.0]))
    jax.effects_barrier()
    rhs = 8 if mode is jax.grad else 1 / 8
    # From u = rhs the residual halves, and the tenth is below 1e-3 of rhs.
    assert sorted(log.rows) == [
        (Status.CONVERGED, rhs / 2**10, 10),
        (Status.MAX_EVALS, rhs, 50),
    ]


@pytest.mark.slow
def test_reports_go_to_their_own_log_and_only_for_derivatives():
    logs = [Log(), Log()]
    for log in logs:
        value(0.0, 0.5, report=log)
    for log in logs:
        jax.grad(value)(0.0, 0.5, report=log)
    jax.effects_barrier()
    assert [len(log.rows) for log in logs] == [1, 1]


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_throw_names_the_cause_of_a_failed_derivative(mode):
    slope = jax.jit(mode(lambda b, a: value(b, a, throw=True)))
    assert_allclose(slope(0.0, 0.25), 4 / 3)
    with pytest.raises(Exception, match=r"derivative's.*MAX_EVALS.*conserved=True"):
        slope(0.0, 1.0).block_until_ready()


@pytest.mark.slow
def test_throw_leaves_a_lenient_derivative_alone():
    slope = jax.grad(value)(0.0, 0.99, throw=True, strict=False)
    assert_allclose(slope, (1 - 0.99**50) / 0.01)


def test_report_must_be_a_function():
    with pytest.raises(TypeError, match="report must be None or a function"):
        jaxaap.Implicit(report=True)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_an_infinite_entry_is_a_constant(mode):
    cost = np.random.default_rng(0).uniform(size=(3, 3))
    log_weights = jnp.array([-0.5, -jnp.inf, -1.0])

    def g(f, cost, log_weights=log_weights):
        """Half a step of unbalanced Sinkhorn, in the log domain."""
        return log_weights - jax.nn.logsumexp(f - cost, 1) / 2

    def iterated(cost, log_weights):
        step = lambda _, f: g(f, cost, log_weights)
        return jax.lax.fori_loop(0, 60, step, jnp.zeros(len(cost)))

    def implicit(cost):
        x = [jax.lax.stop_gradient(iterated(cost, log_weights))]
        inverter = lambda *system: invert(*system, Space.of(x, "x"), False)
        adjoint = jax.tree_util.Partial(lambda: jaxaap.Implicit(PICARD))
        pure = lambda p, x: ([g(x[0], p[0])], None)
        return attach_derivatives(pure, [cost], x, (x, None), adjoint, inverter)[0][0]

    kept = np.array([0, 2])
    without = lambda cost: iterated(cost[kept][:, kept], log_weights[kept])
    found = jax.jit(mode(implicit))(cost)
    assert_allclose(found[kept], mode(without)(cost), atol=1e-10)
    assert not found[1].any()


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [jax.checkpoint, jax.jit, lambda f: f])
@pytest.mark.versioned
def test_second_derivative_through_a_scan_is_right_or_refused(wrap):
    step = wrap(lambda b, _: (value(jnp.sin(b), 0.25, throw=True), None))
    twice = lambda b: jax.lax.scan(step, b, length=2)[0]
    exact = lambda b: jnp.sin(jnp.sin(b) / 0.75) / 0.75
    expected = jax.hessian(exact)(1.0)
    assert_allclose(jax.jit(jax.jacrev(jax.jacfwd(twice)))(1.0), expected)
    for outer in (jax.jacfwd, jax.jacrev):
        try:
            assert_allclose(jax.jit(outer(jax.grad(twice)))(1.0), expected)
        except NotImplementedError as error:
            assert "second derivative through scan" in str(error)
            assert jax.__version_info__ < (0, 12)


@pytest.mark.slow
@pytest.mark.versioned
def test_plain_steps_that_converge_give_their_last_image():
    log, b = Log(), np.ones(20)
    adjoint = jaxaap.Implicit(rtol=1e-3, report=log)
    total = lambda b: jaxaap.solve(lambda x: x / 4 + b, b, adjoint=adjoint).value.sum()
    slopes = jax.grad(total)(b)
    jax.effects_barrier()
    [(_, _, num_evals)] = log.rows
    # Each evaluation adds a term of the Neumann series, and the last one counts too.
    assert_allclose(slopes, (0.25 ** np.arange(num_evals + 1)).sum(), rtol=1e-13)
