"""Build the bound-constrained suites of CEC 2017 and CEC 2022."""

import numpy as np
from jax import Array

from jaxde.problems import functions as f
from jaxde.problems.classic import generator
from jaxde.problems.problem import Problem
from jaxde.problems.suites import composition
from jaxde.problems.suites.composition import Hybrid, components
from jaxde.problems.suites.data import Folder, check_member, official_data, problem_name


def _levy_at_one(z: Array) -> Array:
    return f.levy(z - 1)


_HYBRIDS_2017 = {
    11: Hybrid((f.zakharov, f.rosenbrock, f.rastrigin), (2, 4, 4)),
    12: Hybrid((f.elliptic, f.schwefel, f.cigar), (3, 3, 4)),
    13: Hybrid((f.cigar, f.rosenbrock, f.lunacek), (3, 3, 4)),
    14: Hybrid((f.elliptic, f.ackley, f.schaffer_7, f.rastrigin), (2, 2, 2, 4)),
    15: Hybrid((f.cigar, f.hgbat, f.rastrigin, f.rosenbrock), (2, 2, 3, 3)),
    16: Hybrid((f.schaffer, f.hgbat, f.rosenbrock, f.schwefel), (2, 2, 3, 3)),
    17: Hybrid(
        (f.katsuura, f.ackley, f.griewank_rosenbrock, f.schwefel, f.rastrigin), (1, 2, 2, 2, 3)
    ),
    18: Hybrid((f.elliptic, f.ackley, f.rastrigin, f.hgbat, f.discus), (2, 2, 2, 2, 2)),
    19: Hybrid(
        (f.cigar, f.rastrigin, f.griewank_rosenbrock, f.weierstrass, f.schaffer), (2, 2, 2, 2, 2)
    ),
    20: Hybrid(
        (f.hgbat, f.katsuura, f.ackley, f.rastrigin, f.schwefel, f.schaffer_7), (1, 1, 2, 2, 2, 2)
    ),
}
_COMPONENTS_2017 = components(
    {
        1: [(f.cigar,)],
        3: [(f.zakharov,)],
        4: [(f.rosenbrock,)],
        5: [(f.rastrigin,)],
        6: [(f.schaffer_7,)],
        7: [(f.lunacek,)],
        8: [(f.rastrigin,)],
        9: [(_levy_at_one,)],
        10: [(f.schwefel,)],
        **{number: [(hybrid,)] for number, hybrid in _HYBRIDS_2017.items()},
        21: [(f.rosenbrock, 10), (f.elliptic, 20, 1e-6), (f.rastrigin, 30)],
        22: [(f.rastrigin, 10), (f.griewank, 20, 10), (f.schwefel, 30)],
        23: [(f.rosenbrock, 10), (f.ackley, 20, 10), (f.schwefel, 30), (f.rastrigin, 40)],
        24: [(f.ackley, 10, 10), (f.elliptic, 20, 1e-6), (f.griewank, 30, 10), (f.rastrigin, 40)],
        25: [
            (f.rastrigin, 10, 10),
            (f.happycat, 20),
            (f.ackley, 30, 10),
            (f.discus, 40, 1e-6),
            (f.rosenbrock, 50),
        ],
        26: [
            (f.schaffer, 10, 5e-4),
            (f.schwefel, 20),
            (f.griewank, 20, 10),
            (f.rosenbrock, 30),
            (f.rastrigin, 40, 10),
        ],
        27: [
            (f.hgbat, 10, 10),
            (f.rastrigin, 20, 10),
            (f.schwefel, 30, 2.5),
            (f.cigar, 40, 1e-26),
            (f.elliptic, 50, 1e-6),
            (f.schaffer, 60, 5e-4),
        ],
        28: [
            (f.ackley, 10, 10),
            (f.griewank, 20, 10),
            (f.discus, 30, 1e-6),
            (f.rosenbrock, 40),
            (f.happycat, 50),
            (f.schaffer, 60, 5e-4),
        ],
        29: [(_HYBRIDS_2017[15], 10), (_HYBRIDS_2017[16], 30), (_HYBRIDS_2017[17], 50)],
        30: [(_HYBRIDS_2017[15], 10), (_HYBRIDS_2017[18], 30), (_HYBRIDS_2017[19], 50)],
    }
)
FUNCTIONS_2017 = tuple(_COMPONENTS_2017)


def _seeded(
    label: str, instance: int, count: int, dim: int, blocks: composition.Blocks
) -> composition.Data:
    """Return seeded data for the `count` components of the function with this label."""
    shifts = composition.seeded_shifts(generator(label, instance), count, dim)
    return composition.seeded_data(generator(f"{label} {dim}", instance), shifts, blocks)


def _blocks_2017(function: int, dim: int) -> composition.Blocks:
    blocks = composition.alternating(composition.BLOCKS[dim])
    if function in _HYBRIDS_2017:
        blocks = [(size, 1 + function % 2) for size in _HYBRIDS_2017[function].lengths(dim)]
    elif function > 20:
        blocks = [(dim, 1)] if function == 24 and dim < 100 else composition.COMPOSITION_BLOCKS[dim]
    return blocks


