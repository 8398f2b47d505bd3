"""Check the conclusions from studies with many axes, on tables that are made by hand."""

import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from matplotlib.figure import Figure
from run_tables import table

import jaxde
from jaxde import stats


def grid(rng, seeds=8, **axes):
    """Return a full grid of runs whose errors are pure noise."""
    runs = pd.DataFrame(itertools.product(*axes.values(), range(seeds)), columns=[*axes, "seed"])
    return runs.assign(error=rng.lognormal(size=len(runs)))


def contest(rng):
    """Return three unequal algorithms on seven problems, with a few infeasible runs."""
    runs = grid(rng, problem=list("fghijkl"), algorithm=list("ABC"))
    runs["error"] *= runs["algorithm"].map({"A": 1, "B": 0.3, "C": 20})
    return runs.assign(feasible=rng.random(len(runs)) > 0.02)


def conclusions(runs):
    """Return the set of rows of each table, without the axis `selection`."""
    marks = stats.compare(runs, "A", holm=True)
    friedman = stats.friedman(runs)
    tables = [
        marks,
        stats.totals(marks),
        stats.signed_rank(runs, "A", holm=True),
        friedman.ranks[["algorithm", "mean_rank"]].assign(p=friedman.p_value, Q=friedman.statistic),
        stats.u_score(runs),
        stats.table(runs, "A")[["problem", "A", "B", "C"]],
        stats.best(runs, "algorithm"),
        stats.best(runs, "algorithm", per=[]),
        stats.importance(runs).query("share > 0").round(9),
    ]
    tables = [one.drop(columns="selection", errors="ignore") for one in tables]
    return [set(one.itertuples(index=False)) for one in tables]


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2))])
def test_no_conclusion_changes_with_an_idle_axis_or_the_order_of_the_runs(seed):
    rng = np.random.default_rng(seed)
    runs = contest(rng)
    expected = conclusions(runs)
    tripled = pd.concat(runs.assign(selection=name) for name in ("strict", "ties", "other"))
    assert conclusions(tripled) == expected
    assert conclusions(runs.sample(frac=1, random_state=seed)) == expected


def is_about_5_percent(false, of):
    return scipy.stats.binomtest(int(false), of, 0.05).pvalue > 1e-3


def test_without_a_difference_5_percent_of_a_grids_marks_are_false():
    runs = grid(np.random.default_rng(0), 12, problem=range(12), F=range(40), algorithm=list("AB"))
    marks = stats.compare(runs, "A")["mark"]
    assert is_about_5_percent((marks != "=").sum(), 480)


def test_cells_of_a_grid_are_not_further_problems():
    """Each problem favours one side at random, under every F. Pooled cells would be sure of it."""
    rng = np.random.default_rng(0)
    runs = grid(rng, 1, F=range(120), problem=range(10), algorithm=list("AB"))
    runs = pd.concat(runs.assign(CR=CR) for CR in (0.1, 0.9))
    tests = stats.signed_rank(runs, "A")
    assert (tests[["better", "level", "worse"]].sum(axis=1) == 10).all()
    assert is_about_5_percent((tests.query("CR == 0.1")["mark"] != "=").sum(), 120)


def test_a_baseline_needs_no_value_on_an_axis_that_it_lacks():
    rng = np.random.default_rng(0)
    own = grid(rng, problem=list("fg"), algorithm=["DE"], F=[0.5, 0.8], CR=[0.1, 0.9])
    own["error"] += 100 * (own["CR"] == 0.9)
    jade = grid(rng, problem=list("fg"), algorithm=["JADE"])
    runs = pd.concat([own, jade.assign(error=jade["error"] + 50)])
    for by in ("algorithm", ["F", "CR"], ["algorithm", "F", "CR"]):
        marks = stats.compare(runs, "JADE", by)
        assert marks["mark"].tolist() == ["+", "-"] * 4
        assert stats.totals(marks)["+"].tolist() == [2, 0, 2, 0]
    assert stats.compare(runs, "DE")["mark"].tolist() == ["-", "+"] * 4
    for baseline in [(0.5, 0.9), {"CR": 0.9, "F": 0.5}]:
        assert stats.compare(own, baseline, ["F", "CR"])["mark"].tolist() == ["+", "+", "="] * 2
    with pytest.raises(ValueError, match="fits 2 settings"):
        stats.compare(own, 0.5, ["F", "CR"])
    assert stats.table(runs, "JADE")["JADE"][:4].nunique() == 1
    third = jade.assign(algorithm="X", F="n/a", CR="n/a")  # as a study writes it
    marks = stats.totals(stats.compare(pd.concat([runs, third]), "JADE"))
    assert marks.query("algorithm == 'X'").values.tolist() == [["n/a", "n/a", "X", 2, 0, 0]]
    found = stats.best(runs, ["F", "CR"]).query("problem == 'f'")
    assert set(zip(found["algorithm"], found["CR"], strict=True)) == {("DE", 0.1), ("JADE", "n/a")}


