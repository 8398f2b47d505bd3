"""Build the CEC 2015 learning-based suite, in both releases of the organisers' program."""

import dataclasses

import numpy as np

from jaxde._checks import match_name
from jaxde.problems import functions as f
from jaxde.problems.classic import generator
from jaxde.problems.problem import Problem
from jaxde.problems.suites import composition
from jaxde.problems.suites.composition import Hybrid, components
from jaxde.problems.suites.data import Folder, check_member, official_data, problem_name

_H1 = Hybrid((f.schwefel, f.rastrigin, f.elliptic), (3, 3, 4))
_H2 = Hybrid((f.griewank, f.weierstrass, f.rosenbrock, f.schaffer), (2, 2, 3, 3))
_H3 = Hybrid((f.schaffer, f.hgbat, f.rosenbrock, f.schwefel, f.elliptic), (1, 2, 2, 2, 3))

COMPONENTS = components(
    {
        1: [(f.elliptic,)],
        2: [(f.cigar,)],
        3: [(f.ackley,)],
        4: [(f.rastrigin,)],
        5: [(f.schwefel,)],
        6: [(_H1,)],
        7: [(_H2,)],
        8: [(_H3,)],
        9: [(f.schwefel, 20), (f.rastrigin, 20), (f.hgbat, 20)],
        10: [(_H1, 10), (_H2, 30), (_H3, 50)],
        11: [
            (f.hgbat, 10, 10),
            (f.rastrigin, 10, 10),
            (f.schwefel, 10, 2.5),
            (f.weierstrass, 20, 25),
            (f.elliptic, 20, 1e-6),
        ],
        12: [
            (f.schwefel, 10, 2.5),
            (f.rastrigin, 20, 10),
            (f.elliptic, 20, 1e-6),
            (f.schaffer, 30, 10),
            (f.happycat, 30, 10),
        ],
        13: [
            (_H3, 10),
            (f.rastrigin, 10, 10),
            (_H1, 10),
            (f.schwefel, 20, 2.5),
            (f.schaffer, 20, 10),
        ],
        14: [
            (f.happycat, 10, 10),
            (f.griewank_rosenbrock, 20, 2.5),
            (f.schwefel, 30, 2.5),
            (f.schaffer, 40, 10),
            (f.elliptic, 50, 1e-6),
            (f.cigar, 50, 1e-6),
            (f.rastrigin, 50, 10),
        ],
        15: [
            (f.rastrigin, 10, 0.1),
            (f.weierstrass, 10, 0.25),
            (f.happycat, 20, 0.1),
            (f.schwefel, 20, 0.025),
            (f.rosenbrock, 30, 1e-3),
            (f.hgbat, 30, 0.1),
            (f.katsuura, 40, 1e-5),
            (f.schaffer, 40, 10),
            (f.griewank_rosenbrock, 50, 0.025),
            (f.ackley, 50, 1e-3),
        ],
    }
)


FUNCTIONS = tuple(COMPONENTS)
DIMENSIONS = tuple(composition.BLOCKS)

NOVEMBER = "2014-11"
DECEMBER = "2014-12"
_NOVEMBER_SCHAFFER_FACTORS = {12: 5e-4, 13: 5e-4, 14: 5e-4, 15: 5e-6}

_BIAS_HUNDREDS = {
    9: [0, 1, 2],
    10: [0, 1, 2],
    11: [0, 1, 2, 3, 4],
    12: [0, 1, 1, 2, 2],
    13: [0, 1, 2, 3, 4],
    14: [0, 1, 2, 3, 3, 4, 4],
    15: [0, 1, 1, 2, 2, 3, 3, 4, 4, 5],
}


