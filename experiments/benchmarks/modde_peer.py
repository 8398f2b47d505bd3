"""Run the `modde` package on `ioh`'s BBOB functions, with settings that have jaxde's names."""

from collections.abc import Mapping
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from numpy.typing import ArrayLike

Setting = Mapping[str, Any]

TARGET = 1e-8
_BASE_AND_REFERENCE = {
    "rand/1": ("rand", None),
    "rand/2": ("rand", None),
    "best/1": ("best", None),
    "best/2": ("best", None),
    "current-to-best/1": ("target", "best"),
    "current-to-rand/1": ("target", "rand"),
    "rand-to-best/1": ("rand", "best"),
    "current-to-pbest/1": ("target", "pbest"),
    "rand-to-pbest/1": ("rand", "pbest"),
}
_REPAIRS = {
    "clip": "saturate",
    "wrap": "toroidal",
    "resample": "unif_resample",
    "reflect": "mirror",
    "midpoint": "hvb",
}
_CONTROLS = {None: None, "jde": "jDE", "jade": "shade", "shade": "shade", "cobide": "jDE"}


class Outcome(NamedTuple):
    """Holds a run's last error and its area over the convergence curve."""

    error: float
    aocc: float


def aocc(errors: ArrayLike, budget: int, limits: tuple[float, float] = (TARGET, 1e2)) -> float:
    """Return the area over the curve of these errors. A short run keeps its best error."""
    best = np.minimum.accumulate(np.asarray(errors, float)[:budget])
    logs = np.log(np.clip(np.pad(best, (0, budget - len(best)), "edge"), *limits))
    low, high = np.log(limits)
    return float(np.mean((high - logs) / (high - low)))


def keywords(setting: Setting) -> dict[str, Any]:
    """Translate a setting into modde's keywords. What modde lacks becomes the nearest it has."""
    base, reference = _BASE_AND_REFERENCE[setting["mutation"]]
    return {
        "lambda_": setting["pop_size"],
        "F": np.array([setting["F"]], float),
        "CR": np.array([setting["CR"]], float),
        "mutation_base": base,
        "mutation_reference": reference,
        "mutation_n_comps": int(setting["mutation"][-1]),
        "use_archive": bool(setting.get("archive")),
        "crossover": setting["crossover"].removesuffix("-shuffled"),
        "bound_correction": _REPAIRS[setting["repair"]],
        "adaptation_method_F": _CONTROLS[setting.get("adapt_F")],
        "adaptation_method_CR": _CONTROLS[setting.get("adapt_CR")],
        "lpsr": setting.get("final_size") is not None,
    }


class _Recorded:
    """Keeps every value of an `ioh` problem."""

    def __init__(self, problem: Any) -> None:
        self.problem = problem
        self.meta_data = problem.meta_data
        self.values: list[float] = []

    @property
    def state(self) -> Any:
        return self.problem.state

    def __call__(self, x: np.ndarray) -> float:
        self.values.append(self.problem(x))
        return self.values[-1]


def distinct_donors(size: int, count: int, random: np.random.RandomState) -> np.ndarray:
    """Draw each member's donors, which differ from it and from each other."""
    order = random.rand(size, size) + np.eye(size)
    return order.argsort(axis=1)[:, :count]


class _MutationDraws(NamedTuple):
    """Stands in for the generator while modde mutates, to fix p and keep the donors distinct."""

    random: np.random.RandomState
    p: float
    first_donors: np.ndarray

    def uniform(self, low: float, high: float, size: int) -> np.ndarray:
        """Return each trial's p, which modde would draw."""
        return np.full(size, self.p)

    def randint(self, high: Any, size: int | None = None) -> np.ndarray:
        """Draw the ranks of x_pbest or, given a size, the points that are subtracted."""
        if size is None:
            return self.random.randint(high)
        lots = self.random.rand(size, high) + np.eye(size, high)
        lots[np.arange(size), self.first_donors] += 1
        return lots.argmin(axis=1)


def _amend(solver: Any, setting: Setting) -> None:
    """Give modde's mutation the papers' rules where it departs from them."""
    parameters = solver.parameters
    mutate = solver.mutate
    module = mutate.__func__.__globals__
    if parameters.use_archive:  # modde's is twice as large, and starts as the population
        parameters.archive_size = round(setting["archive"] * parameters.lambda_)
        parameters.archive = parameters.archive[[]]
    if parameters.lpsr:
        parameters.min_lambda = setting["final_size"]

    def amended() -> None:
        population, archive, random = parameters.population, parameters.archive, parameters.rng
        donors = distinct_donors(population.n, parameters.min_lambda, random)
        parameters.rng = _MutationDraws(random, setting.get("p", 0.1), donors[:, 0])
        if parameters.use_archive:  # modde draws from the archive alone
            parameters.archive = population + archive
        with mock.patch.dict(module, get_parent_idxs=lambda *_: donors):
            mutate()
        parameters.archive, parameters.rng = archive, random
        if setting["mutation"].startswith("rand-to-"):  # modde subtracts the target, not the base
            parameters.mutated += parameters.F * (population.x - population.x[:, donors[:, 0]])

    solver.mutate = amended


def run(
    setting: Setting,
    function: int,
    instance: int,
    n: int,
    budget: int,
    seed: int,
    amended: bool = False,
) -> Outcome:
    """Run modde once, until the budget is spent or the error is 1e-8."""
    import ioh
    from modde import ModularDE

    problem = ioh.get_problem(function, instance, n)
    recorded = _Recorded(problem)
    solver = ModularDE(recorded, budget=budget, seed=seed, **keywords(setting))
    if amended:
        _amend(solver, setting)
    while solver.step() and problem.state.current_best.y - problem.optimum.y > TARGET:
        pass
    errors = np.array(recorded.values[:budget]) - problem.optimum.y
    return Outcome(float(errors.min()), aocc(errors, budget))
