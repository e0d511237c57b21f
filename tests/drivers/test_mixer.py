"""The mixer, for loops that the caller owns."""

import warnings
from functools import partial

import catalogue
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import METHODS, make_mesh, scanned
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import jaxaap
from jaxaap import mixer_init, mixer_update

SIZE = 8
MATRIX = np.random.default_rng(0).normal(size=(SIZE, SIZE)) / np.sqrt(SIZE)
START = np.linspace(0.5, 3, SIZE)
AAP = METHODS["aap"]

AUTO = jaxaap.Auto()
MIXERS = {name: method for name, method in METHODS.items() if name != "newton"}
MIXERS |= {"default": None, "auto": AUTO}


methods = partial(catalogue.methods, among=MIXERS)


def layer(x, xp=np):
    return xp.tanh(MATRIX @ x + 0.3)


def concave(x, xp=np):
    """From START, the first mixes overshoot to where the logarithm is NaN."""
    return x - 0.02 * xp.log(x / 1e-2)


def run(method, g, x, num_evals, project=lambda x: x):
    """Return the points where g was evaluated, and the next one."""
    state, points = mixer_init(method, x), []
    for _ in range(num_evals):
        points.append(x)
        x, state = mixer_update(method, x, g(x), state)
        x = project(jax.device_get(x))
    return points, x


def trace_of(method, g, num_steps, **options):
    traceable = lambda x: g(x, jnp)
    options |= {"num_steps": num_steps, "record": lambda x: x}
    return jaxaap.iterate(traceable, START, method=method, **options)


@methods(*MIXERS)
def test_points_are_those_of_iterate(method):
    trace = trace_of(method, layer, num_steps=6)
    points, x = run(method, layer, START, len(trace.records))
    assert_allclose(points, trace.records, atol=1e-9)
    assert_allclose(x, trace.value, atol=1e-9)


def test_a_damping_schedule_counts_steps_and_not_evaluations():
    method = jaxaap.AAP(m=2, damping=lambda step: 1 / (1 + step))
    points, _ = run(method, layer, START, 9)
    assert_allclose(points, trace_of(method, layer, 3).records, atol=1e-10)


@pytest.mark.filterwarnings("ignore:invalid value")
def test_the_safeguard_backs_off_as_in_iterate_but_hands_out_no_nan():
    method = jaxaap.AAP(m=1, safeguard=True)
    records = np.asarray(trace_of(method, concave, num_steps=8).records)
    points = np.array(run(method, concave, START, len(records))[0])
    assert (points < 0).any() and np.isfinite(points).all()
    is_finite = np.isfinite(records)
    assert_allclose(points[is_finite], records[is_finite], rtol=1e-7)


@methods("default", "auto")
@pytest.mark.parametrize("failure", range(8))
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_failed_evaluation_is_survived_wherever_it_comes(method, failure, bad):
    calls = iter(range(1000))
    # An infinity in the very first image would be taken for the map's own.
    factor = bad if failure else np.nan
    g = lambda x: layer(x) * (factor if next(calls) == failure else 1)
    points, x = run(method, g, START, 90)
    assert np.isfinite(points).all()
    assert_allclose(layer(x), x, atol=1e-10)


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize(
    "g, start, expected",
    [
        (lambda m: np.tanh(1.5 * m), START / 30, 0.85855964),
        (lambda p: 0.01 + 1.21 * p / (1 + p), 0 * START, 0.11 + np.sqrt(0.0221)),
        (lambda x: 20 - np.exp(x), 0 * START, 2.84243895),
        (lambda x: 2 * x - 1, 0 * START, 1),
        (concave, START, 1e-2),
    ],
    ids=["magnet", "riccati", "expansive", "repelling", "confined"],
)
def test_auto_steers_as_it_does_in_solve(g, start, expected):
    assert_allclose(run(AUTO, g, start, 150)[1], expected, rtol=1e-7)