def test_an_axis_that_changes_along_with_the_compared_one_is_shown(study):
    first = study.select(crossover="bin")
    diagonal = jaxde.Study.concat([first.select(F=0.6, CR=0.1), first.select(F=0.9, CR=0.9)])
    assert stats.compare(diagonal, 0.6, "F")[["F", "CR"]].values.tolist() == [[0.9, 0.9]]


def test_an_uneven_study_pools_the_shared_problems_and_says_so():
    runs = contest(np.random.default_rng(0))
    uneven = runs.query("algorithm != 'C' or problem != 'l'")
    shared = runs.query("problem != 'l'")
    for pooled in (
        lambda runs: stats.friedman(runs).ranks,
        lambda runs: stats.signed_rank(runs, "A"),
        lambda runs: stats.totals(stats.compare(runs, "A")),
        lambda runs: stats.table(runs).tail(2).reset_index(drop=True),
        lambda runs: stats.best(runs, per=[]),
        stats.u_score,
        stats.importance,
    ):
        with pytest.warns(jaxde.AccuracyWarning, match=r"share.*Left out: l\."):
            pd.testing.assert_frame_equal(pooled(uneven), pooled(shared))
    with pytest.warns(jaxde.AccuracyWarning, match=r"baseline has no runs. Left out: l\."):
        assert len(stats.compare(uneven, "C")) == 12


def test_the_feasible_share_ranks_first_and_shows():
    errors = {"always": [9] * 8, "mostly": [1] * 7 + [np.inf], "never": [np.inf] * 8}
    errors["mostly too"] = [2] * 7 + [np.inf]
    runs = table({(f, name): own for f in range(6) for name, own in errors.items()})
    ranks = stats.friedman(runs).ranks
    assert ranks["algorithm"].tolist() == ["always", "mostly", "mostly too", "never"]
    assert stats.signed_rank(runs, "mostly")["mark"].tolist() == ["+", "-", "-"]
    assert stats.compare(runs, "always")["failed"].tolist()[:3] == [1, 8, 1]
    row = stats.table(runs).iloc[0]
    assert (row["mostly"], row["never"]) == ("1.00e+00 (0.00e+00) [1/8 failed] +", "[8/8 failed] -")
    found = stats.best(runs.query("problem == 0"))
    assert found["algorithm"].tolist() == ["always", "mostly", "mostly too"]


@pytest.mark.filterwarnings("ignore:there are too few")
def test_values_that_round_alike_get_their_own_headers():
    runs = grid(np.random.default_rng(0), 2, F=[0.7, 0.70001])
    assert stats.table(runs).columns[-2:].tolist() == ["F = 0.7", "F = 0.70001"]


@pytest.mark.filterwarnings("ignore:there are too few")
def test_the_aocc_of_an_infeasible_run_counts_in_every_figure():
    runs = table({("f", "A"): [0.5] * 4, ("f", "B"): [0.8, 0, 0, 0]})
    runs = runs.assign(aocc=runs["error"], feasible=runs["error"] > 0)
    assert stats.table(runs, on="aocc")["B"][0] == "2.00e-01 (4.00e-01) [3/4 failed] ="
    marks = stats.compare(runs, "A", on="aocc")
    assert marks[["median", "failed"]].values.tolist() == [[0, 3]]
    found = stats.best(runs, on="aocc", alpha=0.001)
    assert found[["best", "mean", "median"]].values.tolist() == [[True, 0.5, 0.5], [False, 0.2, 0]]
    assert not stats.best(runs.assign(aocc=0, feasible=False), on="aocc")["best"].any()
    ax = jaxde.plots.boxes(runs, Figure(), on="aocc")
    assert [line.get_ydata()[0] for line in ax.lines if line.get_linewidth() > 1.5] == [0.5, 0]
    assert "1/4 feasible" in ax.get_xticklabels()[1].get_text()
    assert stats.importance(runs.query("aocc < 0.8"), on="aocc")["share"][0] == pytest.approx(1)


