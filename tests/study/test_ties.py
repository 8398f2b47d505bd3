"""Check that every test, rank and score uses one rule for ties."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from run_tables import table

import jaxde
from jaxde import stats

MINIMUM = 229.2843827084868


def verdicts(a, b, **options):
    """Return B's mark, mean rank, U-score and signed-rank wins against A, on two like problems."""
    samples = {"A": np.resize(a, 10), "B": np.resize(b, 10)}
    runs = table({(problem, name): one for problem in "fg" for name, one in samples.items()})
    ranks = stats.friedman(runs, **options).ranks.set_index("algorithm")
    return (
        stats.compare(runs, "A", **options)["mark"][0],
        ranks["mean_rank"]["B"],
        stats.u_score(runs, **options).set_index("algorithm")["score"]["B"],
        stats.signed_rank(runs, "A", **options)["better"][0],
    )


LEVEL = ("=", 1.5, 100, 0)
BETTER = ("+", 1, 200, 2)
SINGLE = np.float32(MINIMUM)


@pytest.mark.parametrize(
    ("a", "b", "options", "expected"),
    [
        (np.nextafter(MINIMUM, np.inf), MINIMUM, {}, LEVEL),
        (np.nextafter(MINIMUM, np.inf), MINIMUM, {"threshold": 0}, LEVEL),
        (MINIMUM + 5e-9, MINIMUM, {}, LEVEL),
        (MINIMUM + 2e-8, MINIMUM, {}, BETTER),
        (-MINIMUM, -MINIMUM - 5e-9, {}, LEVEL),
        (-MINIMUM, -MINIMUM - 1e-6, {}, BETTER),
        (MINIMUM * 1e9 * (1 + 1e-14), MINIMUM * 1e9, {}, LEVEL),
        (np.nextafter(SINGLE, SINGLE * 2), SINGLE, {}, LEVEL),
        (MINIMUM, 229.284, {}, LEVEL),
        (229.285, 229.284, {}, BETTER),
        (MINIMUM + 1e-3, 229.284, {}, BETTER),
        ([MINIMUM, MINIMUM / 1e4], [229.2844, 0.0229], {}, LEVEL),
        ([MINIMUM, 0.027385, 0.283197], [229.284, 0.027385, 0.283197], {}, LEVEL),
        ([4e-4, 0.123, 0.456], [0, 0.123, 0.456], {}, LEVEL),
        (100.2345678912345, 100, {}, BETTER),
        (1e-8, 0, {}, LEVEL),
        (9e-3, 1e-3, {"target": 1e-2}, LEVEL),
        (2e-2, 9e-3, {"target": 1e-2}, BETTER),
        (np.inf, np.inf, {}, LEVEL),
        (np.inf, 1e300, {}, BETTER),
    ],
)
def test_what_ties(a, b, options, expected):
    assert verdicts(a, b, **options) == expected


def test_small_steps_do_not_add_up_to_a_tie():
    steps = 1 + np.arange(40) * 0.04
    assert stats.rank_sum(steps[:20], steps[20:], threshold=0.1).p_value < 1e-6


def test_with_plain_ties_the_tests_are_scipys():
    rng = np.random.default_rng(0)
    a, b = rng.integers(0, 6, 25), rng.integers(1, 7, 30)
    assert stats.rank_sum(a, b).p_value == pytest.approx(scipy.stats.mannwhitneyu(a, b).pvalue)

    means = rng.normal(size=(2, 14)) + np.array([[0.8], [0]])
    runs = table({(f, "AB"[k]): [mean] for (k, f), mean in np.ndenumerate(means)})
    row = stats.signed_rank(runs, "A").iloc[0]
    expected = scipy.stats.wilcoxon(*means)
    assert (row["R_minus"], row["p_value"]) == pytest.approx(tuple(expected))


