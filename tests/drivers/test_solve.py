"""What `solve` and `iterate` promise, whatever the method."""

import gc
import subprocess
import sys
import warnings
import weakref
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import PICARD, every_method, methods
from numpy.testing import assert_allclose, assert_array_equal

import jaxaap
from jaxaap import Status

_rng = np.random.default_rng(0)
MATRIX = 0.9 * np.linalg.qr(_rng.normal(size=(10, 10)))[0]
OFFSET, START = _rng.normal(size=(2, 10))


def g(x, b=OFFSET):
    return jnp.tanh(MATRIX @ x) + b


def shifted_half(x, slope=0.5):
    return slope * x + 1


def watched(function):
    """Return the function, and a list that gets its input at each call that runs."""
    calls = []

    def wrapper(x):
        jax.debug.callback(lambda x: calls.append(np.array(x)), x, ordered=True)
        return function(x)

    return wrapper, calls


@every_method
def test_solution_is_the_best_of_the_points_evaluated_and_owns_its_aux(method):
    watched_g, calls = watched(lambda x: (g(x), {"x": x, "signs": (x > 0).sum()}))
    solve = jax.jit(
        lambda max_evals: jaxaap.solve(
            watched_g, START, method=method, max_evals=max_evals, has_aux=True
        )
    )
    for max_evals in (1, 9, 16, 500):
        calls.clear()
        solution = jax.device_get(solve(max_evals))
        jax.effects_barrier()
        norms = [np.linalg.norm(np.tanh(MATRIX @ x) + OFFSET - x) for x in calls]
        assert solution.success == (max_evals == 500)
        assert_allclose(solution.residual_norm, min(norms), atol=1e-14)
        assert_array_equal(solution.value, calls[np.argmin(norms)])
        assert_array_equal(solution.aux["x"], solution.value)
        assert solution.aux["signs"] == (solution.value > 0).sum()
        if not isinstance(method, jaxaap.NewtonGMRES):
            assert solution.num_evals == len(calls)


def test_newton_counts_its_jacobian_actions():
    identity, calls = watched(lambda x: x)

    @jax.custom_jvp
    def counted(x):
        return identity(x)

    # GMRES transposes the action, which a callback does not allow; this wrapper does.
    def action(v):
        solve = lambda _, v: jax.pure_callback(count, jax.typeof(v), v)
        return jax.lax.custom_linear_solve(lambda v: v, v, solve, symmetric=True)

    def count(v):
        calls.append(v)
        return v

    counted.defjvp(lambda primals, tangents: (counted(*primals), action(*tangents)))
    method = jaxaap.NewtonGMRES(3)
    solution = jaxaap.solve(lambda x: g(counted(x)), START, method=method)
    jax.block_until_ready(solution)
    jax.effects_barrier()
    assert solution.num_evals - solution.num_steps <= len(calls) <= solution.num_evals


@every_method
def test_records_are_the_points_evaluated_and_mixed_points_are_projected(method):
    # The map's images lie in this box, so only extrapolation can leave it.
    low, high = OFFSET - 0.5, OFFSET + 0.5
    watched_g, calls = watched(lambda x: jnp.clip(g(x), low, high))
    trace = jaxaap.iterate(
        watched_g,
        OFFSET,
        method=method,
        num_steps=5,
        project=lambda x: jnp.clip(x, low, high),
        record=lambda x: {"x": x},
    )
    trace = jax.device_get(trace)
    jax.effects_barrier()
    assert ((low <= calls) & (calls <= high)).all()
    assert trace.residual_norm.shape == trace.gain.shape == (5,)
    assert_array_equal(trace.records["x"][0], OFFSET)
    if not isinstance(method, jaxaap.NewtonGMRES):
        assert_array_equal(trace.records["x"], calls)
        assert trace.num_evals[-1] == len(calls)


def test_projection_keeps_an_unguarded_solve_in_the_domain():
    sqrt = lambda x: jnp.sqrt(x) + 0.01
    solve = partial(jaxaap.solve, sqrt, 1e-8, method=jaxaap.Anderson(1))
    assert jax.jit(solve)().status == Status.NON_FINITE
    assert_allclose(solve(project=jnp.abs).value, (0.5 + np.sqrt(0.26)) ** 2)


def test_zero_steps_return_the_start():
    trace = jaxaap.iterate(g, START, num_steps=0)
    assert_array_equal(trace.value, START)
    assert trace.residual_norm.shape == (0,)
    assert trace.records is None


@methods("default", "aap", "anderson", "newton", "squarem")
def test_iterating_past_convergence_stays_at_the_fixed_point(method):
    x0 = START.astype(np.float32)
    trace = jaxaap.iterate(g, x0, method=method, num_steps=300)
    assert trace.residual_norm[100:].max() < 1e-5
    assert np.isfinite(trace.gain).all()


@pytest.mark.parametrize(("rtol", "atol"), [(1e-3, 0.0), (0.0, 1e-3), (1e-6, 1e-6)])
def test_solve_stops_at_the_first_point_within_the_tolerance(rtol, atol):
    points = 2 - 2 * 0.5 ** np.arange(50)
    first = np.argmax(1 - points / 2 <= atol + rtol * points)
    options = {"method": PICARD, "rtol": rtol, "atol": atol}
    solution = jaxaap.solve(shifted_half, 0.0, **options)
    assert solution.value == points[first]
    assert (solution.num_steps, solution.num_evals) == (first, first + 1)


def noisy_half(x, slope):
    return slope * x + 1 + 1e-14 * jnp.where(x > 2, -1, 1)