def test_a_gap_in_failures_outranks_any_gap_in_the_mean():
    errors = {(f, "A"): [10.0**f] * 2 for f in range(6)} | {(f, "B"): [0, 0] for f in range(6)}
    runs = table(errors | {(0, "B"): [0, np.inf]})
    assert stats.signed_rank(runs, "A")[["R_plus", "R_minus"]].values.tolist() == [[15, 6]]


def test_too_few_runs_or_problems_are_said_to_be_so():
    runs = grid(np.random.default_rng(0), 3, problem=list("fghi"), algorithm=list("AB"))
    for test, what in [
        (lambda: stats.compare(runs, "A"), "runs"),
        (lambda: stats.table(runs), "runs"),
        (lambda: stats.best(runs), "runs"),
        (lambda: stats.best(runs, per=[]), "problems"),
        (lambda: stats.signed_rank(runs, "A"), "problems"),
        (lambda: stats.friedman(runs), "problems"),
    ]:
        with pytest.warns(UserWarning, match=f"too few {what}"):
            test()
    four = grid(np.random.default_rng(0), 4, problem=list("fg"), algorithm=list("AB"))
    with pytest.warns(UserWarning, match="2 of 2 tests"):
        stats.compare(four, "A", holm=True)


@pytest.mark.filterwarnings("error")
def test_any_column_can_be_tested_in_either_direction():
    runs = contest(np.random.default_rng(0))
    own = runs.assign(gain=-runs["error"], aocc=-runs["error"]).drop(columns="error")
    for options in ({"on": "gain", "higher_is_better": True}, {"on": "aocc"}):
        marks = stats.compare(own, "A", **options)
        assert marks["p_value"].equals(stats.compare(runs, "A")["p_value"])
        assert marks["mark"].equals(stats.compare(runs, "A")["mark"])
        assert marks["median"].equals(-stats.compare(runs, "A")["median"])
        assert stats.friedman(own, **options).ranks.equals(stats.friedman(runs).ranks)
        assert stats.best(own, **options)["algorithm"].equals(stats.best(runs)["algorithm"])
    assert set(stats.compare(own, "C", on="gain")["mark"]) <= {"-", "="}
    solved = runs.assign(success=runs["algorithm"] == "B")
    assert stats.signed_rank(solved, "A", on="successes")["mark"].tolist() == ["+", "="]
    with pytest.raises(ValueError, match="numbers"):
        stats.compare(runs.assign(note="text"), "A", on="note")
    with pytest.raises(ValueError, match="target="):
        stats.compare(own, "A", on="gain", target=1)


