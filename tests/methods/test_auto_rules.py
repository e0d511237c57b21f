"""Each rule of `Auto`, by a decision that would go the other way without it."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxaap._methods.auto import rules, steering
from jaxaap._methods.auto.course import (
    FORWARD,
    MIX,
    PLAIN,
    PROBE,
    RETURN,
    START,
    Course,
    Evidence,
)

RELAXED = {"is_relaxed": True, "relaxation": 1 / 4}
SWING = {"norm": 2.0, "change": 3.0, "overlap": 1.0}


def course(**fields):
    """Return a course in mid-solve, after a plain step from a residual of one."""
    start = Course.start(jnp.float64, True, False)
    usual = {"move": PLAIN, "num_pairs": 2, "step_length": 1, "change": 0.5}
    usual |= {"first_norm": 1, "refuge_norm": 1, "refuge_size": 1, "record": 1}
    cast = lambda name, value: jnp.asarray(value, getattr(start, name).dtype)
    return start._replace(**{k: cast(k, v) for k, v in (usual | fields).items()})


def judge(before, **seen):
    usual = Evidence(0.5, 1.0, 1e-15, 0.5, -1.0, False)._replace(**seen)
    return steering.judge(before, Evidence(*map(jnp.asarray, usual)), False)


def choose(before, norm=0.5, **mix):
    usual = steering.Proposal(0.5, 1e-9, 2.0, 2.0, 0.0, 1.0, True)._replace(**mix)
    proposal = steering.Proposal(*map(jnp.asarray, usual))
    return steering.choose(before, jnp.asarray(norm), proposal)


def move(before, **mix):
    return choose(before, **mix)[0].move


def recover(before, norm=1.0, may_fall_back=True):
    return steering.recover(before, jnp.asarray(norm), may_fall_back)


# Judging a new point


def test_a_plain_step_that_expands_is_kept_and_probed():
    after, verdict = judge(course(), norm=5.0)
    assert (after.move, verdict.is_rejected) == (PROBE, False)
    assert move(after) == PROBE
    assert judge(course(), norm=3.0)[0].move == PLAIN


def test_growth_within_rounding_is_no_expansion():
    assert judge(course(), norm=5.0, rounding=6.0)[0].move == PLAIN


def test_a_probe_that_swings_back_relaxes_the_map():
    after, verdict = judge(course(move=PROBE), **SWING)
    assert (after.move, after.is_relaxed, verdict.is_rejected) == (RETURN, True, True)
    assert after.relaxation < 1
    assert not judge(course(move=PROBE), norm=2.0, change=1.0, overlap=1.0)[
        0
    ].is_relaxed


@pytest.mark.parametrize("norm", [1e13, np.inf, np.nan])
def test_a_probe_that_blows_up_relaxes_the_map(norm):
    assert judge(course(move=PROBE), norm=norm)[0].is_relaxed


def test_our_own_extrapolation_is_blamed_before_the_map():
    after, _ = judge(course(move=PROBE, has_extrapolated=True), **SWING)
    assert (after.move, after.is_relaxed, after.allowance) == (RETURN, False, 0)
    after = choose(after)[0]
    assert (after.move, after.has_extrapolated) == (START, False)


@pytest.mark.parametrize("kind", [MIX, FORWARD])
def test_an_extrapolation_may_raise_the_residual_within_its_allowance(kind):
    assert not judge(course(move=kind), norm=10.0)[1].is_rejected
    assert judge(course(move=kind), norm=30.0)[1] == (True, True)
    assert judge(course(move=kind), has_leapt=True)[1].is_rejected


def test_a_rejection_makes_the_next_extrapolation_less_bold():
    before = course(move=FORWARD, bound=256)
    after, _ = judge(before, norm=30.0)
    assert after.allowance < before.allowance
    assert after.bound < before.bound


def test_a_relaxed_step_that_overshoots_is_cut_to_what_cancels_the_residual():
    after, verdict = judge(course(**RELAXED), norm=31.0, change=32.0)
    assert verdict.is_rejected
    assert after.relaxation == 1 / 4 / 32


def test_a_timid_relaxed_step_grows_until_the_map_is_whole_again():
    after, verdict = judge(course(is_relaxed=True, relaxation=1 / 16), change=0.01)
    assert (after.relaxation, after.is_relaxed, verdict.forgets) == (1 / 4, True, True)
    after, _ = judge(after, change=0.01)
    assert (after.relaxation, after.is_relaxed) == (1, False)


def test_a_bad_relaxed_mix_is_shortened_twice_before_its_history_goes():
    now, shares, forgets = course(**RELAXED), [], []
    for _ in range(3):
        shares.append(rules.backtrack_share(now))
        now, verdict = judge(now._replace(move=MIX), norm=10.0)
        forgets.append(verdict.forgets)
    assert (shares, forgets) == ([1, 1 / 4, 1 / 16], [False, False, True])


def test_old_pairs_are_distrusted_only_once_a_mix_has_missed():
    ridges = lambda norm: rules.distrust(
        judge(course(move=MIX, predicted=0.1), norm=norm)[0], jnp.array([0, 1, 4])
    )
    assert not ridges(0.1).any()
    newest, young, old = ridges(0.9)
    assert 0 == newest < young < old


# Knowing when it is lost


def watch(before, norm=1.0, size=1.0):
    return rules.keep_watch(before, jnp.asarray(norm), jnp.asarray(size))


def test_the_refuge_is_the_best_point_that_the_map_itself_made():
    assert watch(course(), 0.5).refuge_norm == 0.5
    assert watch(course(), 2.0).refuge_norm == 1
    assert watch(course(move=MIX), 0.5).refuge_norm == 1
    assert watch(course(move=MIX, **RELAXED), 0.5).refuge_norm == 0.5


def test_a_gain_or_a_drift_is_progress():
    before = course(num_idle=7, drift=2)
    assert watch(before, size=2.0).num_idle == 8
    assert watch(before, norm=0.5).num_idle == watch(before, size=4.0).num_idle == 0


def test_an_idle_solve_gives_up_its_preference_unless_it_must_not():
    assert recover(course(num_idle=100)).prefers_stable
    assert not recover(course(num_idle=100, **RELAXED)).prefers_stable
    after = recover(course(num_idle=1000))
    assert (after.prefers_stable, after.move) == (False, PLAIN)
    assert recover(course(num_idle=1000), may_fall_back=False).prefers_stable


@pytest.mark.parametrize(
    "fields, norm",
    [({}, 1e13), ({"num_idle": 1000}, 10.0), ({"num_rejected": 8}, 1.0)],
    ids=["run away", "far off", "cornered"],
)
def test_a_solve_that_is_astray_returns_and_falls_back_and_then_relaxes(fields, norm):
    first = recover(course(**fields), norm)
    assert (first.move, first.prefers_stable, first.is_relaxed) == (
        RETURN,
        False,
        False,
    )
    second = recover(course(**fields, prefers_stable=False), norm)
    assert (second.move, second.is_relaxed) == (RETURN, True)


def test_a_new_start_may_mix_again():
    assert move(course(allowance=0, record=1e-3)) == PLAIN
    after = recover(course(allowance=0, record=1e-3), norm=1e13)
    assert move(after._replace(move=PLAIN)) == MIX


def test_endless_rejections_end_the_solve():
    now, stuck = course(), []
    for _ in range(40):
        now, _ = judge(now, norm=np.nan)
        stuck.append(bool(rules.is_stuck(now)))
    assert not any(stuck[:20]) and stuck[-1]


# Choosing the next move


def test_a_mix_waits_for_its_plain_steps_unless_it_promises_much():
    early = course(num_pairs=1)
    assert (move(early), move(course())) == (PLAIN, MIX)
    assert move(early, left=0.01) == move(early, needed=0.6) == MIX
    assert move(course(num_pairs=1, **RELAXED)) == MIX
    assert move(course(), left=1.0) == PLAIN


def test_mixes_that_set_no_record_come_to_an_end_and_a_record_brings_them_back():
    now, moves = course(), []
    for _ in range(40):
        now = choose(now._replace(num_pairs=jnp.int32(2)), norm=1.0)[0]
        moves.append(now.move)
    assert (moves[0], moves[-1]) == (MIX, PLAIN)
    assert move(now._replace(num_pairs=jnp.int32(2)), norm=0.1) == MIX


def test_a_mix_against_the_residual_gives_way_to_a_step_forward():
    after, _, forgets = choose(course(), along_residual=-2.0)
    assert (after.move, forgets) == (FORWARD, True)
    assert move(course(prefers_stable=False), along_residual=-2.0) == MIX
    assert move(course(), along_residual=-2.0, is_resolved=False) == MIX


@pytest.mark.parametrize("rate, expected", [(1.5, FORWARD), (0.9, MIX)])
def test_a_saddle_is_seen_though_the_mix_goes_with_the_residual(rate, expected):
    # One plain step on an affine map, and then the mix that would solve it.
    slopes = np.array([0.5, rate]) - 1
    last = np.array([1.0, 0.2])
    residual, change = last + slopes * last, slopes * last
    step = -residual / slopes
    norm, length = np.linalg.norm(residual), np.linalg.norm(change)
    overlap = change @ residual / (length * norm)
    before = course(change=length / norm, overlap=overlap, step_length=8)
    along = step @ residual / norm**2, step @ change / (length * norm)
    assert along[0] > 0
    assert move(before, along_residual=along[0], along_change=along[1]) == expected


def test_a_forward_step_lasts_until_the_residual_has_changed_by_its_own_length():
    now, lengths = course(change=1 / 100), []
    for _ in range(4):
        after, length, _ = choose(now, along_residual=-2.0)
        now = now._replace(bound=after.bound)
        lengths.append(length)
    assert lengths == [4, 16, 64, 64]
