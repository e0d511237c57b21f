"""The benchmark counts, checks and scores fairly."""

import dataclasses
import json
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse.csgraph import dijkstra

from benchmarks.__main__ import main
from benchmarks.measurements import (
    PARTS,
    cheap_maps,
    compilation,
    evaluations,
    large_roots,
    overheads,
    root_finding,
    training,
    which_point,
    wrong_successes,
)
from benchmarks.measurements.tools import (
    counting,
    equations,
    peer_cache,
    screening,
    timing,
)
from benchmarks.measurements.tools.options import Options
from benchmarks.problems import (
    equilibrium_models,
    fresh_applications,
    fresh_workloads,
    same_answer,
    several_fixed_points,
    stability,
    suite_maps,
)
from benchmarks.problems import evaluation_suite as suite
from benchmarks.problems import timed_workloads as workloads
from benchmarks.problems.case import Case
from benchmarks.problems.classic_systems import SYSTEMS
from benchmarks.reporting import pages
from benchmarks.reporting.report import Standing, standing_table
from benchmarks.solvers import adjoints, layers, root_finders, self_reports, settings
from benchmarks.solvers import fixed_point as solvers
from benchmarks.solvers.call_counter import CallCounter
from jaxaap.problems import Problem

BLOCK = re.compile(r"<!-- ([\w ]+) -->(.*?)<!-- /\1 -->", re.DOTALL)

STENCIL, KEPLER = "stencil 1e6, fast", "vmap 2e5 x 1, Kepler"


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(peer_cache, "FOLDER", tmp_path / "cache")


def halving(dtype="float64", budget=200):
    """Plain iteration halves this map's residual exactly."""
    problem = Problem(lambda x, b: x / 2 + b, np.zeros(3), (np.ones(3),))
    return Case.of(problem, dtype, budget)


def small_layer():
    return Case.of(suite_maps.deq("tanh", True, 0.9, (12,)), "float64", 500)


def test_the_sets_of_problems_have_the_sizes_that_the_page_states():
    sets = suite.KNOWN, suite.FRESH, workloads.KNOWN, workloads.FRESH
    assert list(map(len, sets)) == [36, 12, 20, 18]
    assert (
        len(several_fixed_points.FAMILIES)
        == 3 * len(several_fixed_points.HELD_OUT)
        == 21
    )
    assert len(SYSTEMS) == 23
    assert len(same_answer.FAMILIES) == 19


def test_every_synthetic_map_keeps_its_structure_and_precision():
    for name, build in suite.PROBLEMS.items():
        if suite.family_of(name) != "logistic":
            g, x0, args = build()
            describe = lambda x: jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), x)
            assert describe(jax.eval_shape(g, x0, *args)) == describe(x0), name


def test_poisson_mixture_reaches_the_published_estimate():
    case = suite.case("em/poisson", "float64")
    x = timing.bare_program(case, 4000).run()
    np.testing.assert_allclose(x, [0.3599, 1.2561, 2.6634], atol=1e-4)


@pytest.mark.parametrize(("dtype", "halvings"), [("float32", 14), ("float64", 30)])
def test_plain_iteration_needs_the_evaluations_that_the_rate_gives(dtype, halvings):
    case = halving(dtype)
    assert counting.attempt(settings.PLAIN, case)[1] == halvings + 1
    assert timing.solve_program(settings.BARE, case).run()[1] == halvings + 1


def test_running_out_of_budget_is_a_failure():
    assert counting.attempt(settings.PLAIN, halving(budget=20))[1] is None


def test_the_judge_tells_the_fixed_points_of_a_magnet_apart():
    judge = lambda m: several_fixed_points.judge("curie-weiss", 0, np.float64(m))
    assert judge(0.85856) == (True, False, True)
    assert judge(-0.85856) == (True, False, False)
    assert judge(0) == (True, True, False)
    assert judge(0.5) == judge(np.nan) == (False, False, False)


