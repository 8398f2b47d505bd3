"""Test problems: the usual functions and the CEC and BBOB suites, each as a `Problem`."""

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
from jaxde.problems.suites.catalogue import suite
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
