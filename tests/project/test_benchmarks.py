"""The benchmark counts, checks and scores fairly."""

import dataclasses
import math
import re
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import (
    cache,
    contest,
    counting,
    families,
    gradients,
    page,
    plots,
    screening,
    settings,
    solvers,
    suite,
    timing,
    workloads,
)
from benchmarks.__main__ import main
from benchmarks.cases import make_case
from benchmarks.parts import PARTS, cheap, evaluations, growth
from benchmarks.tally import Tally
from jaxaap.problems import Problem

BLOCK = re.compile(r"<!-- ([\w ]+) -->(.*?)<!-- /\1 -->", re.DOTALL)


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "FOLDER", tmp_path / "cache")


def halving(dtype="float64", budget=200):
    """Plain iteration halves this map's residual exactly."""
    problem = Problem(lambda x, b: x / 2 + b, np.zeros(3), (np.ones(3),))
    return make_case("halving", problem, dtype, budget)


def small_layer():
    return make_case("layer", families.deq("tanh", True, 0.9, (12,)), "float64", 500)


def test_a_third_is_held_out_with_two_whole_families():
    assert 3 * len(suite.HELD_OUT) == len(suite.PROBLEMS)
    tuned_on = {suite.family_of(name) for name in suite.TUNING}
    assert suite.FAMILIES.keys() - tuned_on == {"admm", "mean-field"}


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
    outcome = counting.attempt(settings.JAXOPT_ITERATION, halving(dtype))
    assert outcome == {"evaluations": halvings + 1, "finite": True}


def test_running_out_of_budget_is_a_failure():
    outcome = counting.attempt(settings.JAXOPT_ITERATION, halving(budget=20))
    assert outcome["evaluations"] is None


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
        settings.JAXOPT_ITERATION,
        solvers.OptimistixIteration(),
        solvers.Scipy("newton_krylov"),
    ],
    ids=lambda solver: solver.name,
)
def test_reported_evaluations_are_the_calls_that_run(solver):
    case = small_layer()
    tally = Tally(case.g)
    solve = lambda x0: solver(tally, x0, case.args, case.target, case.budget)
    solve = solve if isinstance(solver, solvers.Scipy) else jax.jit(solve)
    x, count = jax.block_until_ready(solve(case.x0))
    assert case.is_solved_by(x)
    assert count == tally.count


def test_our_adjoint_is_held_to_the_residual_of_the_peers():
    # On this map the gradient is the adjoint's solution, u = rates * u + b.
    rates = np.linspace(0.9, 0.99, 40, dtype="float32").reshape(2, 20)
    problem = Problem(lambda x, b: rates * x + b, 0 * rates, (1 - rates,))
    case = make_case("diagonal", problem, "float32", 2000)
    exact = gradients.reference(case)
    picard = settings.textbook()[0]
    solver = gradients.Differentiated(picard, amplification=exact.amplification)
    x, *_, (u,) = timing.solve_program(solver, case).run()
    b = jax.grad(gradients.loss)(x)
    residual = np.linalg.norm(b - (1 - rates) * u) / np.linalg.norm(b)
    assert residual == pytest.approx(gradients.ADJOINT_RTOL, rel=0.1)


def test_dense_newton_pays_for_each_column_of_the_jacobian():
    case = small_layer()
    newton = solvers.OptimistixNewton()
    # Each step takes a value and 12 columns, and the last finds the residual small.
    x, steps = case.x0, 1
    jacobian = jax.jit(jax.jacfwd(case.g))
    while case.residual_norm(x) > case.target:
        matrix = np.eye(12) - jacobian(x, *case.args)
        x, steps = x + np.linalg.solve(matrix, case.g(x, *case.args) - x), steps + 1
    assert counting.attempt(newton, case)["evaluations"] == steps * (1 + 12)