def random_runs(rng):
    """Draw runs that end in a few shared minima, of any size and sign. C's have six digits."""
    rows = []
    for problem in range(4):
        minima = np.append(rng.normal(size=2) * 10.0 ** rng.integers(-2, 12), 0)
        for name in "ABC":
            for seed, error in enumerate(rng.choice(minima, 8, p=rng.dirichlet([0.4] * 3))):
                curve = error + abs(minima).max() * (np.arange(5) < rng.integers(5))
                if name == "C":
                    curve = np.array([float(f"{one:.6g}") for one in curve])
                row = (f"F{problem % 2}", 10 + problem // 2, name, seed, curve[-1], curve)
                rows.append((*row, rng.integers(1, 99), rng.random()))
    names = ["problem", "dim", "algorithm", "seed", "error", "curve", "nfev", "seconds"]
    return pd.DataFrame(rows, columns=names)


def conclusions(runs):
    tests = stats.compare(runs, "A", holm=True).set_index(["problem", "dim", "algorithm"])
    of_each = [stats.u_score(runs, rule=rule) for rule in (2022, 2024, 2026)]
    of_each += [stats.friedman(runs).ranks, stats.signed_rank(runs, "A")]
    frames = [
        tests[["p_value", "effect", "mark"]],
        *(one.set_index("algorithm") for one in of_each),
    ]
    return [frame.to_dict() for frame in frames]


@pytest.mark.parametrize("seed", range(8))
def test_no_conclusion_changes_with_a_rounding_or_an_order(seed):
    rng = np.random.default_rng(seed)
    runs = random_runs(rng)
    curves = np.stack(runs["curve"].tolist())
    curves += rng.integers(-3, 4, curves.shape) * np.spacing(curves)
    curves += rng.uniform(-1e-13, 1e-13, curves.shape) * (curves == 0)
    moved = runs.assign(curve=list(curves), error=curves[:, -1])
    shuffled = moved.sample(frac=1, random_state=seed)[rng.permutation(runs.columns)]
    assert (moved["error"] != runs["error"]).mean() > 0.5
    assert conclusions(shuffled) == conclusions(runs)


@pytest.fixture(scope="module")
def reached():
    """Sweep a slow and a fast DE to a target far below 0, with no known optimum."""
    problem = jaxde.Problem(lambda x: (x**2).sum() - 1000, [(-5, 5)] * 3, f_opt=None)
    named = {"slow": jaxde.DE(12, F=1.1), "fast": jaxde.DE(12, F=0.6)}
    return jaxde.sweep(problem, named, None, 8, 6000, -999.99)


def test_runs_at_the_target_tie_and_only_their_evaluations_differ(reached):
    assert reached.runs["success"].all()
    for runs in (reached, reached.runs):
        assert stats.compare(runs, "slow")[["p_value", "effect"]].values.tolist() == [[1, 0.5]]
        assert stats.compare(runs, "slow", on="nfev")["mark"].tolist() == ["+"]
        assert stats.u_score(runs)["algorithm"].tolist() == ["fast", "slow"]


def test_a_run_that_gave_up_early_is_not_fast():
    runs = table({("f", "A"): [0] * 8, ("f", "B"): [1] * 8})
    runs = runs.assign(success=runs["error"] == 0, nfev=[900] * 8 + [10] * 8)
    assert stats.compare(runs, "A", on="nfev")["mark"].tolist() == ["-"]
    cells = stats.table(runs, on="nfev").iloc[0].tolist()
    assert cells == ["f", "9.00e+02 (0.00e+00) [8/8]", "[0/8] -"]
    runs.loc[:3, "success"] = False
    assert stats.table(runs, on="nfev")["A"][0] == "1.80e+03 [4/8]"


def test_a_mark_that_rests_on_unseen_digits_is_doubted_until_they_are_stated():
    runs = table({("f", "A"): [MINIMUM] * 8, ("f", "B"): [229] * 8})
    with pytest.warns(jaxde.AccuracyWarning, match="column digits"):
        stats.compare(runs, "A")
    for digits, mark in ((3, "="), (17, "+")):
        stated = runs.assign(digits=runs["algorithm"].map({"B": digits}))
        assert stats.compare(stated, "A")["mark"].tolist() == [mark]
    with pytest.warns(jaxde.AccuracyWarning, match="signed_rank"):
        stats.compare(runs[:9].assign(digits=17), "A")


def test_a_row_gets_the_digits_that_show_its_best():
    runs = table({("f", "\N{GREEK SMALL LETTER EPSILON}"): [MINIMUM], ("f", "B"): [MINIMUM + 0.01]})
    _, _, header, _, row, *_ = stats.to_latex(stats.table(runs)).splitlines()
    assert header == r"problem & $\epsilon$ & B \\"
    assert row == r"f & \textbf{2.2928e+02} & 2.2929e+02 = \\"


def test_the_wide_table():
    low, high = np.arange(1.0, 6), np.arange(6.0, 11)
    name = "B_1 & co"
    runs = table(
        {("f", "A"): high, ("f", name): low}
        | {("g", "A"): [MINIMUM] * 5, ("g", name): [MINIMUM + 1e-12] * 5}
    )
    assert stats.to_latex(stats.table(runs)).splitlines()[2:-2] == [
        r"problem & A & B\_1 \& co \\",
        r"\hline",
        r"f & 8.00e+00 (1.58e+00) & \textbf{3.00e+00 (1.58e+00) +} \\",
        r"g & \textbf{2.29e+02 (0.00e+00)} & \textbf{2.29e+02 (0.00e+00) =} \\",
        r"+ / = / - &  & 1 / 1 / 0 \\",
        r"mean rank & 1.75 & 1.25 \\",
    ]
    first_row = stats.to_csv(stats.table(runs)).splitlines()[1]
    assert first_row == "f,8.00e+00 (1.58e+00),3.00e+00 (1.58e+00) +"


def other_table():
    errors = {
        (f, name): 10.0**f * (k + np.arange(6) / 8) for f in (1, 3) for k, name in enumerate("BA")
    }
    return table(errors).rename(columns={"problem": "function"})


@pytest.mark.parametrize(
    "change",
    [
        lambda runs: runs[["error", "seed", "algorithm", "function"]],
        lambda runs: runs.assign(seed=range(len(runs))),
        lambda runs: runs.set_index(["function", "algorithm"]),
        lambda runs: runs.rename(columns=str.title),
        lambda runs: runs.reset_index(names="Unnamed: 0"),
        lambda runs: runs.assign(pop_size=runs["algorithm"].map({"A": 10, "B": 20})),
        lambda runs: runs.assign(error=runs["error"].astype(str), run=runs["seed"] + 1),
    ],
)
def test_another_librarys_table_is_understood(change):
    assert stats.compare(change(other_table()), "A")["mark"].tolist() == ["+", "+"]


def test_a_table_that_is_unclear_is_refused_or_doubted():
    runs = other_table()
    with pytest.raises(ValueError, match="decimal"):
        stats.compare(runs.assign(error="1,5"), "A")
    with pytest.raises(ValueError, match="seed and error"):
        stats.compare(runs.drop(columns="seed"), "A")
    with pytest.raises(ValueError, match="seconds"):
        stats.compare(runs.drop(columns="function").assign(seconds=range(len(runs))), "A")
    with pytest.warns(jaxde.AccuracyWarning, match="more than once"):
        stats.compare(runs.drop(columns="function"), "A")
    with pytest.warns(jaxde.AccuracyWarning, match="target="):
        stats.compare(runs.assign(success=True), "A")
    with pytest.warns(jaxde.AccuracyWarning, match="12 rows have no error"):
        unfinished = stats.compare(
            runs.assign(error=runs["error"].where(runs["algorithm"] == "A")), "A"
        )
    assert unfinished["mark"].tolist() == ["-", "-"]
    infeasible = runs.assign(feasible=runs["algorithm"] == "A")
    assert stats.compare(infeasible, "A")["mark"].tolist() == ["-", "-"]
