"""The CEC 2015 learning-based suite (Liang, Qu, Suganthan and Chen 2014): its data."""

from typing import NamedTuple

import numpy as np

from jaxde.problems.instances import conditioned, generator
from jaxde.problems.problem import Compiled, Problem
from jaxde.problems.suites.constructions import COMPONENTS, Hybrid, evaluate
from jaxde.problems.suites.data import DataFolder, Folder, check_member, official_data, problem_name

FUNCTIONS = tuple(COMPONENTS)

# Variables mix only within blocks of these sizes, as in the official matrices.
_BLOCKS = {
    10: [3, 3, 4],
    30: [2, 3, 4, 5, 7, 9],
    50: [3, 4, 5, 6, 6, 8, 8, 10],
    100: [6, 6, 8, 8, 10, 10, 12, 12, 14, 14],
}
_BIAS_HUNDREDS = {
    9: [0, 1, 2],
    10: [0, 1, 2],
    11: [0, 1, 2, 3, 4],
    12: [0, 1, 1, 2, 2],
    13: [0, 1, 2, 3, 4],
    14: [0, 1, 2, 3, 3, 4, 4],
    15: [0, 1, 1, 2, 2, 3, 3, 4, 4, 5],
}


class _Data(NamedTuple):
    """A row for each component."""

    shifts: np.ndarray
    matrices: np.ndarray
    shuffles: np.ndarray
    biases: np.ndarray


def _read(data: DataFolder, function: int, dim: int) -> _Data:
    count = len(COMPONENTS[function])
    shuffles, biases = np.tile(np.arange(dim), (count, 1)), np.zeros(1)
    if any(isinstance(component.base, Hybrid) for component in COMPONENTS[function]):
        stem = f"shuffle_data_{function}_D{dim}"
        shuffles = data.rows(stem, count, dim) - 1
        if (np.sort(shuffles) != np.arange(dim)).any():
            raise data.damaged(stem, f"it does not hold permutations of 1 to {dim}")
    if count > 1:
        biases = data.rows(f"bias_{function}", count, 1)[:, 0]
        if biases.min() != 0:
            raise data.damaged(f"bias_{function}", "its least bias is not 0")
    shifts = data.rows(f"shift_data_{function}", count, 100)[:, :dim]
    matrices = data.rows(f"M_{function}_D{dim}", count, dim * dim).reshape(count, dim, dim)
    return _Data(shifts, matrices, shuffles.astype(int), biases)


def _generate(function: int, dim: int, instance: int) -> _Data:
    components, random = COMPONENTS[function], generator(f"cec2015 {function}", instance)
    if len(components) == 1:
        shifts, biases = random.uniform(-80, 80, (1, 100)), np.zeros(1)
    else:
        intervals = np.argsort(random.uniform(size=(10, 100)), axis=0)
        shifts = -80 + 16 * (intervals + random.uniform(size=(10, 100)))
        biases = 100.0 * np.array(_BIAS_HUNDREDS[function])
        random.shuffle(biases[1:] if function in (9, 11, 14) else biases)

    random, first = generator(f"cec2015 {function} {dim}", instance), components[0].base
    sizes = first.lengths(dim) if isinstance(first, Hybrid) and function < 9 else _BLOCKS[dim]
    matrices, shuffles = [], []
    for _ in components:
        blocks = np.zeros((dim, dim))
        for k, (size, end) in enumerate(zip(sizes, np.cumsum(sizes), strict=True)):
            condition = 1 if function == 6 else 1 + k % 2
            blocks[end - size : end, end - size : end] = conditioned(random, size, condition)
        order = random.permutation(dim)
        matrices.append(blocks[order][:, order])
        shuffles.append(np.argsort(order))
    return _Data(shifts[: len(components), :dim], np.array(matrices), np.array(shuffles), biases)


def cec2015(function: int, dim: int = 30, data_dir: Folder = None, instance: int = 0) -> Problem:
    """Function 1 to 15 on [-100, 100]^dim, dim 10, 30, 50 or 100, with minimum 100 * function.

    With `data_dir`, or the variable JAXDE_CEC_DATA, the organisers' files are read. Otherwise,
    and for any `instance` from 1, the data is a seeded instance of the same structure, and the
    problem's name says so.
    """
    function = check_member(2015, "function", function, FUNCTIONS)
    dim = check_member(2015, "dim", dim, tuple(_BLOCKS))
    folder = official_data(2015, data_dir, instance)
    data = _read(folder, function, dim) if folder else _generate(function, dim, instance)
    matrices: list[np.ndarray | None] = [
        (matrix[shuffle] if isinstance(component.base, Hybrid) else matrix).T.copy()
        for component, matrix, shuffle in zip(
            COMPONENTS[function], data.matrices, data.shuffles, strict=True
        )
    ]
    if function == 9:
        matrices[0] = None  # the organisers' program does not rotate this component
    return Problem(
        Compiled(evaluate, function),
        [(-100, 100)] * dim,
        (data.shifts, tuple(matrices), data.biases),
        f_opt=100.0 * function,
        x_opt=data.shifts[data.biases.argmin()],
        name=problem_name(2015, function, folder, instance),
        bias=100.0 * function,
    )