def test_the_reference_gradient_obeys_the_implicit_function_theorem():
    case = workloads.layer(2, 3, "slow", batched=False)
    x, args = jax.tree.map(jnp.float64, (case.x0, case.args))
    x = jax.lax.fori_loop(0, 3000, lambda _, x: case.g(x, *args), x)
    by_x, by_weights, by_injection = (
        np.reshape(jacobian, (6, -1))
        for jacobian in jax.jit(jax.jacfwd(case.g, (0, 1, 2)))(x, *args)
    )
    cotangent = jax.jit(jax.grad(gradients.loss))(x).ravel()
    exact = (
        np.linalg.solve(np.eye(6) - by_x.T, cotangent) @ np.c_[by_weights, by_injection]
    )
    np.testing.assert_allclose(gradients.reference(case).gradient, exact, rtol=1e-4)


def test_the_cache_answers_only_for_the_same_case_until_cleared():
    ask = lambda case, value: cache.PeerCache(case).get("key", int, value)
    assert ask(halving(), 1) == 1
    assert ask(halving(), 2) == 1
    assert ask(halving(budget=7), 3) == 3
    assert ask(halving("float32"), 4) == 4
    assert ask(dataclasses.replace(halving(), args=(jnp.arange(3.0),)), 5) == 5
    assert ask(dataclasses.replace(halving(), g=lambda x, b: x / 3 + b), 6) == 6
    cache.clear()
    assert ask(halving(), 7) == 7


def test_screening_keeps_distinct_converging_settings_of_each_kind():
    anderson, (picard, aap, third, *_) = solvers.JaxoptAnderson, settings.textbook()
    seconds = {
        anderson(5, 3, 1e-12): 2,
        anderson(5, 3, 1e-30): 1,
        anderson(3, 1): 3,
        anderson(3, 2): 4,
        anderson(3, 3): 5,
        picard: 6,
        aap: 7,
        third: 8,
        solvers.OptimistixNewton(10): 10,
        solvers.OptimistixNewton(20): 9,
        settings.JAXOPT_ITERATION: math.inf,
    }
    chosen = screening.fastest_of_each_kind(seconds)
    assert [seconds[solver] for solver in chosen] == [1, 3, 4, 6, 7, 9]


def count_row(dtype, default, tuned, untuned):
    counts = {
        evaluations.DEFAULT: default,
        evaluations.ITERATION: None,
        settings.JAXOPT_TUNED.name: tuned,
        settings.JAXOPT_DEFAULT.name: untuned,
        evaluations.PER_CASE: min(filter(None, (tuned, untuned))),
    }
    row = {"problem": min(suite.TUNING), "dtype": dtype, "budget": 1000}
    return row | {"counts": counts, "not finite": []}


def test_a_failure_costs_the_budget_and_misses_the_targets():
    rows = [count_row("float32", 10, 40, 20), count_row("float64", None, 90, None)]
    assert evaluations.mean_cost(rows, evaluations.DEFAULT) == pytest.approx(100)
    report = evaluations.report(rows)
    assert [target.met for target in report.targets] == [False, False, False]
    assert report.targets[1].measured.startswith("1.67 of JAXopt Anderson(10, 3")
    assert len(report.losses) == 1


def timed_row(contraction, default=2):
    runs = {
        contest.DEFAULT: (default, True),
        contest.BARE: (0.5, True),
        "jaxaap Picard": (1, True),
        "JAXopt Anderson(2, 1, 1e-05)": (1, False),
        "JAXopt iteration": (6, True),
        "SciPy anderson()": (8, True),
    }
    rest = {"evaluations": 9, "compile seconds": None, "temporary states": None}
    by = {name: {"seconds": s, "solved": ok} | rest for name, (s, ok) in runs.items()}
    return {"name": f"toy, {contraction}", "contraction": contraction, "by": by}


