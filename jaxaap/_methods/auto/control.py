"""What the rules of `Auto` remember, what they are shown, and what they find."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# The move that leads to a point. An extrapolation is a mix or a step forward, and is
# `CLIPPED` if the trust region has cut it short. `RESTART` asks for a new `START`.
RESTART, START, PLAIN, EXTRAPOLATED, CLIPPED = map(np.int32, range(5))

# The attempts at a fixed point: as usual, with short steps, with no preference for a
# stable one, and with no trust in plain steps.
BOLD, CAUTIOUS, INDIFFERENT, DIVERGENT = map(np.int32, range(4))

FIRST_RADIUS = 32


class Control(NamedTuple):
    """All that the rules remember."""

    move: Array
    length: Array
    """How far that move went. Once its point is known: the residual's time scale."""
    predicted: Array
    """The share of the residual that the move was to leave."""
    num_steps: Array
    """The steps since the last extrapolation, rejection or start."""
    turns_negative: Array
    """Whether the move took a positive state below zero."""
    miss: Array
    """How far the last mix was off its prediction."""
    has_helped: Array
    """Whether the last move was plain, or else lowered the residual."""
    trust_radius: Array
    has_overshot: Array
    """Whether the radius has shrunk since the last record."""
    relaxation: Array
    """The w of a plain step, x + w f. It is negative while the flow is reversed."""
    first_norm: Array
    peak: Array
    record: Array
    num_idle: Array
    """The turns since that record."""
    attempt: Array
    has_extrapolated: Array
    """Whether it has kept a point that no single plain step led to."""

    @classmethod
    def start(cls, dtype: jnp.dtype, trusts_plain_steps: bool) -> "Control":
        count, number = jnp.int32, lambda value: jnp.asarray(value, dtype)
        return cls(
            move=count(START),
            length=number(1),
            predicted=number(1),
            num_steps=count(1),
            turns_negative=jnp.array(False),
            miss=number(0),
            has_helped=jnp.array(True),
            trust_radius=number(FIRST_RADIUS),
            has_overshot=jnp.array(False),
            relaxation=number(1),
            first_norm=number(0),
            peak=number(0),
            record=number(jnp.finfo(dtype).max),
            num_idle=count(0),
            attempt=count(BOLD if trusts_plain_steps else DIVERGENT),
            has_extrapolated=jnp.array(False),
        )


class Trial(NamedTuple):
    """What a new point shows, beside the one that it came from."""

    norm: Array
    last_norm: Array
    change: Array
    """The norm of the difference between the two residuals."""
    noise: Array
    """Eps times the norm of x."""
    last_noise: Array
    travel: Array
    """How much the norm of x has changed."""
    stride: Array


class Mix(NamedTuple):
    """What is known of a mix before it is taken."""

    left: Array
    """The share of the residual that it should leave."""
    suffices: Array
    """Whether that would end the solve."""
    length: Array
    repels: Array
    """Whether it aims at a point that repels."""
    turns_negative: Array
    is_resolved: Array
    """Whether the residual is above rounding, so that directions mean something."""
    num_pairs: Array
    """All that the solve has made, also those that the window has dropped."""


class Verdict(NamedTuple):
    """What the rules find of a new point."""

    is_bad_extrapolation: Array
    widens: Array
    overshoots: Array
    is_bad_plain_step: Array
    turns_forward: Array
    lengthens: Array
    is_record: Array
    is_peak: Array
    has_arrived: Array
    is_lost: Array
    goes_back: Array
    is_best: Array
    voids_pairs: Array

    @property
    def is_rejected(self) -> Array:
        return self.is_bad_extrapolation | self.is_bad_plain_step
