"""Compare the settings of a study by tests, ranks and scores, and export tables.

In place of a `Study`, all but `rpd` take a DataFrame with a row for each run; see `compare`.
"""

from jaxde.study.best_settings import best
from jaxde.study.estimates import rpd, success_rates
from jaxde.study.importance import importance
from jaxde.study.rank_tests import holm_adjust, rank_sum
from jaxde.study.scores import u_score
from jaxde.study.statistics import compare, friedman, signed_rank, totals
from jaxde.study.tables import export, to_csv, to_html, to_latex, to_markdown
from jaxde.study.wide_table import table

__all__ = [
    "best",
    "compare",
    "export",
    "friedman",
    "holm_adjust",
    "importance",
    "rank_sum",
    "rpd",
    "signed_rank",
    "success_rates",
    "table",
    "to_csv",
    "to_html",
    "to_latex",
    "to_markdown",
    "totals",
    "u_score",
]
