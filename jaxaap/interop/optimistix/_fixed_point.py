"""Our methods as solvers for `optimistix.fixed_point`."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxaap import Method, NewtonGMRES, Status, iterate, mixer_init, mixer_update
from jaxaap._jax.rewrites import needs_exact_products, with_exact_products
from jaxaap._linalg.rounding import LAST_DIGIT
from jaxaap.interop.optimistix._adapter import Adapter, optx

# A warm start may lie within the tolerance, and a time step from it would never move.
# So each leaf's residual must first fall to this fraction, in the first steps.
_REDUCTION, _FIRST_STEPS = 0.01, 10


class _State(NamedTuple):
    mixer: dict | None
    converged: Array
    halved_norm: Array
    """The largest entry of the residual when it last halved."""
    trusted_size: Array
    """The largest entry of y then. Later growth may not loosen the relative test."""
    has_failed: Array
    num_steps: Array
    peaks: Array
    """The largest entry that each leaf's residual has had."""

    @property
    def has_ended(self) -> Array:
        return self.converged | self.has_failed

    @property
    def status(self) -> Array:
        return jnp.where(self.has_failed, Status.NON_FINITE, Status.CONVERGED)


class FixedPointSolver(Adapter, optx.AbstractFixedPointSolver):
    """One of our methods as an Optimistix solver.

    A step is one evaluation of the map, or one whole step of `NewtonGMRES`. The solve
    ends at a y with norm((fn(y) - y) / (atol + rtol * abs(y))) < 1. In the first
    ten steps each leaf's residual must also have fallen a hundredfold, or to rounding,
    so that a warm start moves.

    Attributes:
        rtol: The relative tolerance.
        atol: The absolute tolerance.
        norm: A function from a pytree to a scalar, such as `optimistix.two_norm`.
        method: Any method. The default is `Auto()`, which prefers a stable fixed point.

    Examples:
        >>> import optimistix
        >>> from jaxaap.interop.optimistix import FixedPointSolver
        >>> solver = FixedPointSolver(rtol=1e-6, atol=1e-6)
        >>> solution = optimistix.fixed_point(lambda y, _: jnp.cos(y), solver, 1.0)
        >>> round(float(solution.value), 4)
        0.7391
    """

    rtol: float
    atol: float
    norm: Callable[[Any], Array] = optx.max_norm
    method: Method | None = None

    def _init(self, fn: Callable, y: Any, options: dict) -> _State:
        _refuse_root_find()
        is_newton = isinstance(self.method, NewtonGMRES)
        mixer = None if is_newton else mixer_init(self.method, y)
        size, no = _largest(y), jnp.array(False)
        halved_norm, peaks = jnp.full_like(size, jnp.inf), jnp.zeros_like(_peaks(y))
        return _State(mixer, no, halved_norm, size, no, jnp.int32(0), peaks)

    def _step(self, fn: Callable, y: Any, options: dict, state: _State) -> tuple:
        is_exact = needs_exact_products(self.rtol)
        image, aux = (with_exact_products(fn) if is_exact else fn)(y)
        if state.mixer is None:
            g = lambda y: fn(y)[0]
            y_next, mixer = iterate(g, y, method=self.method, num_steps=1).value, None
        else:
            y_next, mixer = mixer_update(self.method, y, image, state.mixer)
        state = self._tested(*jax.lax.stop_gradient((y, image)), state)
        # The answer is the point that passed the test, and that aux belongs to.
        y_next = optax.tree.where(state.converged, y, y_next)
        return y_next, state._replace(mixer=mixer), aux

    def _tested(self, y: Any, image: Any, state: _State) -> _State:
        residual, size = optax.tree.sub(image, y), _largest(y)
        is_small = self._over_tolerance(residual, y) < 1
        level = jnp.maximum(_largest(residual), jnp.finfo(size.dtype).eps * size)
        has_halved = level <= state.halved_norm / 2
        halved_norm = jnp.where(has_halved, level, state.halved_norm)
        trusted_size = jnp.where(has_halved, size, state.trusted_size)
        converged = is_small & jnp.isfinite(level) & (size <= 2 * trusted_size)
        has_failed = ~jnp.isfinite(halved_norm)  # The start itself has no finite image.

        now = _peaks(residual)
        peaks = jnp.fmax(state.peaks, now)
        rounding = _peaks(
            [LAST_DIGIT * jnp.finfo(u.dtype).eps * u for u in jax.tree.leaves(y)]
        )
        has_fallen = (now <= jnp.maximum(_REDUCTION * peaks, rounding)).all()
        converged &= has_fallen | (state.num_steps >= _FIRST_STEPS)
        return _State(
            state.mixer,
            converged,
            halved_norm,
            trusted_size,
            has_failed,
            state.num_steps + 1,
            peaks,
        )


def _refuse_root_find() -> None:
    """Optimistix calls a solver alike for either problem, so only the stack tells."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        is_optimistix = frame.f_globals.get("__package__") == "optimistix"
        is_root_find = is_optimistix and frame.f_code.co_name == "root_find"
        solver = frame.f_locals.get("solver") if is_root_find else None
        while isinstance(solver, optx.BestSoFarRootFinder):
            solver = solver.solver
        if isinstance(solver, optx.AbstractFixedPointSolver):
            raise TypeError(
                "FixedPointSolver solves fn(y) = y, but optimistix.root_find, which "
                "diffrax calls too, asks for fn(y) = 0. Use RootFinder from "
                "jaxaap.interop.optimistix."
            )


def _peaks(tree: Any) -> Array:
    with jax.numpy_dtype_promotion("standard"):
        return jnp.stack([jnp.abs(u).max(initial=0) for u in jax.tree.leaves(tree)])


def _largest(tree: Any) -> Array:
    return _peaks(tree).max()