def _seeded(
    function: int, dim: int, instance: int, flat: bool
) -> tuple[composition.Data, np.ndarray]:
    """Return a function's seeded data, and its components' biases."""
    parts = COMPONENTS[function]
    random = generator(f"cec2015 {function}", instance)
    shifts = composition.cut_shifts(composition.seeded_shifts(random, len(parts), 100), dim, flat)
    biases = np.zeros(1)
    if len(parts) > 1:
        biases = 100.0 * np.array(_BIAS_HUNDREDS[function])
        random.shuffle(biases[1:] if function in (9, 11, 14) else biases)
    first = parts[0].base
    sizes = composition.BLOCKS[dim]
    if isinstance(first, Hybrid) and function < 9:
        sizes = first.lengths(dim)
    blocks = [(size, 1) for size in sizes] if function == 6 else composition.alternating(sizes)
    for_matrices = generator(f"cec2015 {function} {dim}", instance)
    return composition.seeded_data(for_matrices, shifts, blocks), biases


def _november_factors(function: int) -> np.ndarray:
    """Return the components' lambdas in the release of November 2014."""
    factors = np.array([part.factor for part in COMPONENTS[function]], float)
    for place, part in enumerate(COMPONENTS[function]):
        if part.base is f.schaffer:
            factors[place] = _NOVEMBER_SCHAFFER_FACTORS[function]
    return factors


def _check_release(release: str) -> str:
    """Return the release's standard name, or refuse one that the organisers did not make."""
    return match_name("release", release, (NOVEMBER, DECEMBER))


def suite_name(release: str) -> str:
    """Return the prefix of the names of a release's problems. The default's has no date."""
    if _check_release(release) == DECEMBER:
        return "cec2015"
    return f"cec2015-{NOVEMBER}"


def cec2015(
    function: int,
    dim: int = 30,
    data_dir: Folder = None,
    instance: int = 0,
    *,
    release: str = DECEMBER,
) -> Problem:
    """Build a function of the CEC 2015 learning-based suite (Liang, Qu, Suganthan and Chen 2014).

    The organisers' program has two releases, which read the same files but differ on F9 to F15.
    "2014-12" takes each component's shift from a row of its own. "2014-11" reads the rows as one
    list, and gives the Schaffer component a lambda of 5e-4 (5e-6 in F15) in place of 10. Their
    problems are named as in `cec2015-f13` and `cec2015-2014-11-f13`.

    Args:
        function: 1 to 15.
        dim: 10, 30, 50 or 100.
        data_dir: The folder of the organisers' files. Default: the variable JAXDE_CEC_DATA. With
            neither, the data is a seeded instance of the same structure, as the name then says.
        instance: Which seeded instance. Those from 1 are always seeded.
        release: "2014-12" or "2014-11".

    Returns:
        A `Problem` on [-100, 100]^dim, whose `f_opt` is 100 * function.

    Examples:
        >>> problem = cec2015(4, dim=10, instance=1)
        >>> problem.name, problem.f_opt
        ('cec2015-f4 (seeded instance 1)', 400.0)
    """
    release = _check_release(release)
    flat = release == NOVEMBER
    function = check_member(2015, "function", function, FUNCTIONS)
    dim = check_member(2015, "dim", dim, DIMENSIONS)
    parts = COMPONENTS[function]
    folder = official_data(2015, data_dir, instance)
    if folder:
        data = composition.read_data(folder, function, dim, parts, flat)
        biases = np.zeros(1)
        if len(parts) > 1:
            biases = folder.rows(f"bias_{function}", len(parts), 1)[:, 0]
            if biases.min() != 0:
                raise folder.damaged(f"bias_{function}", "its least bias is not 0")
    else:
        data, biases = _seeded(function, dim, instance, flat)
    name = problem_name(2015, function, folder, instance).replace("cec2015", suite_name(release))
    problem = composition.make_problem(
        name, parts, data, biases, 100.0 * function, 0 if function == 9 else None, seeded=not folder
    )
    if release == DECEMBER:
        return problem
    # A saved problem is known by its data, and at D = 100 the releases differ in the factors alone.
    return dataclasses.replace(problem, args=(*problem.args, _november_factors(function)))
