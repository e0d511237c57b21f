"""An eager call sees the model as it is, compiles once and keeps nothing alive."""

import dataclasses
import enum
import gc
import math
import types
import weakref
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxaap
from jaxaap._jax import cache

PICARD = jaxaap.Picard()
OFFSET = 1.0
settings = types.ModuleType("settings")


def solved(g, *args, **options):
    return jaxaap.solve(g, 0.0, args, PICARD, **options).value


ENTRIES = {
    "solve": solved,
    "iterate": lambda g, *a: jaxaap.iterate(g, 0.0, a, PICARD, num_steps=60).value,
    "aap_step": lambda g, *a: jaxaap.aap_step(g, 0.0, 1, a)[0],
}


@dataclasses.dataclass(eq=False)
class Model:
    offset: object = 1.0

    def g(self, x):
        return x / 2 + self.offset

    __call__ = g


class Slotted:
    __slots__ = ("offset",)


def setter(owner, name="offset"):
    return partial(setattr, owner, name)


# Each returns g, its args, and a function that sets b in g(x) = x / 2 + b.
def method():
    model = Model()
    return model.g, (), setter(model)


def callable_object():
    model = Model()
    return model, (), lambda b: setter(model)(jnp.asarray(b))


def dataclass_in_args():
    model = Model()
    return lambda x, model: model.g(x), (model,), setter(model)


def slots():
    model = Slotted()
    return lambda x: x / 2 + model.offset, (), setter(model)


def class_attribute():
    class Local:
        g = Model.g

    return Local().g, (), setter(Local)


def global_of_a_helper():
    helper = lambda: OFFSET
    return lambda x: x / 2 + helper(), (), partial(globals().__setitem__, "OFFSET")


def module_attribute():
    return lambda x: x / 2 + settings.offset, (), setter(settings)


def module_passed_on():
    return lambda x: Model.g(settings, x), (), setter(settings)


def cell():
    offset = None

    def rebind(value):
        nonlocal offset
        offset = value

    return lambda x: x / 2 + offset, (), rebind


def nested_container():
    table = {"rows": [0.0]}
    return lambda x: x / 2 + table["rows"][0], (), partial(table["rows"].__setitem__, 0)


def numpy_array(size=3):
    array = np.zeros(size)
    return lambda x: x / 2 + array.max(), (), partial(array.__setitem__, -1)


def large_numpy_array():
    return numpy_array(200_000)


def state_in_c():
    buffer = bytearray(1)
    return lambda x: x / 2 + buffer[0], (), lambda b: buffer.__setitem__(0, int(b))


def transformed():
    model = Model()
    g = jax.vmap(model.g)
    return lambda x: g(x[None])[0], (), setter(model)


def static_field():
    model = Model()
    node = jax.tree_util.register_static(type("Node", (), {"model": model}))()
    return lambda x, node: node.model.g(x), (node,), setter(model)


def reference():
    ref = jax.new_ref(jnp.zeros(()))
    return lambda x: x / 2 + ref[...], (), partial(ref.__setitem__, ...)


def nnx_module():
    nnx = pytest.importorskip("flax.nnx")
    layer = nnx.Linear(1, 1, param_dtype=float, rngs=nnx.Rngs(0))
    return lambda x: x / 2 + layer.bias[0], (), partial(layer.bias.__setitem__, 0)


def callback():
    model = Model()
    read = lambda offset: lambda: np.float64(offset)
    g = lambda x: x / 2 + jax.pure_callback(read(model.offset), jax.typeof(x))
    return g, (), setter(model)


def enum_attribute():
    air = enum.Enum("Gas", "AIR").AIR
    return lambda x: x / 2 + air.offset, (), setter(air)


def left_out_of_a_pytree():
    @jax.tree_util.register_pytree_node_class
    class Node(Model):
        tree_flatten = lambda self: ((), None)
        tree_unflatten = classmethod(lambda cls, *_: cls())

    model = Node()
    return model.g, (), setter(model)


