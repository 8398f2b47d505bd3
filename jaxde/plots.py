"""Plot a study, and write its report.

Each plot draws on the matplotlib axes that you pass, or else on a new figure.
"""

from jaxde.study.box_plots import boxes
from jaxde.study.plotting import (
    against_CR,
    against_p_m,
    convergence,
    critical_difference,
    dynamics,
    ecdf,
    heat_map,
    trace,
)
from jaxde.study.report import write_report

__all__ = [
    "against_CR",
    "against_p_m",
    "boxes",
    "convergence",
    "critical_difference",
    "dynamics",
    "ecdf",
    "heat_map",
    "trace",
    "write_report",
]