def test_the_judge_holds_a_small_entry_to_its_own_size():
    drawn = same_answer.sample("mixed sizes", "float32", 2)
    least = drawn.limit == drawn.limit.min(1, keepdims=True)
    for factor, is_right in [(1.005, True), (1.02, False), (np.nan, False)]:
        x = np.where(least, factor, 1) * drawn.limit
        assert list(drawn.is_right(x)) == [is_right] * 2


def test_the_floor_covers_only_entries_that_die_out():
    drawn = same_answer.sample("epidemic", "float64", 2)
    floor = same_answer.FLOOR["float64"] * drawn.x0.max(1)
    np.testing.assert_allclose(drawn.allowed[:, 1], floor, rtol=0.02)
    np.testing.assert_allclose(drawn.allowed[:, ::2], 1e-6 * drawn.limit[:, ::2])


def test_the_limit_from_infinity_is_dijkstras():
    drawn = same_answer.sample("paths from infinity", "float64", 2)
    for tails, heads, lengths, limit in zip(*drawn.args, drawn.limit, strict=True):
        graph = np.full((len(limit), len(limit)), np.inf)
        np.minimum.at(graph, (tails, heads), lengths)
        np.testing.assert_allclose(limit, dijkstra(graph, indices=0))


def test_a_family_that_plain_iteration_does_not_solve_is_refused(monkeypatch):
    brief = same_answer.FAMILIES["huge start"]._replace(steps=2)
    monkeypatch.setitem(same_answer.FAMILIES, "huge start", brief)
    with pytest.raises(ValueError, match="too few"):
        same_answer.sample("huge start", "float64", 2)


@pytest.mark.parametrize("peer", [settings.PLAIN.name, "Optimistix iteration"])
def test_a_peers_own_report_is_judged_at_each_tolerance(peer):
    # The source's distance is exactly zero, which must not cost a peer its test.
    drawn = same_answer.sample("eikonal", "float32", 2)
    trial = self_reports.PEERS[peer], same_answer.FAMILIES["eikonal"].g, drawn
    loose, tight = wrong_successes.runs(*trial, (1e9, 1e-6))
    assert {outcome for outcome, _ in loose} == {wrong_successes.WRONG}
    assert {outcome for outcome, _ in tight} == {wrong_successes.RIGHT}


def answers_row():
    right, wrong, fails = ([(outcome, 9)] for outcome in wrong_successes.OUTCOMES)
    by = {
        wrong_successes.DEFAULT: [wrong],
        settings.JAXOPT_DEFAULT.name: [wrong, fails],
        settings.JAXOPT_TUNED.name: [fails, right],
    }
    return {"family": "epidemic", "dtype": "float32", "by": by}


def test_one_wrong_success_misses_the_target_and_a_peer_has_its_best_setting():
    report = wrong_successes.report([answers_row()])
    assert not report.targets[0].met
    assert re.search(r"JAXopt Anderson +\| 1 +\| 0 +\| 0 ", report.summary)


@pytest.mark.parametrize("size", [3, 300])
def test_only_a_real_part_above_one_repels(size):
    x, rates = np.zeros(size), np.linspace(-3, 0.99, size)
    assert stability.examine(jnp.multiply, x, x, (rates,)) == (0, False)
    assert stability.examine(jnp.multiply, x, x, (rates + 0.02,)) == (0, True)


@pytest.mark.parametrize(
    ("name", "root"),
    [
        ("rosenbrock", [1] * 10),
        ("powell-badly-scaled", [1.098159e-5, 9.106146]),
        ("wood", [1] * 4),
        ("helical-valley", [1, 0, 0]),
        ("chebyquad", [-(3**-0.5), 3**-0.5]),
        ("brown-almost-linear", [1] * 10),
        ("hammarling-2", [0.01, 50, 0, 0.01]),
        ("freudenstein-roth", [5, 4]),
        ("boggs", [0, 1]),
    ],
)
def test_a_classic_system_vanishes_at_its_published_root(name, root):
    residual = jax.jit(SYSTEMS[name].g)(np.array(root, float))
    np.testing.assert_allclose(residual, 0, atol=1e-6)