def lifted_by_linen():
    nn, model = pytest.importorskip("flax.linen"), Model()

    class Cell(nn.Module):
        def __call__(self, x):
            return model.g(x)

    return partial(nn.remat(Cell)().apply, {}), (), setter(model)


CHANGES = [
    *(method, callable_object, dataclass_in_args, slots, class_attribute, cell),
    *(global_of_a_helper, module_attribute, module_passed_on, nested_container),
    *(numpy_array, large_numpy_array, state_in_c, transformed, static_field),
    *(reference, nnx_module, callback),
    *(enum_attribute, left_out_of_a_pytree, lifted_by_linen),
]


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("make", CHANGES)
def test_a_changed_model_gives_the_new_answer(make, entry):
    g, args, change = make()
    for offset in (1.0, 1.0, 3.0):
        change(offset)
        assert_allclose(ENTRIES[entry](g, *args), 2 * offset)


def test_a_changed_model_gives_the_new_gradient():
    model = Model()

    def loss(offset):
        model.offset = offset**2
        return solved(model.g)

    assert_allclose([loss(1.0), jax.grad(loss)(1.0), jax.grad(loss)(3.0)], [2, 4, 12])


def test_project_record_and_schedules_are_as_they_are_now():
    model = Model()
    read = lambda _: model.offset
    clip = lambda x: jnp.minimum(x, model.offset)
    damped = jaxaap.Picard(damping=read)
    adjoint = jaxaap.Implicit(damped, max_evals=2, strict=False)
    for d in (0.5, 0.25):
        model.offset = d
        trace = jaxaap.iterate(jnp.cos, 0.0, (), damped, num_steps=1, record=read)
        assert_allclose([trace.value, trace.records[0]], d)
        trace = jaxaap.iterate(jnp.cos, 0.0, (), PICARD, num_steps=1, project=clip)
        assert_allclose(trace.value, d)
        # One damped step on u = u / 2 + 1, from u = 1.
        slope = jax.grad(lambda b: solved(lambda x: x / 2 + b, adjoint=adjoint))(1.0)
        assert_allclose(slope, 1 + d / 2)


def test_bound_numbers_stay_python_numbers():
    eqx = pytest.importorskip("equinox")

    class Module(eqx.Module):
        dt: float

        def g(self, x):
            return x / 2 + math.sqrt(self.dt)

    assert_allclose(solved(Module(4.0).g), 4)
    assert_allclose(solved(partial(lambda x, dt: x / 2 + math.sqrt(dt), dt=4.0)), 4)
    masked = lambda x, mask: x / 2 + jnp.arange(3.0)[mask].sum()
    assert_allclose(solved(partial(masked, mask=np.array([True, False, True]))), 4)


def test_a_bound_numpy_table_takes_a_traced_index():
    g = lambda x, table: x / 2 + table[jnp.int32(x > 0)]
    assert_allclose(solved(partial(g, table=np.array([1.0, 3.0]))), 6)
    with pytest.raises(IndexError):
        solved(partial(lambda x, table: table[0, 0], table=np.ones(2)))


def test_callbacks_from_one_factory_keep_their_own_state():
    def make(shift):
        def move(new):
            nonlocal shift
            shift = new

        host = lambda x: np.float64(x / 2 + shift)
        return lambda x: jax.pure_callback(host, jax.typeof(x), x), move

    (first, move), (second, _) = make(1.0), make(1.0)
    step = lambda g: jaxaap.picard_sweep(g, 0.0, 1).iterates[1]
    assert step(first) == step(second) == 1
    move(2.0)
    assert (step(first), step(second)) == (2, 1)


def with_jvp(model):
    identity = jax.custom_jvp(lambda b: b)
    identity.defjvps(lambda tangent, *_: model.offset * tangent)
    return identity


def with_vjp(model):
    identity = jax.custom_vjp(lambda b: b)
    identity.defvjp(lambda b: (b, None), lambda _, u: (model.offset * u,))
    return identity