def test_the_rival_is_the_fastest_solver_that_converges():
    row = timed_row("slow")
    assert contest.speed_up(row) == 3
    assert contest.speed_up(row, contest.TEXTBOOK) == 0.5
    assert contest.speed_up(row, "JAXopt Anderson") is None
    row["by"][contest.DEFAULT]["solved"] = False
    assert contest.speed_up(row) == 0


def test_one_slower_workload_misses_the_run_time_target():
    report = cheap.report([timed_row("slow", 0.75), timed_row("fast", 12)])
    overall, slow, fast, _ = report.targets
    assert overall.measured.startswith("2.00 times as fast, from 0.50 to 8.00")
    assert (overall.met, slow.met, fast.met) == (False, True, False)


def test_a_profile_divides_by_the_best_and_never_reaches_a_failure():
    ratios = plots.profile_ratios({"a": [2, None, None], "b": [6, 5, None]})
    assert ratios["a"].tolist() == [1, np.inf, np.inf]
    assert ratios["b"].tolist() == [3, 1, np.inf]


def test_filling_the_page_replaces_only_the_marked_block():
    filled = page.fill("a\n<!-- t -->\nold\n<!-- /t -->\nb", {"t": "new"})
    assert filled == "a\n<!-- t -->\n\nnew\n\n<!-- /t -->\nb"
    with pytest.raises(ValueError, match="lacks the markers"):
        page.fill("a", {"t": "new"})


def test_publishing_fills_every_block_and_draws_every_picture(tmp_path):
    docs = tmp_path / "docs"
    docs.mkdir()
    shutil.copy(page.DOCS / "benchmarks.md", docs)
    with pytest.raises(SystemExit, match="unchanged"):
        page.publish(docs)

    held_out = count_row("float64", 5, 9, None) | {"problem": min(suite.HELD_OUT)}
    solved = {"name": "toy", "solved": True, "default": 11.0, "bare": 10.0}
    states = dict.fromkeys(("solve", "gradient", "JAXopt"), 27.0)
    results = {
        "evaluations": [count_row("float32", 10, 40, 20), held_out],
        "cheap": [timed_row("slow"), timed_row("fast")],
        "small": [timed_row("slow")],
        "costly": [solved | {"evaluations": 9}],
        "memory": [{"name": "stencil", "budget": 100, "window": 9} | states],
        "compilation": {
            "seconds": {"toy": [3.0, 2.0]},
            "default traces": 1,
            "AAP traces": [1, 1, 1],
        },
        "growth": [solved | {"counts": [9, 9], "memory": 10.0}],
    }
    for part in PARTS:
        page.save(part, results[part])
    page.publish(docs)

    text = (docs / "benchmarks.md").read_text()
    assert all(block.strip() for _, block in BLOCK.findall(text))
    assert re.search(r"= 26 states +\| 27.0 to 27.0 states +\| \*\*missed", text)
    assert re.search(r"1.10 on toy +\| \*\*missed", text)
    assert re.search(r"1.50 to 1.50 times +\| met", text)
    drawn = {path.name for path in (docs / "assets").iterdir()}
    assert drawn == set(re.findall(r"\(assets/(.*?)\)", text))


def test_a_part_runs_alone_even_after_one_that_breaks(capsys, monkeypatch):
    halving_as = lambda name: dataclasses.replace(halving(), name=name)
    monkeypatch.setattr(growth, "measure", lambda options: 1 / 0)
    monkeypatch.setattr(suite, "cases", lambda names: [halving_as(*names)])
    with pytest.raises(SystemExit, match="broke: growth"):
        main(["growth", "evaluations", "--quick", "--only", "tanh"])
    assert re.search(r"deq/tanh-symmetric +\| \d+ .*\| 31 +\|", capsys.readouterr().out)


@pytest.mark.parametrize("argv", [["speed"], ["--quick", "--publish"]])
def test_a_bad_command_line_is_refused(argv):
    with pytest.raises(SystemExit, match="2"):
        main(argv)
