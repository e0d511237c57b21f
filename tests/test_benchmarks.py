"""The benchmark counts, checks and scores fairly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import (
    cache,
    counting,
    families,
    gradients,
    page,
    plots,
    settings,
    solvers,
    suite,
    timing,
    workloads,
)
from benchmarks.__main__ import main
from benchmarks.cases import make_case
from benchmarks.parts import cheap, evaluations
from benchmarks.tally import Tally
from jaxaap.problems import Problem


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


def test_dense_newton_pays_for_each_column_of_the_jacobian():
    # One step solves a linear problem, and a second finds the residual small.
    outcome = counting.attempt(solvers.OptimistixNewton(), halving())
    assert outcome["evaluations"] == 2 * (1 + 3)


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
    np.testing.assert_allclose(gradients.reference(case), exact, rtol=1e-4)


def test_the_cache_answers_only_for_the_same_case_and_when_asked(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "FOLDER", tmp_path)
    ask = lambda case, reuse, value: cache.PeerCache(case, reuse).get("key", int, value)
    assert ask(halving(), True, 1) == 1
    assert ask(halving(), True, 2) == 1
    assert ask(halving(budget=7), True, 3) == 3
    assert ask(halving("float32"), True, 4) == 4
    assert ask(halving(), False, 5) == 5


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


def test_the_rival_is_the_fastest_outside_solver_that_converges():
    runs = {
        cheap.DEFAULT: (2, True),
        cheap.BARE: (0.5, True),
        "jaxaap Picard": (1, True),
        "JAXopt Anderson(2, 1, 1e-05)": (1, False),
        "JAXopt iteration": (6, True),
        "SciPy anderson()": (8, True),
    }
    by = {name: {"seconds": time, "solved": ok} for name, (time, ok) in runs.items()}
    assert cheap.speed_up({"by": by}) == 3
    assert cheap.speed_up({"by": by}, "JAXopt Anderson") is None
    by[cheap.DEFAULT]["solved"] = False
    assert cheap.speed_up({"by": by}) == 0


def test_a_profile_divides_by_the_best_and_never_reaches_a_failure():
    ratios = plots.profile_ratios({"a": [2, None, None], "b": [6, 5, None]})
    assert ratios["a"].tolist() == [1, np.inf, np.inf]
    assert ratios["b"].tolist() == [3, 1, np.inf]


def test_filling_the_page_replaces_only_the_marked_block():
    filled = page.fill("a\n<!-- t -->\nold\n<!-- /t -->\nb", {"t": "new"})
    assert filled == "a\n<!-- t -->\n\nnew\n\n<!-- /t -->\nb"
    with pytest.raises(ValueError, match="lacks the markers"):
        page.fill("a", {"t": "new"})


def test_a_part_runs_alone_from_the_command_line(capsys, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "FOLDER", tmp_path)
    main(["growth", "--quick", "--only", "stencil"])
    assert "stencil, side 100 to 316" in capsys.readouterr().out


@pytest.mark.parametrize("argv", [["speed"], ["--quick", "--publish"]])
def test_a_bad_command_line_is_refused(argv):
    with pytest.raises(SystemExit, match="2"):
        main(argv)