def with_symbolic_zeros(model):
    identity = jax.custom_jvp(lambda b: b)
    identity.defjvp(lambda b, db: (b[0], model.offset * db[0]), symbolic_zeros=True)
    return identity


def around_relu(model, relu=jax.nn.relu):
    relu = jax.custom_jvp(relu)
    relu.defjvps(lambda tangent, *_: model.offset * tangent)
    return relu


def around_jitted_relu(model):
    return around_relu(model, jax.jit(jax.nn.relu))


def in_a_scan(model):
    identity = with_jvp(model)
    return lambda b: jax.lax.scan(lambda b, _: (identity(b), None), b, length=1)[0]


RULES = [with_jvp, with_vjp, around_relu, around_jitted_relu, in_a_scan]


def swept(g, b):
    return jaxaap.picard_sweep(g, 0.0, 1, (b,)).iterates[1]


@pytest.mark.parametrize("offsets", [(1.0, 3.0), (jnp.ones(1), jnp.full(1, 3.0))])
@pytest.mark.parametrize("make", [*RULES, with_symbolic_zeros])
@pytest.mark.slow
@pytest.mark.versioned
def test_a_changed_derivative_rule_gives_the_new_gradient(make, offsets):
    model = Model()
    identity = make(model)
    g = lambda x, b: x / 2 + identity(b).sum()
    for model.offset in offsets:
        assert_allclose(jax.grad(partial(swept, g))(jnp.ones(1)), model.offset)
        assert_allclose(jax.jit(jax.grad(partial(swept, g)))(jnp.ones(1)), model.offset)


@pytest.mark.slow
@pytest.mark.versioned
def test_a_rule_serves_derivatives_of_every_order():
    @jax.custom_jvp
    def power(b):
        return jax.lax.stop_gradient(2.0**b)

    power.defjvps(lambda tangent, value, b: tangent * power(b) * math.log(2))
    function = partial(swept, lambda x, b: x + power(b))
    for order, derive in enumerate([jax.grad, jax.jacfwd, jax.grad, jax.grad], 1):
        function = derive(function)
        assert_allclose(function(1.0), 2 * math.log(2) ** order)


def test_a_backward_rule_serves_a_second_derivative():
    @jax.custom_vjp
    def exp(b):
        return jax.lax.stop_gradient(jnp.exp(b))

    exp.defvjp(lambda b: (exp(b), b), lambda b, u: (exp(b) * u,))
    function = partial(swept, lambda x, b: x + exp(b))
    assert_allclose(jax.grad(jax.grad(function))(1.0), math.e)


def test_a_rule_that_is_never_needed_may_fail():
    broken = jax.custom_jvp(lambda b: b)
    broken.defjvp(lambda *_: 1 / 0)
    assert jax.grad(partial(swept, lambda x, b: b * broken(2.0)))(1.0) == 2
    with pytest.raises(ZeroDivisionError):
        jax.grad(partial(swept, lambda x, b: broken(b)))(1.0)


def test_a_method_that_needs_the_jacobian_uses_the_rule():
    half = jax.custom_jvp(lambda x: jax.lax.stop_gradient(x / 2))
    half.defjvps(lambda tangent, *_: tangent / 2)
    g, newton = lambda x: half(x) + 1, jaxaap.NewtonGMRES(1)
    assert_allclose(jaxaap.iterate(g, 0.0, (), newton, num_steps=1).value, 2)


@pytest.fixture
def compilations():
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


MAPS = {
    "float": lambda b: lambda x: x / 2 + float(b),
    "array": lambda b: lambda x: x / 2 + b,
    "method": lambda b: Model(b).g,
    "object": Model,
    "jitted": lambda b: jax.jit(lambda x: x / 2 + b),
    "relu": lambda b: lambda x: jax.nn.relu(x / 2 + b) + 0 * jax.nn.softplus(x),
}


