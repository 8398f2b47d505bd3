import numpy as np
import pytest
import scipy.stats
from run_tables import table

import jaxde
from jaxde import stats


def test_rank_sum_by_hand():
    assert stats.rank_sum([1, 2, 3, 4], [5, 6, 7, 8]) == pytest.approx((2 / 70, 1))
    assert stats.rank_sum([1, 2], [2, 3]).effect == 3.5 / 4
    assert stats.rank_sum([0] * 9, [0] * 9) == (1, 0.5)
    assert stats.rank_sum([np.nan] * 9, [1e300] * 9).effect == 0
    assert stats.rank_sum([np.inf] * 9, [np.inf] * 9) == (1, 0.5)


def test_holm_by_hand():
    np.testing.assert_allclose(stats.holm_adjust([0.04, 0.01, 0.03, 0.9]), [0.09, 0.04, 0.09, 0.9])


def test_marks_totals_threshold_and_correction():
    low, high = np.arange(1.0, 5), np.arange(5.0, 9)
    runs = table(
        {("a", "old"): high, ("a", "new"): low, ("b", "old"): low, ("b", "new"): high}
        | {("c", "old"): high * 1e-10, ("c", "new"): low * 1e-10}
    )
    marks = stats.compare(runs, "old")
    assert marks["mark"].tolist() == ["+", "-", "="]
    assert stats.totals(marks).to_dict("records") == [{"algorithm": "new", "+": 1, "=": 1, "-": 1}]
    assert stats.compare(runs, "old", threshold=0)["mark"].tolist() == ["+", "-", "+"]
    assert set(stats.compare(runs, "old", holm=True)["mark"]) == {"="}
    with pytest.raises(ValueError, match="not among"):
        stats.compare(runs, "olde")


def test_friedman_agrees_with_scipy_under_ties_and_survives_constants():
    means = np.random.default_rng(0).integers(0, 4, (9, 3)) + np.array([2, 0, 1])
    runs = table({(p, "abc"[a]): [mean] for (p, a), mean in np.ndenumerate(means)})
    ranks, *test = stats.friedman(runs)
    assert test == pytest.approx(list(scipy.stats.friedmanchisquare(*means.T)))
    assert (ranks["algorithm"][0], ranks["mean_rank"].sum()) == ("b", pytest.approx(6))
    assert stats.friedman(runs.assign(error=0.0))[1:] == (0, 1)


def test_success_intervals_by_hand():
    runs = table({("a", "x"): [0] * 30, ("a", "y"): [1] * 30})
    rates = stats.success_rates(runs.assign(success=runs["error"] == 0))
    edge = 0.025 ** (1 / 30)
    np.testing.assert_allclose(rates[["rate", "low", "high"]], [[1, edge, 1], [0, 0, 1 - edge]])


def test_rpd_divides_by_the_optimum_with_its_bias(study):
    biased = jaxde.sweep(jaxde.problems.cec2008(1, 2), jaxde.DE(8), seeds=3, max_evals=8)
    assert stats.rpd(biased)["rpd_mean"][0] == pytest.approx(biased.runs["error"].mean() / 4.5)
    with pytest.raises(ValueError, match="reference="):
        stats.rpd(study)
    assert stats.rpd(study, 2.0)["rpd_mean"][0] == pytest.approx(
        50 * abs(study.runs["fun"][:4] - 2).mean()
    )