FAILURES = {
    "MAX_EVALS.*max_evals": {"args": (1.0,)},
    "NON_FINITE.*x0": {"args": (np.nan,)},
    "STALLED.*rtol": {"args": (0.5,)},
}
solve_exactly = partial(
    jaxaap.solve, noisy_half, 0.0, method=PICARD, rtol=0.0, max_evals=300
)


@pytest.mark.parametrize("message", FAILURES)
def test_untraced_failure_warns_or_raises_with_cause_and_remedy(message):
    with pytest.warns(RuntimeWarning, match=message) as caught:
        solve_exactly(**FAILURES[message])
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.raises(RuntimeError, match=message):
        solve_exactly(**FAILURES[message], throw=True)


def test_success_and_traced_failure_are_silent(capfd):
    with warnings.catch_warnings(action="error"):
        assert jaxaap.solve(shifted_half, 0.0, (), PICARD).success
        assert not jax.jit(lambda a: solve_exactly((a,)))(1.0).success
    assert capfd.readouterr() == ("", "")


def value_or_throw(slope):
    return jaxaap.solve(shifted_half, 0.0, (slope,), PICARD, throw=True).value


@pytest.mark.parametrize(
    ("function", "good", "expected", "bad"),
    [
        (value_or_throw, 0.5, 2, 1.0),
        (jax.vmap(value_or_throw), [0.5, 0.75], [2, 4], [0.5, 1.0]),
        (jax.grad(value_or_throw), 0.5, 4, 1.0),
    ],
    ids=["jit", "vmap", "grad"],
)
def test_throw_raises_in_compiled_code(function, good, expected, bad):
    function = jax.jit(function)
    assert_allclose(function(np.array(good)), expected)
    with pytest.raises(Exception, match="MAX_EVALS"):
        function(np.array(bad)).block_until_ready()


@pytest.mark.parametrize(
    ("slopes", "outcome"), [(0.5, "CONVERGED"), ([0.5, 1.0], "MAX_EVALS")]
)
def test_progress_shows_the_start_and_the_end(capfd, slopes, outcome):
    options = {"method": PICARD, "max_evals": 50, "progress": True}
    solve = lambda a: jaxaap.solve(shifted_half, 0.0, (a,), **options)
    solve = jax.vmap(solve) if np.ndim(slopes) else solve
    num_evals = np.max(jax.jit(solve)(np.array(slopes)).num_evals)
    jax.effects_barrier()
    output, error = capfd.readouterr()
    first, *_, last = error.splitlines()
    assert not output
    assert " 1 evaluations" in first
    assert f" {num_evals} evaluations" in last
    assert last.endswith(outcome)


@every_method
def test_program_holds_no_host_callback(method):
    solve = lambda b: jaxaap.solve(g, START, (b,), method).value
    assert "callback" not in jax.jit(solve).lower(OFFSET).as_text()


@pytest.mark.parametrize(
    "call",
    [
        lambda g, m: jaxaap.solve(g, START, method=jaxaap.AAP(m)),
        lambda g, m: jaxaap.solve(g, START, method=jaxaap.AAP(m, 1.0, 2 * m, True)),
        lambda g, m: jaxaap.solve(g, START, method=jaxaap.NewtonGMRES(m)),
        lambda g, m: jaxaap.iterate(g, START, method=jaxaap.Anderson(m), num_steps=m),
        lambda g, m: jaxaap.aap_step(g, START, m),
    ],
    ids=["aap", "windowed", "newton", "iterate", "aap_step"],
)
def test_map_is_traced_once_and_the_program_does_not_repeat_it_with_m(call):
    def copies(m):
        traces = []
        traced_g = lambda x: traces.append(x) or g(x)
        program = jax.make_jaxpr(lambda: call(traced_g, m))()
        assert len(traces) == 1
        return str(program).count("tanh")

    assert copies(4) == copies(9)


@pytest.fixture
def compilations():
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


LOOPS = {
    "args": lambda g, k: jaxaap.solve(g, k * START, (OFFSET / k,)),
    "partial": lambda g, k: jaxaap.solve(partial(g, b=OFFSET / k), START, (), PICARD),
    "settings": lambda g, k: jaxaap.solve(
        g, START, (), jaxaap.AAP(2, 1 - 0.1 / k), rtol=1e-6 / k, max_evals=500 + k
    ),
    "iterate": lambda g, k: jaxaap.iterate(g, k * START, (), PICARD, num_steps=2),
    "aap_step": lambda g, k: jaxaap.aap_step(g, k * START, 2, damping=1 / k),
}


@pytest.mark.parametrize("name", LOOPS)
@pytest.mark.slow
def test_new_values_neither_compile_nor_keep_memory(name, compilations):
    fresh_g = lambda x, b=OFFSET: g(x, b)
    LOOPS[name](fresh_g, 1)
    assert compilations
    compilations.clear()
    gc.collect()
    num_arrays = len(jax.live_arrays())
    for k in range(2, 30):
        LOOPS[name](fresh_g, k)
    assert not compilations
    assert len(jax.live_arrays()) <= num_arrays


def test_closure_and_its_data_are_freed():
    def solve_once():
        data = jnp.array(OFFSET)
        assert jaxaap.solve(lambda x: g(x, data), START, (), PICARD).success
        return weakref.ref(data)

    data = solve_once()
    gc.collect()
    assert data() is None


def test_import_changes_no_setting_and_needs_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxaap, jaxaap.analysis, jaxaap.problems
assert before.items() <= jax.config.values.items()
assert not {"sklearn", "matplotlib", "optimistix", "jaxopt"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # Refused once a back end has started.
"""
    subprocess.run([sys.executable, "-c", script], check=True)