@pytest.mark.parametrize(
    "name", ["SciPy hybr", "Optimistix Newton", "Optimistix Dogleg"]
)
def test_a_root_finder_pays_for_one_jacobian_on_a_linear_system(name):
    f = lambda x: jnp.array([[2.0, 1], [0, 3]]) @ (x - 1)
    x, count = root_finders.PEERS[name](f, np.array([1.1, 0.9]), 1e-7, 100)
    np.testing.assert_allclose(x, 1, atol=1e-7)
    assert count == 1 + 2 + 1


def test_each_time_step_is_checked_against_the_one_before():
    case = workloads.heated_ring(4)
    path, _ = timing.solve_program(settings.PLAIN, case).run()
    assert case.is_solved_by(path)
    assert not case.is_solved_by(jnp.broadcast_to(path[0], path.shape))


@pytest.mark.parametrize("name", ["inverse_warp", "geometric_medians", "savings"])
def test_plain_iteration_solves_a_fresh_workload(name):
    case = getattr(fresh_workloads, name)(24)
    assert not case.is_solved_by(case.x0)
    assert case.is_solved_by(timing.solve_program(settings.PLAIN, case).run()[0])


@pytest.mark.slow
@pytest.mark.parametrize("index", range(len(workloads.FRESH)))
def test_a_bare_loop_solves_a_fresh_workload_at_its_full_size(index):
    case = list(workloads.FRESH.values())[index].case()
    assert not case.is_solved_by(case.x0)
    assert case.is_solved_by(timing.solve_program(settings.BARE, case).run()[0])


@pytest.mark.parametrize(
    "build",
    [
        lambda: workloads.layer(2, 3, "fast", Case),
        pytest.param(fresh_applications.random_field, marks=pytest.mark.slow),
    ],
)
def test_the_bare_adjoint_has_the_reference_gradient(build):
    case = build()
    output = timing.solve_program(adjoints.Differentiated(settings.BARE), case).run()
    assert adjoints.is_right(output, case, adjoints.reference(case))


def test_the_check_rejects_one_bad_member_of_a_batch():
    case = workloads.layer(3, 4, "fast")
    x = timing.bare_program(case, 500).run()
    assert case.is_solved_by(x)
    assert not case.is_solved_by(x.at[1, 0].add(1e-3))
    assert not case.is_solved_by(x.at[1, 0].set(jnp.nan))


@pytest.mark.parametrize(
    "solver",
    [
        settings.DEFAULT,
        settings.JAXOPT_TUNED,
        settings.PLAIN,
        settings.BARE,
        solvers.OptimistixIteration(),
        solvers.Scipy("newton_krylov"),
    ],
    ids=lambda solver: solver.name,
)
@pytest.mark.slow
def test_reported_evaluations_are_the_calls_that_run(solver):
    case = small_layer()
    counter = CallCounter(case.g)
    solve = lambda x0: solver(counter, x0, case.args, case.target, case.budget)
    solve = solve if isinstance(solver, solvers.Scipy) else jax.jit(solve)
    x, count = jax.block_until_ready(solve(case.x0))
    assert case.is_solved_by(x)
    assert count == counter.count


@pytest.mark.slow
def test_our_adjoint_is_held_to_the_residual_of_the_peers():
    # On this map the gradient is the adjoint's solution, u = rates * u + b.
    rates = np.linspace(0.9, 0.99, 40, dtype="float32").reshape(2, 20)
    problem = Problem(lambda x, b: rates * x + b, 0 * rates, (1 - rates,))
    case = Case.of(problem, "float32", 2000)
    exact = adjoints.reference(case)
    picard = settings.NAMED["Picard"]
    solver = adjoints.Differentiated(picard, amplification=exact.amplification)
    x, *_, (u,) = timing.solve_program(solver, case).run()
    b = jax.grad(adjoints.loss)(x)
    residual = np.linalg.norm(b - (1 - rates) * u) / np.linalg.norm(b)
    assert residual == pytest.approx(adjoints.ADJOINT_RTOL, rel=0.1)