@pytest.mark.slow
def test_auto_steers_each_member_of_a_batch_and_is_differentiated():
    def magnet(coupling):
        return scanned(AUTO, lambda m: jnp.tanh(coupling * m) + 0.01, 0.1, 40)[0]

    couplings = np.array([0.5, 1.2, 1.5, 3.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(magnet)))(couplings)
    m = np.full(4, 0.1)
    for _ in range(500):
        m = np.tanh(couplings * m) + 0.01
    steepness = np.cosh(couplings * m) ** -2
    assert_allclose(values, m, rtol=1e-12)
    assert_allclose(slopes, m * steepness / (1 - couplings * steepness), rtol=1e-8)


def test_the_caller_may_project_the_points():
    method, project = METHODS["anderson"], lambda x: x.clip(-0.5, 3)
    points, _ = run(method, layer, START, 6, project)
    assert np.min(points) == -0.5
    trace = trace_of(method, layer, 6, project=project)
    assert_allclose(points, trace.records, atol=1e-10)


def test_points_moved_inside_a_sweep_still_give_true_secants():
    # Any four independent evaluations determine an affine map of three unknowns.
    rng = np.random.default_rng(1)
    matrix, offset = rng.normal(size=(3, 3)), rng.normal(size=3)
    for method in (AAP, jaxaap.AAP(m=3, window=4)):
        state = mixer_init(method, offset)
        for x in rng.normal(size=(4, 3)):
            mixed, state = mixer_update(method, x, matrix @ x + offset, state)
        assert_allclose(mixed, np.linalg.solve(np.eye(3) - matrix, offset), rtol=1e-8)


@methods("default", "auto")
def test_structure_and_dtypes_are_kept(method):
    x0 = {
        "z": np.zeros(2, np.complex64),
        "rest": (np.float32(1), None, np.zeros((0, 3), np.float32)),
    }
    g = lambda x: jax.tree.map(lambda leaf: 1 + np.conj(leaf) / 2, x)
    _, x = run(method, g, x0, 12)
    assert jax.tree.map(np.result_type, x) == jax.tree.map(np.result_type, x0)
    assert_allclose([*x["z"], x["rest"][0]], 2, rtol=1e-5)


@pytest.mark.slow
def test_scan_vmap_and_grad_agree_with_iterate():
    def own(damping):
        g = lambda x: layer(x, jnp)
        return scanned(jaxaap.AAP(1, damping), g, START, 4)[0].sum()

    expected = lambda damping: trace_of(jaxaap.AAP(1, damping), layer, 2).value.sum()
    evaluate = lambda f: jax.jit(jax.vmap(jax.value_and_grad(f)))(jnp.array([0.5, 1]))
    assert_allclose(evaluate(own), evaluate(expected), rtol=1e-8)


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
@methods("default", "auto")
@pytest.mark.slow
def test_the_state_of_a_sharded_point_is_sharded(method, axis_type):
    mesh = make_mesh((4,), ("i",), (axis_type,))
    x = jax.device_put(np.tile(START, 5), NamedSharding(mesh, PartitionSpec("i")))
    states = [mixer_init(method, x)]
    for _ in range(4):
        x, state = mixer_update(method, x, jnp.cos(x), states[-1])
        states.append(state)
    large = [leaf for leaf in jax.tree.leaves(states) if x.size in leaf.shape]
    assert large and not any(leaf.is_fully_replicated for leaf in large)
    assert_allclose(np.asarray(x)[:SIZE], run(method, np.cos, START, 4)[1], rtol=1e-8)


def test_one_compilation_serves_a_loop_that_donates_its_state():
    traces = []

    def update(damping, x, state):
        traces.append(x)
        return mixer_update(jaxaap.AAP(3, damping), x, x / 2, state)

    update = jax.jit(update, donate_argnums=2)
    x = jnp.asarray(START)
    state = mixer_init(AAP, x)
    for damping in np.linspace(0.5, 1, 5):
        x, state = update(damping, x, state)
    assert len(traces) == 1
    assert_allclose(x, 0, atol=1e-12)


def test_an_update_leaves_the_old_state_as_it_was():
    state = mixer_init(AAP, START)
    before = jax.tree.map(np.array, state)
    mixer_update(AAP, START, layer(START), state)
    jax.tree.map(assert_array_equal, state, before)