def test_best_names_the_best_and_those_level_with_it_for_each_other_axis():
    runs = grid(np.random.default_rng(0), 10, crossover=["bin", "exp"], F=range(4), CR=range(5))
    is_good = (runs["F"] == 1) & (runs["CR"] // 2 == (runs["crossover"] == "exp"))
    runs["error"] += 100 * ~is_good
    found = stats.best(runs, over=["F", "CR"])
    expected = {("bin", 1, 0), ("bin", 1, 1), ("exp", 1, 2), ("exp", 1, 3)}
    assert set(found[["crossover", "F", "CR"]].itertuples(index=False)) == expected
    assert found["best"].tolist() == [True, False] * 2
    means = runs.groupby(["crossover", "F", "CR"])["error"].mean().groupby("crossover").min()
    assert found["mean"][::2].tolist() == pytest.approx(means.tolist())


def test_best_shows_every_field_of_sampled_settings():
    rng = np.random.default_rng(0)
    settings = sampled(rng, 20)
    runs = with_response(rng, settings, 5)
    assert stats.best(runs, on="y").columns[:4].tolist() == list(settings)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:there are too few")
@pytest.mark.parametrize("kind", ["even", "uneven", "rare failures", "with worse ones", "pooled"])
def test_best_seldom_drops_any_of_many_equal_settings(kind):
    rng = np.random.default_rng(0)
    runs = grid(rng, 6, pop_size=range(100), CR=range(12))
    if kind == "uneven":
        runs = runs.query("CR < 6 or seed < 2")
    if kind == "rare failures":
        runs["error"] = (rng.random(len(runs)) < 0.03).astype(float)
    if kind == "with worse ones":
        worse = grid(rng, 6, pop_size=range(100), CR=range(12, 24))
        runs = pd.concat([runs, worse.assign(error=worse["error"] + 100)])
    if kind == "pooled":
        runs = runs.assign(problem=runs["seed"], seed=0)
    found = stats.best(runs, "CR", per=[]).query("CR < 12")
    false = 100 - (found.groupby("pop_size").size() == 12).sum()
    assert scipy.stats.binomtest(false, 100, 0.05, alternative="greater").pvalue > 0.01


def shares(runs, **options):
    found = stats.importance(runs, on="y", **options)
    assert found["share"].round(12).is_monotonic_decreasing
    return found.set_index("field")["share"]


def with_response(rng, settings, seeds):
    """Add a response with the shares F 0.4, crossover 0.1, F x CR 0.3, and noise 0.2."""
    runs = settings.merge(pd.DataFrame({"seed": range(seeds)}), how="cross")
    effects = {
        "F": np.cos(2 * np.pi * runs["F"]) * 2**0.5,
        "CR": np.sign(runs["CR"] - 0.5),
        "crossover": np.where(runs["crossover"] == "bin", 1, -1),
    }
    y = 0.4**0.5 * effects["F"] + 0.1**0.5 * effects["crossover"]
    y += 0.3**0.5 * effects["F"] * effects["CR"] + rng.normal(0, 0.2**0.5, len(runs))
    return runs.assign(y=y)


def sampled(rng, count):
    return pd.DataFrame(
        {
            "F": rng.random(count),
            "CR": rng.random(count),
            "crossover": rng.choice(["bin", "exp"], count),
            "pop_size": np.round(10 ** rng.uniform(1, 2.3, count)),
        }
    )


@pytest.mark.parametrize("design", ["full", "uneven", "sampled", "sampled once"])
def test_importance_recovers_known_shares(design):
    rng = np.random.default_rng(0)
    axes = {"F": np.arange(6) / 6, "CR": [0.1, 0.3, 0.7, 0.9], "crossover": ["bin", "exp"]}
    settings = grid(rng, 1, **axes, pop_size=[10, 20, 40]).drop(columns=["seed", "error"])
    runs = {
        "full": lambda: with_response(rng, settings, 10),
        "uneven": lambda: with_response(rng, settings.sample(110, random_state=0), 20).sample(
            frac=0.7, random_state=0
        ),
        "sampled": lambda: with_response(rng, sampled(rng, 600), 3),
        "sampled once": lambda: with_response(rng, sampled(rng, 2000), 1),
    }[design]()
    found = shares(runs)
    expected = pd.Series({"F": 0.4, "F x CR": 0.3, "crossover": 0.1})
    assert found.index[:3].tolist() == expected.index.tolist()
    np.testing.assert_allclose(found[:3], expected, atol=0.05)
    assert found[3:].sum() < 0.02


def test_a_share_does_not_depend_on_which_fields_are_asked_for():
    rng = np.random.default_rng(0)
    runs = grid(rng, F=[0, 0.5, 1], CR=[0, 0.5, 1]).eval("y = 2 * F + CR")
    assert shares(runs, over="CR").to_dict() == pytest.approx({"CR": 0.2})
    named = runs.assign(algorithm=runs["F"].astype(str) + runs["CR"].astype(str))
    assert shares(named, over="algorithm").to_dict() == pytest.approx({"algorithm": 1})
    runs = with_response(rng, sampled(rng, 100), 3)
    expected = shares(runs)[["F", "crossover", "F x crossover"]].to_dict()
    assert shares(runs, over=["crossover", "F"]).to_dict() == pytest.approx(expected)


@pytest.mark.slow
def test_importance_seldom_credits_noise():
    rng = np.random.default_rng(0)
    false = 0
    for _ in range(10):
        false += shares(sampled(rng, 100).assign(seed=0, y=rng.normal(size=100))).any()
        runs = grid(rng, 3, F=range(4), CR=range(3), crossover=["bin", "exp"])
        false += shares(runs.assign(y=np.log(runs["error"]))).any()
    assert scipy.stats.binomtest(false, 20, 0.05, alternative="greater").pvalue > 0.01


def test_importance_warns_of_what_the_design_cannot_tell_apart():
    rng = np.random.default_rng(0)
    settings = sampled(rng, 200)
    with pytest.warns(jaxde.AccuracyWarning, match="cannot tell CR from F"):
        found = shares(with_response(rng, settings.assign(CR=1 - settings["F"] ** 2), 2))
    assert found.index[0] == "F or CR"
    half = grid(rng, F=[0, 1], CR=[0, 1]).eval("pop_size = (F + CR) % 2").eval("y = error")
    with pytest.warns(jaxde.AccuracyWarning, match="F x CR from the single fields"):
        shares(half)


def test_a_field_that_only_one_algorithm_has_gets_its_own_share():
    rng = np.random.default_rng(0)
    own = grid(rng, algorithm=["DE"], F=[-1, 1], CR=[-1, 1]).eval("y = F + F * CR")
    other = grid(rng, algorithm=["JADE"]).assign(y=2.5)
    found = shares(pd.concat([own, other]))
    # Four settings of five have F and CR, and the two algorithms' means give a variance of 1.
    expected = {"algorithm": 1 / 2.6, "F": 0.8 / 2.6, "F x CR": 0.8 / 2.6, "CR": 0}
    assert found.to_dict() == pytest.approx(expected)


def test_opposite_effects_on_two_problems_do_not_cancel():
    runs = grid(np.random.default_rng(0), problem=list("fg"), F=[0, 1], CR=[0, 1])
    runs["y"] = runs["CR"] * np.where(runs["problem"] == "f", 1, -100)
    assert shares(runs)["CR"] == pytest.approx(1)
    assert stats.importance(runs, per="problem", on="y")["problem"].tolist() == list("ffgg")


@pytest.mark.filterwarnings("ignore:there are too few")
def test_a_study_takes_its_fields_and_joins_in_any_order(study):
    pieces = [study.select(CR=CR, seed=seed) for CR in (0.9, 0.1) for seed in ([3, 0], [2, 1])]

    def rows(study):
        tables = [
            stats.compare(study, "bin", by="crossover"),
            stats.friedman(study, by=["crossover", "CR"]).ranks,
            stats.best(study, ["F", "CR"], on="nfev"),
            stats.importance(study).round(9),
        ]
        return [set(one.itertuples(index=False)) for one in tables]

    assert rows(jaxde.Study.concat(pieces)) == rows(study)
    by_field = stats.compare(study, "bin", by="crossover")
    assert by_field.columns[:3].tolist() == ["F", "CR", "crossover"]
    assert by_field["p_value"].equals(stats.compare(study, study.runs["algorithm"][0])["p_value"])


@pytest.mark.slow
def test_a_trait_is_compared_on_problems_that_agree_in_the_others():
    sizes = [jaxde.problems.sphere(2), jaxde.problems.sphere(8)]
    sizes += [jaxde.problems.ackley(2), jaxde.problems.ackley(8)]
    study = jaxde.sweep(sizes, jaxde.DE(10), {"F": [0.6, 2.0]}, seeds=6, max_evals=400)
    marks = stats.compare(study.select(F=0.6), 2, by="dim")
    expected = [["sphere", 8, "-"], ["ackley", 8, "-"]]
    assert marks[["function", "dim", "mark"]].values.tolist() == expected
    assert stats.importance(study, per="dim")["dim"].tolist() == [2, 8]
    with pytest.warns(UserWarning, match="too few problems"):
        found = stats.best(study, per="dim").query("best")
    assert found[["dim", "F", "problems"]].values.tolist() == [[2, 0.6, 2], [8, 0.6, 2]]