def test_dense_newton_pays_for_each_column_of_the_jacobian():
    case = small_layer()
    newton = solvers.OptimistixNewton()
    # Each step takes a value and 12 columns, and the last finds the residual small.
    x, steps = case.x0, 1
    jacobian = jax.jit(jax.jacfwd(case.g))
    while case.residual_norm(x) > case.target:
        matrix = np.eye(12) - jacobian(x, *case.args)
        x, steps = x + np.linalg.solve(matrix, case.g(x, *case.args) - x), steps + 1
    assert counting.attempt(newton, case)[1] == steps * (1 + 12)


def test_the_reference_gradient_obeys_the_implicit_function_theorem():
    case = workloads.layer(2, 3, "slow", Case)
    x, args = jax.tree.map(jnp.float64, (case.x0, case.args))
    x = jax.lax.fori_loop(0, 3000, lambda _, x: case.g(x, *args), x)
    by_x, by_weights, by_injection = (
        np.reshape(jacobian, (6, -1))
        for jacobian in jax.jit(jax.jacfwd(case.g, (0, 1, 2)))(x, *args)
    )
    cotangent = jax.jit(jax.grad(adjoints.loss))(x).ravel()
    exact = (
        np.linalg.solve(np.eye(6) - by_x.T, cotangent) @ np.c_[by_weights, by_injection]
    )
    np.testing.assert_allclose(adjoints.reference(case).gradient, exact, rtol=1e-4)


def test_the_cache_answers_only_for_the_same_case_until_cleared():
    ask = lambda case, value: peer_cache.PeerCache(case).get("key", int, value)
    assert ask(halving(), 1) == 1
    assert ask(halving(), 2) == 1
    assert ask(halving(budget=7), 3) == 3
    assert ask(halving("float32"), 4) == 4
    assert ask(dataclasses.replace(halving(), args=(jnp.arange(3.0),)), 5) == 5
    assert ask(dataclasses.replace(halving(), g=lambda x, b: x / 3 + b), 6) == 6
    peer_cache.clear()
    assert ask(halving(), 7) == 7


def test_screening_keeps_distinct_close_settings_and_plain_iteration():
    anderson = solvers.JaxoptAnderson
    seconds = {
        anderson(5, 3, 1e-12): 11,
        anderson(5, 3, 1e-30): 10,
        anderson(3, 1): 12,
        anderson(3, 2): 13,
        anderson(3, 3): 14,
        solvers.OptimistixNewton(10): 16,
        solvers.OptimistixNewton(20): 15,
        solvers.OptimistixIteration(): 21,
        settings.PLAIN: 90,
        settings.SCIPY_BROYDEN: math.inf,
    }
    chosen = screening.shortlist(seconds)
    assert [seconds[solver] for solver in chosen] == [10, 12, 13, 15, 90]


def count_row(problem, default, jaxopt, scipy, repelled=()):
    counts = dict.fromkeys(evaluations.OURS, default) | {
        settings.PLAIN.name: None,
        settings.JAXOPT_TUNED.name: jaxopt,
        settings.SCIPY_BROYDEN.name: scipy,
    }
    row = {"problem": problem, "dtype": "float64", "budget": 1000}
    return row | {"counts": counts, "repelled": list(repelled)}


def test_a_failure_costs_the_budget_and_the_rival_is_the_strongest_peer():
    rows = [count_row("blp/easy", 10, 40, 10), count_row("blp/hard", None, 90, None)]
    assert evaluations.mean_cost(rows, evaluations.DEFAULT) == pytest.approx(100)
    assert evaluations.mean_cost(rows, evaluations.PER_CASE) == pytest.approx(30)
    assert evaluations.strongest_peer(rows) == settings.JAXOPT_TUNED.name
    targets = evaluations.report(rows).targets
    assert [target.measured for target in targets[2:]] == ["1.67", "3.33"]
    assert not any(target.met for target in targets)


