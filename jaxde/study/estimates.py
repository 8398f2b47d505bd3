"""Estimate each setting's success rate, and its deviation from the optimum."""

import numpy as np
import pandas as pd
from scipy import stats

from jaxde._checks import check_number
from jaxde.study.contenders import axes_of, caveats
from jaxde.study.measures import Runs, model_of, successes
from jaxde.study.results import Study, group_rows
from jaxde.study.ties import THRESHOLD, is_negligible


def success_rates(study: Runs, confidence: float = 0.95) -> pd.DataFrame:
    """Estimate each setting's success rate, with Clopper and Pearson's (1934) exact interval.

    Returns:
        A row for each setting, with its axes, `runs`, `successes`, `rate`, and the interval's ends
            `low` and `high`.
    """
    model = model_of(study)
    axes = axes_of(model)
    rows = []
    for labels, part in group_rows(model.runs, axes):
        test = stats.binomtest(int(successes(part).sum()), len(part))
        low, high = test.proportion_ci(check_number("confidence", confidence, 0, 1))
        rates = {"runs": test.n, "successes": test.k, "rate": test.statistic}
        rows.append(labels | caveats(part, axes) | rates | {"low": low, "high": high})
    return pd.DataFrame(rows)


def rpd(
    study: Study, reference: float | None = None, *, threshold: float = THRESHOLD
) -> pd.DataFrame:
    """Compute each setting's relative percentage deviation, 100 |f - f*| / |f*|.

    Montgomery and Chen 2010, section III. f* is `reference`, or else the problem's optimum with
    its bias.

    Returns:
        A row for each setting, with its axes, and `rpd_mean` and `rpd_std` over its runs.
    """
    model = model_of(study)
    runs = model.runs
    axes = axes_of(model)
    best = study._per_run("f_opt") if reference is None else np.full(len(runs), reference)
    if not np.all(abs(best) > 0):
        raise ValueError("RPD divides by the optimum, which is 0 or unknown: give reference=.")
    errors = runs["error"].to_numpy()
    if reference is not None:
        errors = np.where(errors == np.inf, np.inf, runs["fun"] - reference)
    errors = np.where(is_negligible(errors, check_number("threshold", threshold, 0)), 0, errors)

    rows = []
    for labels, part in group_rows(runs.assign(rpd=100 * abs(errors / best)), axes):
        figures = {"rpd_mean": part["rpd"].mean(), "rpd_std": part["rpd"].std()}
        rows.append(labels | caveats(part, axes) | figures)
    return pd.DataFrame(rows)