@methods("anderson", "auto")
def test_a_loop_from_numpy_compiles_twice(method, caplog):
    with jax.log_compiles():
        run(method, lambda x: {"a": np.cos(x["a"])}, {"a": 1.0}, 3)
    assert caplog.text.count("Finished XLA compilation") == 2


def test_float64_that_is_rounded_draws_one_warning_for_each_loop():
    single, picard = START.astype(np.float32), METHODS["picard"]
    loops = [(START, layer, 1), (single, layer, 1), (single, np.cos, 0)]
    for x, g, count in loops:
        with jax.enable_x64(False), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            run(picard, g, x, 3)
        assert ["jax_enable_x64" in str(w.message) for w in caught] == [True] * count
        assert all(w.filename == __file__ for w in caught)


def cut(x):
    return [x[:1].reshape(1, 1), *x[1:]]


def glue(leaves):
    return np.hstack([np.ravel(leaf) for leaf in leaves])


def test_many_leaves_are_mixed_as_one_and_stored_apart():
    start, method = np.linspace(0, 3, 11), jaxaap.AAP(m=1, window=4)
    g = lambda x: np.cos(np.roll(x, 1)) * np.linspace(0.5, 1, 11)
    points, _ = run(method, lambda x: cut(g(glue(x))), cut(start), 7)
    assert_allclose(list(map(glue, points)), run(method, g, start, 7)[0], rtol=1e-9)
    [arrays] = mixer_init(method, cut(start))["format_1"].values()
    assert arrays["step-memory-residuals-0"].shape == (4, 1, 1)
    assert arrays["step-memory-residuals-10"].shape == (4,)


@methods("default", "auto", "anderson")
def test_an_infinite_entry_that_g_leaves_in_place_has_no_residual(method):
    def g(x, level):
        return np.append(layer(np.append(x[:-1], 0))[:-1], level)

    start = np.append(START[:-1], 0)
    expected = np.array(run(method, lambda x: g(x, 0), start, 9)[0])
    for x0 in (start, np.append(START[:-1], -np.inf)):
        points = np.array(run(method, lambda x: g(x, -np.inf), x0, 9)[0])
        assert_array_equal(points[:, :-1], expected[:, :-1])
        assert (points[1:, -1] == -np.inf).all()


WEIGHTS = np.random.default_rng(2).normal(size=(5, SIZE))


def run_on_error(method, error_of, num_evals, g=layer):
    x, points = START, []
    state = mixer_init(method, x, error_of(x, x))
    for _ in range(num_evals):
        gx = g(x)
        x, state = mixer_update(method, x, gx, state, error_of(x, gx))
        points.append(x := np.asarray(x))
    return points


@pytest.mark.parametrize("scale", [1, 1e-100, 1e100])
@pytest.mark.parametrize("damping", [1.0, 0.6])
def test_with_an_error_anderson_is_pulays_diis(scale, damping):
    def error_of(x, gx):
        e = scale * WEIGHTS @ np.sinh(gx - x)
        return {"real": e[:3], "complex": e[3] + 1j * e[4], "none": None}

    x, images, errors = START, [], []
    for actual in run_on_error(jaxaap.Anderson(3, damping), error_of, 7):
        images = [*images[-3:], x + damping * (layer(x) - x)]
        errors = [*errors[-3:], WEIGHTS @ np.sinh(layer(x) - x)]
        weights = np.linalg.solve(np.inner(errors, errors), np.ones(len(errors)))
        x = weights @ images / weights.sum()
        assert_allclose(actual, x, atol=1e-8)


@methods("default", "auto", "aap")
@pytest.mark.slow
def test_an_error_that_is_the_residual_turned_and_scaled_changes_nothing(method):
    turn = 1e-30 * np.linalg.qr(np.random.default_rng(3).normal(size=(11, SIZE)))[0]
    points = run_on_error(method, lambda x, gx: turn @ (gx - x), 9)
    assert_allclose(points, run(method, layer, START, 10)[0][1:], atol=1e-9)