def test_a_repelling_answer_misses_the_target():
    row = count_row("blp/easy", 10, 40, 20, [evaluations.DEFAULT])
    default, frugal, *_ = evaluations.report([row]).targets
    assert (default.met, frugal.met) == (False, True)


def timed_row(name, default=2.0, bare=7.0):
    runs = {
        cheap_maps.DEFAULT: (default, True),
        cheap_maps.BARE: (bare, True),
        "jaxaap Picard": (1, True),
        "JAXopt Anderson(2, 1, 1e-05)": (1, False),
        "JAXopt iteration": (6, True),
        "SciPy anderson()": (8, True),
    }
    rest = {"evaluations": 9, "compile seconds": None, "temporary states": 5.0}
    by = {name: {"seconds": s, "solved": ok} | rest for name, (s, ok) in runs.items()}
    return {"name": name, "by": by}


def test_the_rival_is_the_fastest_peer_that_converges():
    row = timed_row(STENCIL)
    assert cheap_maps.speed_up(row) == 3
    assert cheap_maps.speed_up(timed_row(STENCIL, bare=1)) == 0.5
    assert cheap_maps.speed_up(row, "JAXopt Anderson") is None
    row["by"][cheap_maps.DEFAULT]["solved"] = False
    assert cheap_maps.speed_up(row) == 0


def test_newton_is_shown_but_is_no_rival_on_keplers_equation():
    newton = solvers.OptimistixNewton().name
    rows = [timed_row(STENCIL), timed_row(KEPLER)]
    for row in rows:
        row["by"][newton] = row["by"]["JAXopt iteration"] | {"seconds": 1}
    assert list(map(cheap_maps.speed_up, rows)) == [0.5, 3]
    assert newton in cheap_maps.report(rows).details[2]


def test_newton_does_not_cut_off_the_rivals_on_keplers_equation(monkeypatch):
    peers = [solvers.OptimistixNewton(), solvers.OptimistixIteration(), settings.PLAIN]
    seconds = {peer.name: 5**place for place, peer in enumerate(peers)}
    monkeypatch.setattr(screening, "_screen", lambda case: seconds)
    assert set(cheap_maps._peers(KEPLER, quick=False)) == set(peers)


def test_a_tenth_of_the_workloads_well_behind_the_bare_loop_misses_the_target():
    rows = [timed_row(STENCIL, 0.25), timed_row(KEPLER, 9)]
    fastest, bare, behind = cheap_maps.report(rows).targets[:3]
    assert fastest.measured == "4.00 in the mean, from 0.67 to 24.0; slower on 1 of 2"
    assert bare.measured.startswith("4.67 in the mean")
    assert (fastest.met, bare.met, behind.met) == (True, True, False)
    for count, is_met in [(9, False), (10, True)]:
        assert cheap_maps.report(rows[:1] * count + rows[1:]).targets[2].met == is_met


def test_fresh_workloads_do_not_enter_the_targets_of_the_known_ones():
    rows = [timed_row(STENCIL, 2), *(timed_row(name, 12) for name in workloads.FRESH)]
    for row in rows[1:]:
        row["by"][cheap_maps.DEFAULT]["temporary states"] = 99.0
    *speeds, _, memory = cheap_maps.report(rows).targets
    assert [target.met for target in speeds] == [True] * 3 + [False] * 3
    assert memory.met


def test_a_function_is_counted_at_each_call_and_at_every_depth():
    inner = jax.jit(lambda x: jax.lax.sin(jax.lax.cos(x)))
    outer = jax.jit(lambda x: inner(inner(x)))
    assert equations.count(jax.make_jaxpr(outer)(1.0).jaxpr) == 1 + 2 * (1 + 2)


def compiled_row(name, rival, equations):
    return {
        "name": name,
        "rival": rival,
        "seconds": [3.0, 2.0],
        "equations": [equations, 7],
    }


