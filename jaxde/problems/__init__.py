"""Build test problems: the usual functions, and the CEC and BBOB suites.

Each of the usual functions takes `(dim, shift=False, rotate=False, instance=0)`, and has minimum 0
at `x_opt`. `shift` draws `x_opt` uniformly from the box, `rotate` applies a random orthogonal
matrix about it, and `instance` seeds both.

| Box | Functions |
|---|---|
| ±100 | `sphere`, `elliptic`, `cigar`, `discus`, `schwefel_1_2`, `schwefel_2_21` |
| ±100 | `step`, `salomon`, `schaffer` |
| ±10 | `schwefel_2_22`, `zakharov`, `levy` |
| others | `rastrigin` ±5.12, `griewank` ±600, `ackley` ±32, `rosenbrock` ±30 |
| others | `schwefel` ±500, `weierstrass` ±0.5, `katsuura` ±5 |

Examples:
    >>> from jaxde import problems
    >>> float(problems.sphere(2)([3, 4]))
    25.0
    >>> problems.rastrigin(10, shift=True, rotate=True)
    <Problem 'shifted rotated rastrigin (instance 0)', n = 10>
"""

from jaxde.problems.classic import (
    ackley,
    cigar,
    discus,
    elliptic,
    griewank,
    katsuura,
    levy,
    rastrigin,
    rosenbrock,
    salomon,
    schaffer,
    schwefel,
    schwefel_1_2,
    schwefel_2_21,
    schwefel_2_22,
    sphere,
    step,
    weierstrass,
    zakharov,
)
from jaxde.problems.suites import suite
from jaxde.problems.suites.cec_2005_2008 import cec2005, cec2008
from jaxde.problems.suites.cec_2015 import cec2015
from jaxde.problems.suites.cec_2017_2022 import cec2017, cec2022
from jaxde.problems.suites.coco import bbob

__all__ = [
    "ackley",
    "bbob",
    "cec2005",
    "cec2008",
    "cec2015",
    "cec2017",
    "cec2022",
    "cigar",
    "discus",
    "elliptic",
    "griewank",
    "katsuura",
    "levy",
    "rastrigin",
    "rosenbrock",
    "salomon",
    "schaffer",
    "schwefel",
    "schwefel_1_2",
    "schwefel_2_21",
    "schwefel_2_22",
    "sphere",
    "step",
    "suite",
    "weierstrass",
    "zakharov",
]