@methods("default", "auto")
def test_a_failed_image_is_rejected_whatever_its_error(method):
    calls = iter(range(1000))
    g = lambda x: layer(x) * (np.nan if next(calls) == 3 else 1)
    error_of = lambda x, gx: np.pad(layer(x) - x, (0, 3))
    points = run_on_error(method, error_of, 90, g)
    assert np.isfinite(points).all()
    assert_allclose(layer(points[-1]), points[-1], atol=1e-10)


def test_on_an_error_auto_still_prefers_a_stable_point():
    error_of = lambda x, gx: np.pad(x - gx, (0, 3))
    g = lambda m: np.tanh(1.5 * (m - 0.4)) + 0.4
    assert_allclose(run_on_error(AUTO, error_of, 40, g)[-1], 1.25855964, rtol=1e-7)


@methods("picard", "squarem", "broyden")
def test_an_error_is_refused_where_it_has_no_meaning(method):
    with pytest.raises(ValueError, match="has no use for error"):
        mixer_init(method, START, START)


@pytest.mark.parametrize(
    "error, kind, message",
    [
        (None, ValueError, r"made for Anderson\(m=3\) with error"),
        (START, ValueError, "but x or error needs"),
        ("small", TypeError, "error is a str"),
        ({}, ValueError, "error holds no numbers"),
    ],
)
def test_an_error_unlike_the_first_is_named(error, kind, message):
    method = METHODS["anderson"]
    state = mixer_init(method, START, START[:2])
    with pytest.raises(kind, match=message):
        mixer_update(method, START, START, state, error)


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.slow
def test_a_joined_state_has_the_same_shapes_on_any_devices(axis_type):
    mesh = make_mesh((4,), ("i",), (axis_type,))
    method, whole = jaxaap.Anderson(1), [START, 2 * START]
    sharded = jax.device_put(whole, NamedSharding(mesh, PartitionSpec("i")))
    results = []
    for x in (whole, sharded):
        state = mixer_init(method, x, x)
        for _ in range(2):
            gx = jax.tree.map(jnp.cos, x)
            error = jax.tree.map(jnp.subtract, gx, x)
            x, state = mixer_update(method, x, gx, state, error)
        results.append(jax.device_get((x, state)))
    jax.tree.map(lambda u, v: assert_allclose(u, v, rtol=1e-12), *results)


def test_a_method_that_needs_the_jacobian_is_refused():
    with pytest.raises(ValueError, match="NewtonGMRES needs the Jacobian"):
        mixer_init(jaxaap.NewtonGMRES(), START)
    with pytest.raises(ValueError, match="NewtonGMRES needs the Jacobian"):
        mixer_update(jaxaap.NewtonGMRES(), START, START, mixer_init(AAP, START))


@pytest.mark.parametrize(
    "change, error, message",
    [
        ({"method": jaxaap.Anderson}, TypeError, "method must be None or an instance"),
        ({"method": jaxaap.Anderson(4)}, ValueError, r"for Anderson\(m=3\), but"),
        ({"method": jaxaap.RestartedAnderson(3)}, ValueError, "made for Anderson"),
        ({"gx": START[1:]}, ValueError, "gx has the shape"),
        ({"gx": (START, 1.0)}, ValueError, "gx has the structure"),
        ({"x": START[1:], "gx": START[1:]}, ValueError, "another shape or dtype"),
        ({"x": START.astype(np.float32)}, ValueError, "another shape or dtype"),
        ({"x": [START] * 2, "gx": [START] * 2}, ValueError, "other leaves than x"),
        ({"state": None}, TypeError, "what mixer_init or mixer_update returned"),
        ({"state": START}, TypeError, "what mixer_init or mixer_update returned"),
        ({"state": {"format_9": {}}}, ValueError, "'format_9'.*upgrade"),
    ],
)
def test_a_mismatch_is_named(change, error, message):
    method = jaxaap.Anderson(3)
    state = mixer_init(method, START)
    arguments = {"method": method, "x": START, "gx": START, "state": state}
    with pytest.raises(error, match=message):
        mixer_update(**arguments | change)
