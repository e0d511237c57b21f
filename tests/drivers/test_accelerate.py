"""`accelerate`, among optax's other transformations."""

import json
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxaap
from benchmarks.measurements import optimizers
from jaxaap import accelerate, problems

CURVATURES = np.linspace(0.1, 1.5, 8)
START = {"a": np.linspace(-1, 2, 8), "b": np.linspace(3, 0, 8)}
METHOD = jaxaap.AAP(m=2)


def loss(params):
    terms = [CURVATURES * jnp.logaddexp(x, -x) for x in jax.tree.leaves(params)]
    return sum(term.sum() for term in terms)


def train(optimizer, params=START, num_steps=6, loss=loss):
    """Return the parameters after each update, and the last state."""

    def step(carry, _):
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params), state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    carry = (params, optimizer.init(params))
    (_, state), path = jax.lax.scan(step, carry, length=num_steps)
    return path, state


def last(optimizer, *args, **options):
    return jax.tree.map(lambda path: path[-1], train(optimizer, *args, **options)[0])


def descend(x, rate, limit):
    return jax.tree.map(
        lambda x, d: x - rate * d.clip(-limit, limit), x, jax.grad(loss)(x)
    )


def iterated(x=START, rate=0.5, limit=np.inf, method=METHOD):
    return jaxaap.iterate(descend, x, (rate, limit), method, num_steps=2).value


def assert_same(actual, expected):
    jax.tree.map(lambda u, v: assert_allclose(u, v, atol=1e-9), actual, expected)


@pytest.mark.slow
def test_around_sgd_it_gives_the_authors_w8a_series(data_folder):
    series = json.loads((data_folder / "w8a_reference.json").read_text())
    [expected] = [s for s in series if (s["method"], s["m"]) == ("AAP", 3)]
    data = problems.load_dataset("w8a", data_folder)
    _, x, args = problems.logistic_regression(*data, expected["mu"])
    optimizer = accelerate(optax.sgd(1.0), jaxaap.AAP(3))

    @jax.jit
    def step(x, state, args):
        gradient = jax.grad(problems.logistic_loss)(x, *args)
        updates, state = optimizer.update(gradient, state, x)
        return optax.apply_updates(x, updates), state, jnp.linalg.norm(gradient)

    state, norms = optimizer.init(x), []
    for _ in range(4 * len(expected["residual_norm"])):
        x, state, norm = step(x, state, args)
        norms.append(norm)
    assert_allclose(norms[::4], expected["residual_norm"], rtol=expected["rtol"])


@pytest.mark.slow
def test_in_a_chain_the_map_includes_what_comes_before():
    outside = optax.chain(optax.clip(0.9), accelerate(optax.sgd(0.5), METHOD))
    inside = accelerate(optax.chain(optax.clip(0.9), optax.sgd(0.5)), METHOD)
    assert_same(last(outside), iterated(limit=0.9))
    assert_same(last(inside), iterated(limit=0.9))


def test_a_projection_may_follow_it_in_a_chain():
    accelerated = accelerate(optax.sgd(0.5), jaxaap.Anderson(2))
    optimizer = optax.chain(accelerated, optax.keep_params_nonnegative())
    start, project = abs(START["a"]), lambda x: x.clip(0)
    trace = jaxaap.iterate(
        descend, start, (0.5, np.inf), jaxaap.Anderson(2), num_steps=6, project=project
    )
    assert_same(last(optimizer, start), trace.value)


def test_under_a_mask_it_sees_its_own_leaves_alone():
    accelerated = accelerate(optax.sgd(0.5), METHOD)
    optimizer = optax.chain(
        optax.masked(accelerated, {"a": True, "b": False}),
        optax.masked(accelerated, {"a": False, "b": False}),
        optax.masked(optax.set_to_zero(), {"a": False, "b": True}),
    )
    assert_same(last(optimizer), {"a": iterated(START["a"]), "b": START["b"]})


def test_injected_hyperparameters_can_be_changed_and_batched():
    @optax.inject_hyperparams
    def make(rate, damping):
        return accelerate(optax.sgd(rate), jaxaap.AAP(2, damping))

    def result(rate, damping):
        optimizer = make(9.0, 9.0)
        start = optax.tree.set(optimizer.init(START), rate=rate, damping=damping)
        return last(optimizer._replace(init=lambda _: start))

    rates, dampings = jnp.array([0.5, 0.3]), jnp.array([1.0, 0.6])
    batch = jax.jit(jax.vmap(result))(rates, dampings)
    for i in range(2):
        expected = iterated(rate=rates[i], method=jaxaap.AAP(2, dampings[i]))
        assert_same(jax.tree.map(lambda leaf, i=i: leaf[i], batch), expected)


def test_schedules_follow_their_recurrence():
    rate, damping = optax.linear_schedule(0.5, 0.25, 4), lambda step: 1 - step / 8
    inner = optax.inject_hyperparams(optax.sgd)(rate)
    path, state = train(accelerate(inner, jaxaap.Picard(damping)), START["a"])
    x = START["a"]
    for step in range(6):
        x = x - damping(step) * float(rate(step)) * CURVATURES * np.tanh(x)
        assert_allclose(path[step], x, atol=1e-6)
    assert state.inner_state.hyperparams["learning_rate"] == 0.25