@pytest.mark.parametrize("name", MAPS)
def test_a_new_function_with_the_same_program_does_not_compile(name, compilations):
    first, second = jnp.asarray(1.0), jnp.asarray(2.0)
    solved(MAPS[name](first))
    gc.collect()
    compilations.clear()
    assert_allclose(solved(MAPS[name](second)), 4)
    assert not compilations


@pytest.mark.parametrize("make", [*RULES[:-1], lambda _: jax.nn.relu])
@pytest.mark.slow
@pytest.mark.versioned
def test_an_eager_gradient_does_not_compile_again(make, compilations):
    for offset in (1.0, 3.0):
        compilations.clear()
        identity = make(Model(offset))
        slope = jax.grad(lambda b, f=identity: solved(lambda x: x / 2 + f(b)))(offset)
        assert_allclose(slope, 2 if identity is jax.nn.relu else 2 * offset)
    assert not compilations


def test_a_nested_solve_does_not_compile_again(compilations):
    for b in (1.0, 2.0):
        compilations.clear()
        inner = lambda x, b=b: solved(lambda y: jax.nn.relu(y / 2 + b))
        assert_allclose(jaxaap.picard_sweep(inner, 0.0, 1).iterates[1], 2 * b)
    assert not compilations


def test_the_same_callback_does_not_compile_again(compilations):
    calls = []
    host = lambda x: calls.append(x) or x
    g = lambda x: jax.pure_callback(host, jax.typeof(x), x) / 2 + 1
    for count in (2, 4):
        compilations.clear()
        jax.block_until_ready(jaxaap.picard_sweep(g, 0.0, 1))
        assert len(calls) == count
    assert not compilations


def test_a_new_setting_of_jax_is_seen():
    g = lambda x: x + jnp.ones(2)
    jaxaap.picard_sweep(g, jnp.ones((2, 2)), 1)
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank"):
        jaxaap.picard_sweep(g, jnp.ones((2, 2)), 1)


def scanned(b):
    step = jax.jit(lambda x, _: (x / 2 + b, None))
    return lambda x: jax.lax.scan(step, x, length=1)[0]


def with_rule(b):
    identity = with_jvp(Model(b))
    return lambda x: identity(x) / 2 + b


def with_callback(b):
    host = lambda: b
    return lambda x: x / 2 + jax.pure_callback(host, jax.typeof(x))


class Ruled(Model):
    """Its rule refers to the owner of g."""

    def g(self, x, b):
        return x / 2 + with_jvp(self)(b)


HOLDERS = {
    **{name: lambda b, make=make: solved(make(b)) for name, make in MAPS.items()},
    "args": lambda b: solved(lambda x, model: model.g(x), Model(b)),
    "scanned": lambda b: solved(scanned(b)),
    "rule": lambda b: solved(with_rule(b)),
    "gradient": lambda b: jax.grad(partial(solved, Ruled(b).g))(1.0),
    "callback": lambda b: solved(with_callback(b)).block_until_ready(),
    "schedule": lambda b: (
        jaxaap.solve(Model(), 0.0, (), jaxaap.Picard(lambda _: b)).value
    ),
}


@pytest.mark.parametrize("name", HOLDERS)
@pytest.mark.slow
@pytest.mark.versioned
def test_an_array_is_freed_with_its_owner(name):
    array = jnp.ones(())
    assert_allclose(HOLDERS[name](array), 2)
    watcher = weakref.ref(array)
    del array
    gc.collect()
    gc.collect()
    assert watcher() is None


def test_a_replaced_array_is_freed_while_its_owner_lives():
    model = Model(jnp.ones(()))
    solved(model.g)
    watcher, model.offset = weakref.ref(model.offset), None
    assert watcher() is None


@pytest.mark.parametrize("name", ["method", "object", "jitted", "relu", "schedule"])
@pytest.mark.slow
@pytest.mark.versioned
def test_no_tracer_leaks(name):
    with jax.checking_leaks():
        assert jax.eval_shape(jax.grad(HOLDERS[name]), 1.0).shape == ()


