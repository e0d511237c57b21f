"""`find_root` as a solver for `optimistix.root_find`, and so for diffrax."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxaap import Method, Status, find_root
from jaxaap._jax.rewrites import with_exact_products
from jaxaap._linalg import vectors
from jaxaap._linalg.equilibrated import FEW
from jaxaap._linalg.lu import factor
from jaxaap._linalg.rounding import SUM_ROUNDING
from jaxaap._linalg.space import Space
from jaxaap.interop.optimistix._adapter import Adapter, optx

# Each further step asks for this fraction of the last one's tolerance.
_TIGHTER = 1e-3
_CONVERGED = Status.CONVERGED.value

# Chord steps end if a correction is above this fraction of the last, or after so many.
_CONTRACTION, _STEPS = 0.5, 20


class _State(NamedTuple):
    is_first: Array
    tightening: Array
    is_root: Array
    """Whether y is a root, which later steps only refine."""
    is_close: Array
    """Whether its residual is within the tolerance too."""
    has_moved: Array
    is_final: Array
    """Whether y and the status are the result."""
    has_ended: Array
    status: Array
    inverse: Array | None
    """That of the Jacobian at the start, for chord steps."""


class _Search(NamedTuple):
    """The outcome of one step's search."""

    y: Any
    status: Array
    is_root: Array
    """False also if it has passed only because its residual is below `atol`."""
    has_moved: Array


class RootFinder(Adapter, optx.AbstractRootFinder):
    """`jaxaap.find_root` as an Optimistix solver.

    On up to 128 real unknowns it first reuses one Jacobian, as `optimistix.Chord` does.
    Where that does not converge quickly, a step is a whole `find_root`. Further steps
    tighten it, as far as rounding allows, until y has moved and
    norm(fn(y) / (atol + rtol * abs(y))) < 1. A residual that is small only for the
    units of fn is no success. fn returns the structure and shapes of y. The options
    `lower` and `upper` bound y, as for `optimistix.Newton`.

    Attributes:
        rtol: The relative tolerance.
        atol: The absolute tolerance, in the units of y.
        norm: A function from a pytree to a scalar, such as `optimistix.two_norm`.
        method: As in `find_root`.
        max_evals: The most evaluations and Jacobian actions in one step.

    Examples:
        >>> import optimistix
        >>> from jaxaap.interop.optimistix import RootFinder
        >>> solver = RootFinder(rtol=1e-6, atol=1e-6)
        >>> solution = optimistix.root_find(lambda y, _: jnp.cos(y) - y, solver, 1.0)
        >>> round(float(solution.value), 4)
        0.7391
    """

    rtol: float
    atol: float
    norm: Callable[[Any], Array] = optx.max_norm
    method: Method | None = None
    max_evals: int = 2000

    def _init(self, fn: Callable, y: Any, options: dict) -> _State:
        if "init_state" in options:  # diffrax shares one among the stages of a step.
            return options["init_state"]
        inverse = None
        if self.method is None:
            inverse = _inverse_jacobian(lambda y: fn(y)[0], _clip(options, y))
        no, status = jnp.array(False), jnp.int32(_CONVERGED)
        return _State(~no, jnp.float32(1), no, no, no, no, no, status, inverse)

    def _step(self, fn: Callable, y: Any, options: dict, state: _State) -> tuple:
        f = with_exact_products(lambda y: fn(y)[0])
        least = SUM_ROUNDING * max(float(jnp.finfo(u).eps) for u in jax.tree.leaves(y))
        first = jnp.maximum(jnp.where(self.rtol > 0, self.rtol, self.atol), least)
        rtol = jnp.maximum(first * state.tightening.astype(first.dtype), least)
        # Below this size, atol takes over from rtol.
        scale = jnp.where(self.atol > 0, self.atol / first, 1)
        end = lax.stop_gradient(self._search(f, y, options, state, rtol, scale))

        # A search that fails only to refine a root is no failure.
        is_at_noise = state.is_root & (end.status == Status.STALLED.value)
        status = jnp.where(state.is_close | is_at_noise, _CONVERGED, end.status)
        status = jnp.where(state.is_final, state.status, status)
        new_y, (residual, aux) = _with_derivatives(fn, end.y, status == _CONVERGED)

        is_small = self._over_tolerance(residual, end.y) < 1
        reaches = lambda: self._is_reachable(
            lambda y: f(_clip(options, y)), end.y, residual
        )
        is_root = lax.cond(is_small & ~end.is_root, reaches, lambda: end.is_root)
        is_close, has_moved = is_root & is_small, state.has_moved | end.has_moved
        is_final = (is_close & has_moved) | (is_root & (rtol <= least)) | state.is_close
        is_final |= (end.status != _CONVERGED) | state.is_final
        has_ended = is_final
        if _may_hold_residual(aux, residual):
            aux, has_ended = fn(y)[1], state.is_final
        tightening = jnp.where(is_root, state.tightening * _TIGHTER, state.tightening)
        state = state._replace(
            is_first=jnp.array(False),
            tightening=tightening,
            is_root=is_root,
            is_close=is_close,
            has_moved=has_moved,
            is_final=is_final,
            has_ended=has_ended,
            status=jnp.where(is_close, _CONVERGED, status),
        )
        return new_y, state, aux

    def _search(
        self,
        f: Callable,
        y: Any,
        options: dict[str, Any],
        state: _State,
        rtol: Array,
        scale: Array,
    ) -> _Search:
        """Make the chord steps, and call `find_root` unless they arrive."""
        clip, has_arrived = partial(_clip, options), jnp.array(False)
        if state.inverse is not None:
            y, has_arrived = self._chord_steps(
                f, clip, y, state.inverse, state.is_first
            )

        def search() -> _Search:
            # A y that is mere noise, as a stage is at a steady state, meets no rtol.
            atol = jnp.where(state.is_first, self.atol, 0)
            end = find_root(
                f,
                y,
                method=self.method,
                rtol=rtol,
                atol=atol,
                max_evals=self.max_evals,
                project=clip if "lower" in options or "upper" in options else None,
                scale=scale,
            )
            is_root = end.success & ~(state.is_first & (end.residual_norm <= atol))
            found = _Search(end.value, end.status, is_root, end.num_steps > 0)
            return lax.stop_gradient(found)

        skipped = _Search(y, jnp.int32(_CONVERGED), has_arrived, has_arrived)
        return lax.cond(has_arrived | state.is_final, lambda: skipped, search)

    def _chord_steps(
        self, f: Callable, clip: Callable, y: Any, inverse: Array, is_due: Array
    ) -> tuple[Any, Array]:
        """Return the root and True if one Jacobian gets there, and else y and False."""
        space, size_of = Space.of(y, "y"), self._over_tolerance

        def step(carry: tuple) -> tuple:
            y, last, count, *_ = carry
            residual = lax.stop_gradient(f(y))
            change = space.from_flat((inverse * space.to_flat(residual)[None]).sum(1))
            new = clip(optax.tree.sub(y, change))
            size = size_of(change, new).astype(last.dtype)
            has_arrived = (size < 1) & (size_of(residual, y) < 1)
            goes_on = ~has_arrived & (size < _CONTRACTION * last) & (count < _STEPS)
            return lax.stop_gradient((new, size, count + 1, has_arrived, goes_on))

        start, infinity = clip(lax.stop_gradient(y)), jnp.array(jnp.inf, inverse.dtype)
        first = start, infinity, jnp.int32(1), jnp.array(False), is_due
        end, _, _, has_arrived, _ = lax.while_loop(lambda carry: carry[-1], step, first)
        return optax.tree.where(has_arrived, end, start), has_arrived

    def _is_reachable(self, f: Callable, y: Any, residual: Any) -> Array:
        """Whether a step within the tolerance moves each equation by its residual.

        If not, the residual is small only for its units, or on an asymptote.
        """

        def reaches(frequency: Array) -> Any:
            def nudged(u: Array) -> Array:
                places = 1 + jnp.arange(u.size, dtype=np.float32).reshape(u.shape)
                wave = jnp.sin(frequency * places).astype(u.dtype)
                return u + wave * (self.atol + self.rtol * abs(u)).astype(u.dtype)

            moved = f(jax.tree.map(nudged, y))
            return jax.tree.map(lambda a, b: abs(a) <= abs(b - a), residual, moved)

        rows = jax.tree.leaves(lax.map(reaches, np.array([1, -1, 2.4], "float32")))
        return jnp.stack([row.any(0).all() for row in rows]).all()