def test_momentum_is_mixed_with_the_parameters():
    def heavy_ball(point):
        velocity = jax.grad(loss)(point[0]) + 0.9 * point[1]
        return point[0] - 0.5 * velocity, velocity

    start = (START["a"], np.zeros(8))
    expected = jaxaap.iterate(heavy_ball, start, method=METHOD, num_steps=2).value
    path, state = train(accelerate(optax.sgd(0.5, 0.9), METHOD), START["a"])
    assert_same((path[-1], optax.tree.get(state, "trace")), expected)


@pytest.mark.parametrize("momentum", [None, 0.5])
@pytest.mark.slow
def test_auto_ends_at_a_minimum_from_beside_a_saddle(momentum):
    wells = lambda x: ((x["a"] ** 2 - 1) ** 2).sum() / 4 + (x["b"] ** 2).sum() / 2
    optimizer = accelerate(optax.sgd(0.02, momentum), jaxaap.Auto())
    starts = np.random.default_rng(0).uniform(-0.3, 0.3, (2, 20, 2))
    descend = jax.jit(jax.vmap(lambda x: last(optimizer, x, 200, wells)))
    ends = descend(dict(zip("ab", starts, strict=True)))
    # The optimizer alone is not within 1e-5 of a minimum by then.
    assert max(abs(abs(ends["a"]) - 1).max(), abs(ends["b"]).max()) < 1e-7


def test_plain_iteration_leaves_adam_as_it_is():
    adam = optax.adamw(0.1)
    (path, state), expected = train(accelerate(adam, jaxaap.Picard())), train(adam)
    assert_same((path, state.inner_state), expected)


@pytest.mark.filterwarnings("ignore:accelerate may")
def test_the_default_speeds_adam_up_on_a_smooth_loss():
    distance = lambda optimizer: abs(last(optimizer, START["a"], 100)).max()
    assert distance(accelerate(optax.adam(0.1))) < 1e-2 * distance(optax.adam(0.1))


def test_extra_arguments_reach_the_inner_optimizer():
    optimizer = accelerate(optax.polyak_sgd(), jaxaap.Picard())
    update, _ = optimizer.update(4.0, optimizer.init(2.0), 2.0, value=4.0)
    assert update == pytest.approx(-1.0)  # -value / gradient
    optimizer = accelerate(optax.scale(-0.5), jaxaap.Picard())
    assert optimizer.update(4.0, optimizer.init(2.0), 2.0, value=4.0)[0] == -2


@pytest.mark.filterwarnings("ignore:accelerate may")
def test_a_mix_outside_the_domain_does_not_poison_the_inner_state():
    entropy = lambda x: (x * jnp.log(x / 1e-2) - x).sum()
    # With so large an eps this is plain descent, but its second moment keeps a NaN.
    inner = optax.rmsprop(1e4, eps=1e12)
    optimizer = accelerate(inner, jaxaap.AAP(m=1, safeguard=True))
    path, _ = train(optimizer, jnp.array([1.0]), 300, entropy)
    assert path.min() < 0
    assert_allclose(path[-1], 1e-2, rtol=1e-6)


def search(optimizer, loss, x, num_steps):
    """Return the points, and the loss and gradient that the state gave for each."""

    def step(carry, _):
        x, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        extras = {"value": value, "grad": grad, "value_fn": loss}
        updates, new_state = optimizer.update(grad, state, x, **extras)
        return (x + updates, new_state), (
            x,
            value,
            grad,
            optax.tree.get(state, "value"),
        )

    return jax.lax.scan(step, (x, optimizer.init(x)), length=num_steps)[1]


BACKTRACKING = optax.chain(
    optax.sgd(1.0), optax.scale_by_backtracking_linesearch(20, store_grad=True)
)


@pytest.mark.filterwarnings("ignore:accelerate may")
@pytest.mark.parametrize("inner", [BACKTRACKING, optax.lbfgs(3)], ids=["back", "zoom"])
@pytest.mark.slow
def test_a_line_search_keeps_its_value_unless_the_point_is_moved(inner):
    x, value, grad, kept = search(accelerate(inner, METHOD), loss, START["a"], 7)
    assert_same((value, grad), jax.vmap(jax.value_and_grad(loss))(x))
    assert np.isinf(kept).tolist() == [step % 3 == 0 for step in range(7)]


@pytest.mark.parametrize("method", [jaxaap.AAP(m=1, safeguard=True), jaxaap.Auto()])
def test_a_line_search_is_brought_back_from_where_the_loss_is_nan(method):
    barrier = lambda x: (x - jnp.log(x)).sum()  # Its gradient is finite at x < 0.
    optimizer = accelerate(BACKTRACKING, method)
    x, *_ = search(optimizer, barrier, jnp.array([9.0]), 60)
    assert x.min() < 0
    assert_allclose(x[-1], 1, rtol=1e-6)


