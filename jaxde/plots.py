"""Plot a study, and write its report.

Each plot draws on the matplotlib axes or the empty figure that you pass, or else on a new figure.
`row` and `col` take axes, traits or fields, whose values each get a row or column of panels.
"""

from jaxde.study.box_plots import boxes
from jaxde.study.heat_maps import heat_map
from jaxde.study.plotting import against_CR, against_p_m, convergence, dynamics, trace
from jaxde.study.rank_plots import critical_difference
from jaxde.study.report import write_report
from jaxde.study.run_times import ecdf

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
