"""Test problems: the usual functions and the CEC suites. Each function returns a `Problem`."""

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
from jaxde.problems.suites.cec_2005 import cec2005
from jaxde.problems.suites.cec_2008 import cec2008
from jaxde.problems.suites.cec_2015 import cec2015

__all__ = [
    "ackley",
    "cec2005",
    "cec2008",
    "cec2015",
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
    "weierstrass",
    "zakharov",
]
