"""Build CEC 2005 F7, F9 and F10, and the CEC 2008 large-scale suite."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import _limits
from jaxde._checks import check_count
from jaxde._types import Namespace, Numbers
from jaxde.problems import functions
from jaxde.problems.classic import conditioned, generator, transformed
from jaxde.problems.problem import Problem
from jaxde.problems.suites.data import DataFolder, Folder, check_member, official_data, problem_name
from jaxde.spec.problem import BuiltInFunction

FUNCTIONS_2005 = (7, 9, 10)
FUNCTIONS_2008 = (1, 2, 3, 4, 5, 6, 7)

# CEC 2008 F1 to F6: base function, file stem, half range, bias, range of a seeded shift
_SHIFTED = {
    1: (functions.sphere, "sphere", 100, -450.0, (-100, 100)),
    2: (functions.schwefel_2_21, "schwefel", 100, -450.0, (-100, 0)),
    3: (functions.rosenbrock, "rosenbrock", 100, 390.0, (-90, 90)),
    4: (functions.rastrigin, "rastrigin", 5, -330.0, (-5, 5)),
    5: (functions.griewank, "griewank", 600, -180.0, (-600, 600)),
    6: (functions.ackley, "ackley", 32, -140.0, (-30, 30)),
}
# CEC 2008 F7: the cells that hold FastFractal's bumps
_CELLS = [(resolution, cell) for resolution in (1, 2, 4) for cell in range(1, resolution + 1)]


def cec2005(function: int, dim: int = 30, data_dir: Folder = None, instance: int = 0) -> Problem:
    """Build F7, F9 or F10 of CEC 2005, g((x - o) M) + bias (Suganthan et al. 2005).

    g is rotated Griewank (7), shifted Rastrigin (9) or rotated Rastrigin (10). F7 is unbounded and
    starts in [0, 600]. The official matrices exist for dim 10, 30 and 50.
    See `cec2015` for `data_dir` and `instance`.

    Returns:
        A `Problem` whose `f_opt` is -180 for F7, and otherwise -330.
    """
    function = check_member(2005, "function", function, FUNCTIONS_2005)
    dim = (_limits.VARIABLES if function == 9 else _limits.ROTATED_VARIABLES).count("dim", dim)
    data = official_data(2005, data_dir, instance)
    base = functions.griewank if function == 7 else functions.rastrigin
    matrix = None
    if data:
        check_count("dim", dim, high=100)
        shift = data.rows(f"{base.__name__}_func_data", 1, 100)[0, :dim]
        if function != 9:
            matrix = data.rows(f"{base.__name__}_M_D{dim}", 1, dim * dim).reshape(dim, dim)
    else:
        low, high = (-600.0, 0.0) if function == 7 else (-4.5, 4.5)
        shift = generator(f"cec2005 {base.__name__}", instance).uniform(low, high, dim)
        random = generator(f"cec2005 matrix {function} {dim}", instance)
        if function == 7:
            matrix = conditioned(random, dim, 3) * (1 + 0.3 * random.standard_normal((dim, dim)))
        elif function == 10:
            matrix = conditioned(random, dim, 2)
    bias = -180.0 if function == 7 else -330.0
    return Problem(
        BuiltInFunction(transformed, base),
        [(-np.inf, np.inf) if function == 7 else (-5, 5)] * dim,
        (shift, matrix),
        f_opt=bias,
        x_opt=shift,
        name=problem_name(2005, function, data, instance),
        _seeded=not data,
        start_bounds=[(0, 600)] * dim if function == 7 else None,
        bias=bias,
    )


class Bumps(NamedTuple):
    """Holds a row for each bump and a column for each coordinate. An absent bump has height 0."""

    centre: Numbers
    sharpness: Numbers  # 1 / width
    height: Numbers


def _bumps(seed: int, dim: int) -> Bumps:
    """Draw each coordinate's bumps from the organisers' linear congruential generator."""
    states = [seed]
    for _ in range(16385):
        states.append((1664525 * states[-1] + 1013904223) % 2**32)
    table = np.array(states[2:]) / (2**32 - 1)
    rows = []
    for resolution, cell in _CELLS:
        k = 6 * np.arange(dim) + resolution + cell - 1
        for bump in (0, 1):
            sharpness = resolution * (2 - table[(k + 1 + 2 * bump) % 16384])
            centre = (cell - table[(k + 2 + 2 * bump) % 16384]) / resolution
            present = bump < np.floor(3 * table[(k + 1) % 256])
            rows.append((centre, sharpness, present / sharpness))
    return Bumps(*np.ascontiguousarray(np.swapaxes(rows, 0, 1)))


def _landscape(t: Numbers, bumps: Bumps, xp: Namespace) -> Numbers:
    total = 0.0
    for row in range(len(bumps.centre)):
        offset = t - bumps.centre[row]
        square = ((offset - xp.round(offset)) * bumps.sharpness[row]) ** 2
        dip = 1 + square * (-392 + square * (3088 - 6144 * square))
        total += xp.where(square < 0.25, bumps.height[row] * dip, 0)
    return total


def _twist(y: Numbers, symmetric: bool, xp: Namespace) -> Numbers:
    r = y - xp.trunc(y)
    return 4 * (r * (1 - (abs(r) if symmetric else r))) ** 2


def fast_fractal(symmetric: bool, x: Array, bumps: Bumps) -> Array:
    """Return MacNish's FastFractal "DoubleDip", sum_j L_j(x_j + twist(x_(j-1))), cyclically."""
    first, rest = (Bumps(*(part[:, cut] for part in bumps)) for cut in (np.s_[:1], np.s_[1:]))
    wrapped = _landscape(x[:1] + _twist(x[-1:], symmetric, jnp), first, jnp)
    return wrapped[0] + jnp.sum(_landscape(x[1:] + _twist(x[:-1], symmetric, jnp), rest, jnp))