@pytest.mark.parametrize(
    "inner, name",
    [
        (optax.adam(0.1), "ScaleByAdamState"),
        (optax.adan(0.1), "ScaleByAdanState"),
        (optax.lion(0.1), "ScaleByLionState"),
        (optax.lbfgs(), "ScaleByLBFGSState"),
        (optax.contrib.ademamix(0.1), "ScaleByAdemamixState"),
        (optax.contrib.prodigy(), "ProdigyState"),
        (optax.noisy_sgd(0.1, key=0), "AddNoiseState"),
        (optax.MultiSteps(optax.sgd(0.1), 2), "MultiStepsState"),
        (optax.masked(optax.inject_hyperparams(optax.rmsprop)(0.1), True), "ByRms"),
        (optax.GradientTransformation(lambda params: params, None), "arrays"),
    ],
)
def test_memory_that_is_not_understood_is_named_at_init(inner, name):
    with pytest.warns(UserWarning, match=f"may slow .*{name}"):
        jax.eval_shape(accelerate(inner, METHOD).init, START)


def test_memory_that_is_understood_draws_no_warning():
    scheduled = optax.inject_hyperparams(optax.sgd)(lambda step: 1 / (1 + step), 0.9)
    parts = {"a": optax.apply_if_finite(scheduled, 3), "b": BACKTRACKING}
    inner = optax.chain(optax.zero_nans(), optax.partition(parts, {"a": "a", "b": "b"}))
    with warnings.catch_warnings(action="error"):
        state = jax.eval_shape(accelerate(inner, METHOD).init, START)
    assert state.mixer


def test_a_pickle_of_the_first_release_finds_its_class():
    pickled = b"cjaxaap.interop._optax\nAccelerateState\n(I1\nI2\ntR."
    state = pickle.loads(pickled)
    assert type(state) is type(accelerate(optax.sgd(0.1)).init({}))
    assert (state.inner_state, state.mixer) == (1, 2)


def test_narrow_parameters_keep_their_dtypes():
    params = {"a": jnp.ones(8, jnp.bfloat16), "b": jnp.ones(8, jnp.float32), "c": None}
    optimizer = accelerate(optax.sgd(0.5), jaxaap.Picard())
    updates, _ = optimizer.update(params, optimizer.init(params), params)
    assert [u.dtype for u in jax.tree.leaves(updates)] == [jnp.bfloat16, jnp.float32]
    assert_same(optax.tree.cast(updates, float), {"a": -0.5, "b": -0.5, "c": None})


def test_map_params_reaches_the_inner_state_and_passes_over_the_mixer():
    optimizer = accelerate(optax.sgd(0.5, 0.9), METHOD)
    state = optimizer.init(START["a"])
    mapped = optax.tree.map_params(optimizer, lambda leaf: leaf + 1, state)
    assert_same(optax.tree.get(mapped, "trace"), 1.0)
    assert_same(mapped.mixer, state.mixer)


def test_the_benchmark_counts_the_steps_of_gradient_descent(monkeypatch):
    monkeypatch.setattr(optimizers, "TARGET", 0.02)
    images = np.random.default_rng(0).normal(size=(40, 2))
    data, model = (images, np.arange(40) % 2), optimizers.Model("tiny", (2, 2))
    final_loss, steps = optimizers.trainer(model, optax.sgd, None, 60, data)(1.0, 0)
    params, count = model.init(jax.random.split(jax.random.key(0))[0]), 0
    evaluate = jax.jit(jax.value_and_grad(lambda p: optimizers.loss(p, *data)))
    while optax.tree.norm((pair := evaluate(params))[1]) > optimizers.TARGET:
        params, count = optax.tree.sub(params, pair[1]), count + 1
    assert 0 < steps == count
    assert final_loss < pair[0]


def test_it_trains_a_flax_module():
    from flax import nnx

    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    accelerated = accelerate(optax.sgd(0.3), jaxaap.Auto())
    optimizer = nnx.Optimizer(model, accelerated, wrt=nnx.Param)
    inputs = np.random.default_rng(0).normal(1, 1, (20, 2)).astype(np.float32)
    error = lambda model: jnp.mean((model(inputs)[:, 0] - inputs[:, 1] - 3) ** 2) / 2

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.grad(error)(model))

    for _ in range(20):
        step(model, optimizer)
    assert_allclose([*model.kernel[:, 0], *model.bias[...]], [0, 1, 3], atol=1e-3)


def test_misuse_is_named():
    with pytest.raises(TypeError, match="optax transformation such as"):
        accelerate(optax.sgd)
    with pytest.raises(ValueError, match="needs the Jacobian"):
        accelerate(optax.sgd(0.1), jaxaap.NewtonGMRES()).init(START)
    optimizer = accelerate(optax.sgd(0.1), METHOD)
    with pytest.raises(ValueError, match="needs the parameters"):
        optimizer.update(START, optimizer.init(START))
    with pytest.raises(ValueError, match=r"made for AAP\(m=2\)"):
        accelerate(optax.sgd(0.1)).update(START, optimizer.init(START), START)