def test_each_dense_program_has_its_own_limit_on_equations():
    names = "dense 72, solve", "dense 72, gradient"
    rows = [compiled_row(name, settings.JAXOPT_DEFAULT.name, 2000) for name in names]
    report = compilation.report(rows)
    assert [target.met for target in report.targets] == [False, True, True, True]
    assert len(re.findall(r"\| 2000 +\| 7 ", report.details[0])) == 2


@pytest.mark.slow
def test_a_budget_that_leaves_the_batch_unsolved_misses_its_target(monkeypatch):
    monkeypatch.setattr(overheads, "_BATCH", (4, 3))
    monkeypatch.setattr(overheads, "_SMALL_BUDGET", 2)
    (_, budget, _), (_, stop, _) = overheads.measure(Options(only="options"))
    assert budget == math.inf
    assert math.isfinite(stop)


def training_row(kind, ours, tuned):
    entry = lambda t: {"seconds": t, "tolerance": 1, "error": 1, "temporary states": 9}
    by = {
        layers.Ours().name: entry(ours),
        layers.Jaxopt().name: entry(tuned),
        layers.Jaxopt(is_tuned=False).name: entry(10 * tuned),
    }
    return {"name": f"dense, {kind}", "kind": kind, "budget": 30, "by": by}


def test_a_training_step_is_measured_against_the_tuned_peer():
    rows = [training_row(kind, ours=1.0, tuned=1.15) for kind in ("fast", "slow")]
    assert [target.met for target in training.report(rows).targets] == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize(
    "peer", [layers.Jaxopt(), layers.Jaxopt("Anderson(3, 1, 1e-30)", "BiCGStab")]
)
def test_the_peers_hand_written_layer_has_the_gradient_of_the_models_iteration(peer):
    model = equilibrium_models.MODELS["convolutional"]._replace(width=2, batch_size=2)
    [batch], weights = model.batches(1, seed=0), model.initial_weights()
    weights, images = jax.tree.map(jnp.float64, (weights, batch[0]))
    inputs = weights, (images, batch[1])

    def unrolled(cell, *args):
        return jax.lax.fori_loop(0, 60, lambda _, z: cell(z, *args), 0 * args[-1])

    exact = jax.jit(jax.grad(model.loss), static_argnums=2)(*inputs, unrolled)
    reference = equilibrium_models.by_iteration(model, *inputs, 1e-10, 100)
    state, limits = equilibrium_models.OPTIMIZER.init(weights), (1e-9, 100, 1.0, 1.0)
    step = jax.jit(layers.training_step, static_argnums=(0, 1))
    *_, found = step(model, peer, weights, state, inputs[1], layers.Limits(*limits))
    for name, leaf in exact.items():
        np.testing.assert_allclose(reference.gradient[name], leaf, atol=1e-7)
        np.testing.assert_allclose(found[name], leaf, atol=1e-7)


def test_filling_the_page_replaces_only_the_marked_block():
    filled = pages.fill("a\n<!-- t -->\nold\n<!-- /t -->\nb", {"t": "new"})
    assert filled == "a\n<!-- t -->\n\nnew\n\n<!-- /t -->\nb"
    with pytest.raises(ValueError, match="lacks the markers"):
        pages.fill("a", {"t": "new"})


def test_only_a_side_that_is_ahead_throughout_is_bold():
    ranges = [1.1, 2.0], [0.5, 0.9], [0.9, 1.1], [1.001]
    text = standing_table(Standing("Speed", ours, 1, "peer") for ours in ranges)
    assert [line.split(" | ")[1:3] for line in text.splitlines()[2:]] == [
        ["**1.10 to 2.00**", "1"],
        ["0.50 to 0.90", "**1**"],
        ["0.90 to 1.10", "1"],
        ["1.00", "1"],
    ]


def test_a_table_is_replaced_by_its_first_cell():
    text = "| a | b |\n| 1 | 2 |\n\n| c | d |\n| 3 | 4 |\n\nend"
    assert pages.replace_table(text, "| c |") == "| a | b |\n| 1 | 2 |\n\n| c |\n\nend"
    with pytest.raises(ValueError, match="lacks a table"):
        pages.replace_table(text, "| d |")


