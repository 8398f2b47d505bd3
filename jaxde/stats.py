"""Tests, ranks and intervals for a study, and the export of tables."""

from jaxde.study.scores import u_score
from jaxde.study.statistics import (
    compare,
    friedman,
    holm_adjust,
    rank_sum,
    rpd,
    success_rates,
    totals,
)
from jaxde.study.tables import export, to_csv, to_html, to_latex, to_markdown

__all__ = [
    "compare",
    "export",
    "friedman",
    "holm_adjust",
    "rank_sum",
    "rpd",
    "success_rates",
    "to_csv",
    "to_html",
    "to_latex",
    "to_markdown",
    "totals",
    "u_score",
]
