"""What `Auto` remembers of a solve, and what it learns from an evaluation."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxaap._blocks.safeguard import GROWTH

# The move that leads to a point. A probe is a plain step after one that expanded, and
# a return goes back to the refuge, where it is a new start.
RETURN, START, PLAIN, PROBE, MIX, FORWARD = map(np.int32, range(6))


class Course(NamedTuple):
    """All that the rules remember."""

    move: Array
    step_length: Array
    """How far that move went."""
    travel: Array
    """A bound on how far x has come."""
    num_pairs: Array
    """The pairs since the last extrapolation."""
    num_rejected: Array
    """The points in a row that have been rejected."""
    prefers_stable: Array
    is_relaxed: Array
    relaxation: Array
    """The w of a plain step, x + w f."""
    allowance: Array
    """The factor by which an extrapolation may raise the residual."""
    record: Array
    """The residual norm that a new record is measured against."""
    bound: Array
    """The most plain steps that a forward step may stand for."""
    predicted: Array
    """The residual norm that the last mix was to leave."""
    miss: Array
    """How far it was off, over the residual before it."""
    change: Array
    """The newest change of the residual, over the residual."""
    overlap: Array
    """The cosine between the two, if one plain step made the change, or else zero."""
    first_norm: Array
    refuge_norm: Array
    refuge_size: Array
    drift: Array
    """The most that the norm of x has differed from the refuge's."""
    num_idle: Array
    """The steps since there was a new refuge or more drift."""
    has_extrapolated: Array
    """Whether there was an extrapolation since the last start."""

    @classmethod
    def start(cls, dtype: jnp.dtype, prefers_stable: bool, relaxed: bool) -> "Course":
        count, number = jnp.int32, lambda value: jnp.asarray(value, dtype)
        zero, largest = number(0), number(jnp.finfo(dtype).max)
        return cls(
            move=count(START),
            step_length=zero,
            travel=zero,
            num_pairs=count(0),
            num_rejected=count(0),
            prefers_stable=jnp.array(prefers_stable),
            is_relaxed=jnp.array(relaxed),
            relaxation=number(1),
            allowance=number(GROWTH),
            record=largest,
            bound=number(4),
            predicted=zero,
            miss=zero,
            change=zero,
            overlap=zero,
            first_norm=zero,
            refuge_norm=largest,
            refuge_size=zero,
            drift=zero,
            num_idle=count(0),
            has_extrapolated=jnp.array(False),
        )

    @property
    def is_plain(self) -> Array:
        return (self.move == PLAIN) | (self.move == PROBE)


class Evidence(NamedTuple):
    """What a new evaluation shows, beside the point that it came from."""

    norm: Array
    last_norm: Array
    rounding: Array
    """A residual norm below this says nothing."""
    change: Array
    """The norm of the difference between the two residuals."""
    overlap: Array
    """The cosine between that difference and the new residual."""
    has_leapt: Array
    """Whether untested plain steps went much farther than their residuals allow."""
