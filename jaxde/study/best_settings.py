"""Find the best setting of a study, and those that cannot be shown to be worse."""

import math

import numpy as np
import pandas as pd
from scipy import special

from jaxde._checks import check_number
from jaxde.study.contenders import Comparison, listed
from jaxde.study.measures import Measure, Runs, concatenate, standings
from jaxde.study.model import Model, Names
from jaxde.study.rank_tests import least_p_of_rank_sum
from jaxde.study.statistics import mean_ranks, warn_of_too_few
from jaxde.study.ties import THRESHOLD, Intervals

_LEAST_ALPHA = 1e-3  # the shuffles that are needed grow as 1 / alpha
_SHUFFLED_VALUES = 1e7  # for one critical gap, unless alpha needs more
_VALUES_AT_ONCE = 1e6
_LEAST_BATCHES = 10  # of 1 / alpha shuffles each
_MOST_BATCHES = 100


def _largest_gaps(means: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return each row's largest (mean_i - mean_j) / (error_i + error_j), as Dinkelbach does."""
    rows = np.arange(len(means))
    gaps = np.zeros(len(means))
    while True:
        high = np.argmax(means - gaps[:, None] * errors, axis=1)
        low = np.argmin(means + gaps[:, None] * errors, axis=1)
        larger = (means[rows, high] - means[rows, low]) / (errors[high] + errors[low])
        if np.ptp(errors) == 0 or (larger <= gaps).all():
            return larger
        gaps = np.maximum(gaps, larger)


def _critical_gap(scores: np.ndarray, sizes: np.ndarray, alpha: float) -> float:
    """Return the gap that some pair of settings exceeds in a share alpha of the shuffles."""
    # In a standard order, the result does not depend on that of the runs.
    scores = np.array(sorted(np.sort(scores).tolist()))
    sizes = np.sort(sizes)
    starts = np.cumsum(sizes) - sizes
    random = np.random.default_rng(0)
    batches = int(np.clip(_SHUFFLED_VALUES * alpha / scores.size, _LEAST_BATCHES, _MOST_BATCHES))
    shuffles = batches * math.ceil(1 / alpha)
    gaps = []
    at_once = math.ceil(_VALUES_AT_ONCE / scores.size)
    for done in range(0, shuffles, at_once):
        copies = np.tile(scores, (min(at_once, shuffles - done), 1, 1))
        shuffled = random.permuted(copies, axis=2).mean(axis=1)
        gaps.append(_largest_gaps(np.add.reduceat(shuffled, starts, axis=1) / sizes, sizes**-0.5))
    return float(np.quantile(np.concatenate(gaps), 1 - alpha, method="higher"))


def _survivors(
    blocks: list[Intervals], sizes: np.ndarray, is_best: np.ndarray, kept: np.ndarray, alpha: float
) -> np.ndarray:
    """Drop from `kept` the settings that are significantly worse than the best, until none is.

    Each block has `sizes` values of each setting, one setting after another.
    """
    kept = kept.copy()
    while (kept & ~is_best).any():
        runs = np.repeat(kept, sizes)
        ranks = np.array([Intervals(one.low[runs], one.high[runs]).ranks() for one in blocks])
        scores = special.ndtri(ranks / (runs.sum() + 1))
        own = sizes[kept]
        means = np.add.reduceat(scores.mean(axis=0), np.cumsum(own) - own) / own
        reach = _critical_gap(scores, own, alpha) * own**-0.5
        is_worse = means - reach > (means + reach)[is_best[kept]].min() + 1e-9  # more than rounding
        is_worse &= ~is_best[kept]
        if not is_worse.any():
            break
        kept[kept] = ~is_worse
    return kept


def _level_with_the_best(part: Comparison, is_best: np.ndarray, alpha: float) -> np.ndarray:
    """Test the runs of one problem or, of several, each problem's standings."""
    by_block = [[block.entries[name] for name in part.names] for block in part.blocks]
    kept = np.ones(len(part.names), bool)
    if len(by_block) > 1:
        blocks = [standings(entries) for entries in by_block]
        return _survivors(blocks, kept.astype(int), is_best, kept, alpha)

    (entries,) = by_block
    sizes = np.array([len(entry.rows) for entry in entries])
    tested = [concatenate([entry.intervals for entry in entries])]
    if part.measure.on != "nfev" and any(entry.failed for entry in entries):
        has_failed = (tested[0].low == np.inf).astype(int)
        tested.insert(0, Intervals(has_failed, has_failed))
    for values in tested:
        kept = _survivors([values], sizes, is_best, kept, alpha / len(tested))
    return kept


def _rows(part: Comparison, alpha: float) -> tuple[list[dict[str, object]], float]:
    """Return the rows of one group, and the least p-value that its last two settings can have."""
    measure = part.measure
    ranks = mean_ranks(part)
    is_best = ranks == ranks.min()
    is_level = _level_with_the_best(part, is_best, alpha)

    rows = []
    sizes = []
    for place in np.flatnonzero(is_level)[np.argsort(ranks[is_level], kind="stable")]:
        name = part.names[place]
        entries = [block.entries[name] for block in part.blocks]
        own = part.rows_of(name)
        has_result = any(entry.has_result for entry in entries)
        figures: dict[str, object] = {"best": bool(is_best[place] and has_result)}
        if len(entries) > 1:
            figures |= {"problems": len(entries), "mean_rank": ranks[place]}
        else:
            figures |= {"runs": len(own), "mean": measure.in_own_terms(measure.mean(own))}
            figures["median"] = measure.median(entries[0])
            figures |= part.caveats_of(part.blocks[0], *entries)
        if measure.has_no_result.any():
            figures["failed"] = int(measure.has_no_result[own].sum())
        rows.append(part.row_of(name, figures))
        sizes.append(len(own))

    if len(rows) < 2:
        return rows, 0.0
    if len(part.blocks) > 1:
        return rows, 2.0 ** (1 - len(part.blocks))
    return rows, least_p_of_rank_sum(sizes[0], min(sizes[1:]))


def traits_named(model: Model, per: Names) -> list[str]:
    """Resolve `per`, in which "problem" stands for all that names a problem."""
    names = listed(per)
    if "problem" in names:
        others = [name for name in names if name != "problem" and name not in model.problem_axes]
        names = [*model.problem_axes, *others]
    return model.resolve(names)


def best(
    study: Runs,
    over: Names = None,
    *,
    per: Names = "problem",
    on: str = "error",
    higher_is_better: bool | None = None,
    alpha: float = 0.05,
    threshold: float = THRESHOLD,
    target: float | None = None,
) -> pd.DataFrame:
    """Name the best setting, and those that are level with it, for each value of the other axes.

    The best has the fewest infeasible and NaN runs, and then the best mean. Over several problems
    it has the best mean rank, as in `friedman`. Another setting is dropped if

        its mean score - the best's > the largest such gap, in all but alpha of the shuffles

    where a score is the normal quantile of a rank, and a shuffle deals the scores out at random.
    The rest are then ranked and tested anew, until none is dropped (Hansen, Lunde and Nason 2011).
    Since the largest gap among all settings is the yardstick, it does no harm that the best was
    selected: among equal settings, the chance that any is dropped is at most alpha in each group.

    Args:
        study: A study, or a table with a row for each run.
        over: The axes or fields whose best values are sought. Default: all of the settings'.
        per: The traits that get an answer each, such as `["dim", "rotate"]`. Problems that agree
            in them are pooled, and each then counts once. `[]` pools all that the settings share.

    The other arguments are as in `compare`.

    Returns:
        A row for each setting that is the `best` or level with it, best first in each group. For
            one problem it has `runs`, `mean` and `median`, and for several, `problems` and
            `mean_rank`. If any run is infeasible or NaN, `failed` counts those.

    Examples:
        >>> import jaxde, pandas as pd
        >>> errors = [1, 3, 5, 7, 9] + [2, 4, 6, 8, 10] + [21, 22, 23, 24, 25]
        >>> runs = {"CR": sorted([0.1, 0.5, 0.9] * 5), "seed": [0, 1, 2, 3, 4] * 3, "error": errors}
        >>> jaxde.stats.best(pd.DataFrame(runs), over="CR")
            CR   best  runs  mean  median
        0  0.1   True     5   5.0     5.0
        1  0.5  False     5   6.0     6.0
    """
    alpha = check_number("alpha", alpha, _LEAST_ALPHA, 1)
    measure = Measure.of(study, listed(over), on, threshold, target, higher_is_better)
    model = measure.model
    per = traits_named(model, per)
    over = model.resolve(over) or [name for name in model.varied() if name not in per]
    if not over:
        raise ValueError("these runs have one setting, so there is nothing to compare.")
    grouped = Comparison.over(measure, over)
    grouped.check_rivals()
    if set(over) & set(per):
        raise ValueError(f"over={over} and per={per} name the same axis: leave it out of one.")
    if per == model.problem_axes:  # which the other traits name, if a trait is compared
        per = list(grouped.problem_of(grouped.blocks[0]))
    parts = grouped.on_shared_problems(
        grouped.split([one for one in per if one not in grouped.apart])
    )
    if not parts:
        raise ValueError("the settings share no problem: leave per= out, for each problem's best.")

    rows = []
    hopeless = []
    for part in parts:
        own, least_p = _rows(part, alpha)
        rows += own
        if least_p >= alpha:
            hopeless.append("problems" if len(part.blocks) > 1 else "runs")
    if hopeless:
        tests = f"a test between the last two settings, in {len(hopeless)} of {len(parts)} groups,"
        warn_of_too_few(hopeless[0], tests, alpha)
    return pd.DataFrame(rows)