def test_the_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(cache, "_drivers", {})
    monkeypatch.setattr(cache, "_CAPACITY", 2)
    for m in (1, 2, 3):
        jaxaap.picard_sweep(jnp.cos, 0.0, m)
    assert len(cache._drivers) == 2


@pytest.mark.slow
def test_a_map_that_reads_a_reference_has_derivatives():
    ref = jax.new_ref(jnp.asarray(0.5))
    slope = jax.grad(lambda b: solved(lambda x: ref[...] * x + b))
    assert_allclose(slope(1.0), 2)
    ref[...] = 0.75
    assert_allclose(jax.jit(slope)(1.0), 4)


@pytest.mark.slow
@pytest.mark.versioned
def test_without_jit_the_map_sees_numbers():
    g = lambda x: 1.0 if float(x) < 5 else x
    method = jaxaap.AAP(1)
    with jax.disable_jit():
        assert jaxaap.solve(g, 0.0, (), method).value == 1
        assert jaxaap.solve(g, 0.0).value == 1
        assert jaxaap.iterate(g, 0.0, (), method, num_steps=1).value == 1
        assert jaxaap.aap_step(g, 0.0, 1)[0] == 1
        trace = jaxaap.iterate(jnp.cos, 3.0, (), method, num_steps=0)
        assert (trace.value, trace.gain.shape) == (3, (0,))
        for adjoint, slope in [(jaxaap.Phantom(), 1), (jaxaap.Implicit(method), 2)]:
            solve = partial(jaxaap.solve, x0=0.0, method=method, adjoint=adjoint)
            value = lambda b, solve=solve: solve(lambda x: x / 2 + b).value
            assert_allclose(jax.grad(value)(1.0), slope)


def test_a_rule_beside_a_large_numpy_array_compiles_no_more(compilations):
    data, identity = np.ones(200_000), with_jvp(Model())
    g = lambda x: identity(x) / 2 + data[0]
    for _ in range(3):
        compilations.clear()
        jaxaap.picard_sweep(g, 0.0, 1)
    assert not compilations
    data[0] = 5
    assert jaxaap.picard_sweep(g, 0.0, 1).iterates[1] == 5


def test_an_nnx_module_in_args_is_as_it_is_now():
    nnx = pytest.importorskip("flax.nnx")
    layer = nnx.Linear(1, 1, param_dtype=float, rngs=nnx.Rngs(0))
    g = lambda x, layer: x / 2 + layer.bias[0]
    solved(g, layer)
    layer.bias[0] = 3.0
    assert_allclose(solved(g, layer), 6)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_linen_layer_must_be_called_before_the_solve(transform):
    nn = pytest.importorskip("flax.linen")

    class Layer(nn.Module):
        is_primed: bool

        @nn.compact
        def __call__(self, x):
            dense = nn.Dense(1, param_dtype=float, bias_init=nn.initializers.ones)
            g = lambda z: z / 2 + dense(0 * z)
            if self.is_primed and self.is_initializing():
                g(x)
            return jaxaap.aap_step(g, x, 1)[0]

    key, x = jax.random.key(0), jnp.zeros(1)
    with pytest.raises(ValueError, match="Call it once before"):
        transform(Layer(False).init)(key, x)
    variables = transform(Layer(True).init)(key, x)
    assert_allclose(Layer(True).apply(variables, x), 2)
    # An `init` that lies wholly inside g leaks nothing.
    g = lambda z: nn.Dense(1).init_with_output(key, z)[0]
    assert not jaxaap.picard_sweep(g, x, 1).iterates.any()


def test_throw_follows_the_rules_of_jax_as_the_manual_says():
    fail = lambda b: solved(lambda x: x + b, throw=True, max_evals=3)
    assert jax.jit(lambda b: (fail(b), b)[1])(1.0) == 1
    guarded = jax.vmap(lambda b: jax.lax.cond(b > 5, fail, lambda b: b, b))
    with pytest.raises(Exception, match="MAX_EVALS"):
        jax.jit(guarded)(jnp.ones(2)).block_until_ready()