@functools.lru_cache(maxsize=8)
def _fractal_minimum(seed: int, dim: int) -> tuple[np.ndarray, float]:
    """Return FastFractal's x_opt and f_opt: minimise each L_j alone, and undo the twist."""
    landscape = _bumps(seed, dim)
    spacing = 1 / 512
    grid = np.arange(0, 1, spacing)
    values = _landscape(grid[:, None], landscape, np)
    is_dip = (values <= np.roll(values, 1, axis=0)) & (values <= np.roll(values, -1, axis=0))
    candidates = grid[np.argsort(np.where(is_dip, values, np.inf), axis=0)[:4]]
    for _ in range(9):
        nearby = candidates + np.linspace(-spacing, spacing, 9)[:, None, None]
        lowest = _landscape(nearby, landscape, np).argmin(axis=0)
        candidates = np.take_along_axis(nearby, lowest[None], axis=0)[0]
        spacing /= 4
    values = _landscape(candidates, landscape, np)
    wanted = x = candidates[values.argmin(axis=0), np.arange(dim)]
    for _ in range(200):  # a contraction: the twist's slope is below 0.77 on [0, 1)
        x = (wanted - _twist(np.roll(x, 1), False, np)) % 1
    return x, float(values.min(axis=0).sum())


def _fractal_seed(data: DataFolder | None, instance: int) -> int:
    if data is None:
        return int(generator("cec2008 7", instance).randint(2, 2**31 - 1))
    seed = data.rows("fastfractal_doubledip_data", 1, 1).item()
    if seed != int(seed):
        raise data.damaged("fastfractal_doubledip_data", f"the seed {seed} is not whole")
    return int(seed)


def cec2008(
    function: int,
    dim: int = 100,
    data_dir: Folder = None,
    instance: int = 0,
    *,
    symmetric: bool = False,
) -> Problem:
    """Build a function of the CEC 2008 large-scale suite, for dim up to 1000 (Tang et al. 2007).

    F1 to F6 are the shifted sphere, Schwefel 2.21, Rosenbrock, Rastrigin, Griewank and Ackley. F7,
    FastFractal, has two official versions: the MATLAB package's, and with `symmetric` the C
    package's. See `cec2015` for `data_dir` and `instance`.

    Returns:
        A `Problem` whose `f_opt` is the suite's bias. For F7 the organisers give none, so it is
            computed here.
    """
    function = check_member(2008, "function", function, FUNCTIONS_2008)
    dim = check_count("dim", dim, high=1000)
    data = official_data(2008, data_dir, instance)
    name = problem_name(2008, function, data, instance)
    if function == 7:
        seed = _fractal_seed(data, instance)
        x_opt, f_opt = _fractal_minimum(seed, dim)
        return Problem(
            BuiltInFunction(fast_fractal, symmetric),
            [(-1, 1)] * dim,
            (_bumps(seed, dim),),
            f_opt,
            x_opt=x_opt,
            name=name + " symmetric" * symmetric,
            _seeded=not data,
        )
    base, stem, half_width, bias, shift_range = _SHIFTED[function]
    if data:
        shift = data.rows(f"{stem}_shift_func_data", 1, 1000)[0, :dim]
    else:
        shift = generator(f"cec2008 {function}", instance).uniform(*shift_range, size=dim)
    fun = BuiltInFunction(transformed, base)
    return Problem(
        fun,
        [(-half_width, half_width)] * dim,
        (shift,),
        bias,
        x_opt=shift,
        name=name,
        bias=bias,
        _seeded=not data,
    )