def test_publishing_fills_every_block_and_draws_the_picture(tmp_path, monkeypatch):
    docs = tmp_path / "docs"
    (docs / "assets").mkdir(parents=True)
    for name in ("benchmarks.md", "benchmark-tables.md"):
        text = (pages.DOCS / name).read_text()
        (docs / name).write_text(BLOCK.sub(r"<!-- \1 --><!-- /\1 -->", text))
    monkeypatch.setattr(pages, "DOCS", docs)
    readme = tmp_path / "README.md"
    readme.write_text(pages.README.read_text())
    monkeypatch.setattr(pages, "README", readme)
    with pytest.raises(SystemExit, match="unchanged"):
        main(["--redraw"])

    repels = {"ending": "repelling point", "evaluations": 9}
    ending = dict.fromkeys([which_point.DEFAULT, settings.JAXOPT_DEFAULT.name], repels)
    ending[settings.PLAIN.name] = {"ending": which_point.ENDINGS[0], "evaluations": 9}
    roots = dict.fromkeys(root_finders.OURS, 7) | {"SciPy hybr": None}
    results = {
        "which-point": [{"family": "oja", "by": ending}],
        "same-answer": [answers_row()],
        "roots": [
            {"system": "wood", "start": start, "by": roots}
            for start in root_finding.STARTS
        ],
        "systems": [
            {
                "system": "bratu",
                "unknowns": 9,
                "by": {large_roots.OURS: "solved", "SciPy hybr": "wrong"},
            }
        ],
        "evaluations": [
            count_row(name, 5, 9, None) for name in ("blp/easy", "trade/5")
        ],
        "cheap": [timed_row(name) for name in (STENCIL, *workloads.FRESH)],
        "training": [training_row("fast", ours=2.0, tuned=1.0)],
        "compilation": [
            compiled_row("toy", rival, 9)
            for rival in (compilation.BARE, compilation.JAXOPT)
        ],
        "overheads": [("toy", 1.1, 1.05)],
    }
    peer_cache.FOLDER.mkdir()
    for part in PARTS:
        (peer_cache.FOLDER / f"{part}.json").write_text(json.dumps(results[part]))
    main(["--redraw"])

    text = "".join(page.read_text() for page in docs.glob("*.md"))
    assert all(block.strip() for _, block in BLOCK.findall(text))
    assert "of 1 | 0 | 0 | JAXopt Anderson |" in text
    assert re.search(r"a bare loop +\| 1.50", text)
    drawn = {path.name for path in (docs / "assets").iterdir()}
    text += readme.read_text()
    assert drawn == set(re.findall(r"assets/(.*?)\)", text))
    assert "| **3.50** | 1 | A bare loop" in readme.read_text()

    # One part again, beside the saved results of the others.
    monkeypatch.setattr(suite, "has_data", lambda: True)
    monkeypatch.setattr(cheap_maps, "measure", lambda _: [timed_row(STENCIL, 14.0)])
    main(["cheap", "--publish"])
    assert "| 0.50 | **1** | A bare loop" in readme.read_text()
    text = (docs / "benchmarks.md").read_text()
    assert "| 0.50 | **1** | A bare loop" in text
    assert "of 1 | 0 | 0 | JAXopt Anderson |" in text


def test_a_part_runs_alone_even_after_one_that_breaks(capsys, monkeypatch):
    monkeypatch.setattr(overheads, "measure", lambda options: 1 / 0)
    monkeypatch.setattr(cheap_maps, "measure", lambda options: [timed_row(STENCIL)])
    with pytest.raises(SystemExit, match="broke: overheads"):
        main(["overheads", "cheap"])
    assert re.search(r"3.00 in the mean.*\| met", capsys.readouterr().out)


@pytest.mark.parametrize("argv", [["speed"], ["--quick", "--publish"], ["--jobs", "0"]])
def test_a_bad_command_line_is_refused(argv):
    with pytest.raises(SystemExit, match="2"):
        main(argv)