def _with_derivatives(fn: Callable, y: Any, is_root: Array) -> tuple:
    """Return y with the derivatives of a root, and (residual, aux) there."""

    def f(y: Any) -> tuple[Any, Any]:
        residual, aux = fn(y)
        return residual, (residual, aux)

    atol = jnp.where(is_root, jnp.inf, 0)
    solution = find_root(f, y, atol=atol, max_evals=1, has_aux=True)
    residual, aux = solution.aux
    return solution.value, (lax.stop_gradient(residual), aux)


def _may_hold_residual(aux: Any, residual: Any) -> bool:
    """`BestSoFarRootFinder` makes aux the pair of the residual and the user's aux.

    It takes both to be those of the y that a step was given, and returns the best such
    y. So they must be, and the root must be given to one more step.
    """
    layout = lambda u: (jax.tree.structure(u), list(map(jnp.shape, jax.tree.leaves(u))))
    is_pair = isinstance(aux, tuple) and len(aux) == 2
    return is_pair and layout(aux[0]) == layout(residual)


def _clip(options: dict[str, Any], y: Any) -> Any:
    for name, limit in [("lower", jnp.maximum), ("upper", jnp.minimum)]:
        if options.get(name) is not None:
            bounds = jax.tree.broadcast(options[name], y)
            bounds = jax.tree.map(lambda b, u: jnp.asarray(b, u.dtype), bounds, y)
            y = jax.tree.map(limit, y, bounds)
    return y


def _inverse_jacobian(f: Callable[[Any], Any], y: Any) -> Array | None:
    """Return None if the system is large, complex, or without a forward derivative."""
    leaves = jax.tree.leaves(y)
    size, dtypes = vectors.count(leaves), {u.dtype.name for u in leaves}
    if not (dtypes in ({"float32"}, {"float64"}) and 0 < size <= FEW):
        return None
    space = Space.of(y, "y")
    jacobian = jax.jacfwd(lambda u: space.to_flat(f(space.from_flat(u))))
    try:
        flat = space.to_flat(lax.stop_gradient(y))
        matrix = lax.stop_gradient(with_exact_products(jacobian, overrides=True)(flat))
    except Exception:  # Each primitive has its own way of refusing.
        return None
    if matrix.shape != (size, size):
        return None
    largest = abs(matrix).max(1, keepdims=True)
    system = jnp.concatenate([matrix, jnp.eye(len(matrix), dtype=matrix.dtype)], 1)
    return factor(system / jnp.where(largest > 0, largest, 1))[0]