def cec2017(function: int, dim: int = 30, data_dir: Folder = None, instance: int = 0) -> Problem:
    """Build function 1 or 3 to 30 of CEC 2017 (Awad, Ali, Suganthan, Liang and Qu 2016).

    `dim` is 10, 30, 50 or 100. The numbers and the values are those of the organisers' C program,
    its mistakes included. The revised report counts the same functions from 1 to 29.
    See `cec2015` for `data_dir` and `instance`.

    Returns:
        A `Problem` on [-100, 100]^dim, whose `f_opt` is 100 * function.
    """
    if np.ndim(function) == 0 and function == 2:
        raise ValueError(
            "the organisers withdrew F2 of CEC 2017. jaxde keeps the program's numbers, 1 and 3 "
            "to 30: what a table of 29 functions calls F2 is function 3."
        )
    function = check_member(2017, "function", function, FUNCTIONS_2017)
    dim = check_member(2017, "dim", dim, (10, 30, 50, 100))
    parts = _COMPONENTS_2017[function]
    folder = official_data(2017, data_dir, instance)
    if folder:
        data = composition.read_data(folder, function, dim, parts)
    else:
        data = _seeded(
            f"cec2017 {function}", instance, len(parts), dim, _blocks_2017(function, dim)
        )
    x_opt = None
    if function == 9:
        x_opt = data.shifts[0] + np.linalg.solve(data.matrices[0], np.ones(dim))
    name = problem_name(2017, function, folder, instance)
    biases = 100.0 * np.arange(len(parts))
    unrotated = 0 if function == 6 else None
    return composition.make_problem(
        name, parts, data, biases, 100.0 * function, unrotated, x_opt, seeded=not folder
    )


_HYBRIDS_2022 = {
    6: Hybrid((f.cigar, f.hgbat, f.rastrigin), (4, 4, 2)),
    7: Hybrid(_HYBRIDS_2017[20].bases, (1, 2, 2, 2, 1, 2)),
    8: Hybrid(
        (f.katsuura, f.happycat, f.griewank_rosenbrock, f.schwefel, f.ackley), (3, 2, 2, 1, 2)
    ),
}
_COMPONENTS_2022 = components(
    {
        1: [(f.zakharov,)],
        2: [(f.rosenbrock,)],
        3: [(f.schaffer_7,)],
        4: [(f.rastrigin,)],
        5: [(f.levy,)],
        **{number: [(hybrid,)] for number, hybrid in _HYBRIDS_2022.items()},
        9: [
            (f.rosenbrock, 10),
            (f.elliptic, 20, 1e-6),
            (f.cigar, 30, 1e-26),
            (f.discus, 40, 1e-6),
            (f.elliptic, 50, 1e-6),
        ],
        10: [(f.schwefel, 20), (f.rastrigin, 10), (f.hgbat, 10)],
        11: [
            (f.schaffer, 20, 5e-4),
            (f.schwefel, 20),
            (f.griewank, 30, 10),
            (f.rosenbrock, 30),
            (f.rastrigin, 20, 10),
        ],
        12: list(_COMPONENTS_2017[27]),
    }
)
FUNCTIONS_2022 = tuple(_COMPONENTS_2022)

_F_OPT_HUNDREDS = (3, 4, 6, 8, 9, 18, 20, 22, 23, 24, 26, 27)
_BIAS_HUNDREDS = {9: [0, 2, 3, 1, 4], 10: [0, 2, 1], 11: [0, 2, 3, 4, 2], 12: [0, 3, 5, 1, 4, 2]}
_UNROTATED = {3: 0, 9: 4, 10: 0}
_BLOCK_TENTHS = {
    6: [(3, 1), (3, 1), (4, 1)],
    7: [(1, 1), (1, 1), (2, 1), (2, 1), (2, 1), (2, 1)],
    8: [(1, 1), (2, 2), (2, 1), (2, 2), (3, 1)],
}


def _blocks_2022(function: int, dim: int) -> composition.Blocks:
    blocks: composition.Blocks = composition.COMPOSITION_BLOCKS[dim]
    if function < 9:
        blocks = [(dim * tenth // 10, c) for tenth, c in _BLOCK_TENTHS.get(function, [(10, 1)])]
    return blocks


def cec2022(function: int, dim: int = 10, data_dir: Folder = None, instance: int = 0) -> Problem:
    """Build function 1 to 12 of CEC 2022 (Kumar, Price, Mohamed, Hadi and Suganthan 2021).

    `dim` is 10 or 20. The values are those of the organisers' C program, its mistakes included.
    See `cec2015` for `data_dir` and `instance`.

    Returns:
        A `Problem` on [-100, 100]^dim, whose `f_opt` is between 300 and 2700.
    """
    function = check_member(2022, "function", function, FUNCTIONS_2022)
    dim = check_member(2022, "dim", dim, (10, 20))
    parts = _COMPONENTS_2022[function]
    folder = official_data(2022, data_dir, instance)
    if folder:
        data = composition.read_data(folder, function, dim, parts)
    else:
        data = _seeded(
            f"cec2022 {function}", instance, len(parts), dim, _blocks_2022(function, dim)
        )
    biases = 100.0 * np.array(_BIAS_HUNDREDS.get(function, [0]))
    f_opt = 100.0 * _F_OPT_HUNDREDS[function - 1]
    name = problem_name(2022, function, folder, instance)
    return composition.make_problem(
        name, parts, data, biases, f_opt, _UNROTATED.get(function), seeded=not folder
    )
