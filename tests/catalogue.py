"""Every method and a family of problems, for the tests that cross the two."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxaap

METHODS = {
    "default": None,
    "aap": jaxaap.AAP(m=3),
    "windowed": jaxaap.AAP(m=2, window=7),
    "anderson": jaxaap.Anderson(m=3),
    "restarted": jaxaap.RestartedAnderson(m=3),
    "picard": jaxaap.Picard(),
    "newton": jaxaap.NewtonGMRES(m=3),
    "squarem": jaxaap.SQUAREM(),
    "broyden": jaxaap.Broyden(m=4),
}
# The cheapest to compile, for what the drivers do alike for every method.
PICARD = jaxaap.Picard()

ON_CPU = jax.default_backend() == "cpu"
only_on_cpu = pytest.mark.skipif(not ON_CPU, reason="a CPU's plan or layout")


def make_mesh(shape, *args, **kwargs):
    """Only CPU devices can be simulated."""
    if jax.device_count() < np.prod(shape):
        pytest.skip(f"needs {np.prod(shape)} devices")
    return jax.make_mesh(shape, *args, **kwargs)


def with_method(name, *values, id=None):
    """Each method is a compilation, so most are crossed with the drivers as `slow`."""
    marks = () if name in ("default", "auto", "picard") else pytest.mark.slow
    return pytest.param(*values, id=id or name, marks=marks)


def methods(*names, among=METHODS):
    return pytest.mark.parametrize("method", [with_method(n, among[n]) for n in names])


def method_names(*names):
    return pytest.mark.parametrize("name", [with_method(n, n) for n in names])


every_method, every_name = methods(*METHODS), method_names(*METHODS)


def member(batch, index):
    return jax.tree.map(lambda leaf: leaf[index], jax.device_get(batch))


def scanned(method, g, x, num_evals):
    """Run a mixer under `scan`; return the next point and the state."""

    def turn(carry, _):
        x, state = carry
        return jaxaap.mixer_update(method, x, g(x), state), None

    return jax.lax.scan(turn, (x, jaxaap.mixer_init(method, x)), length=num_evals)[0]


N = 30


def random_problem(seed):
    """Return a start and the arguments of a slow contraction with a full spectrum."""
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(N, N)))[0]
    skew = rng.normal(size=(N, N)) / (20 * np.sqrt(N))
    a = basis * np.linspace(-0.6, 0.9, N) @ basis.T + skew
    return rng.normal(size=N), (a, rng.normal(size=N))


def slow_contraction(x, a, b, xp=jnp):
    return a @ x + b + xp.sin(x) / 20


GOALS = {"time": jaxaap.Auto(), "evaluations": jaxaap.Auto(goal="evaluations")}
both_goals = pytest.mark.parametrize(
    "method",
    [GOALS["time"], pytest.param(GOALS["evaluations"], marks=pytest.mark.slow)],
    ids=GOALS,
)


def plain_limit(g, x, num_steps):
    """Plain iteration in NumPy, apart from the library."""
    for _ in range(num_steps):
        x = g(x)
    return x
