"""The gradients of a function that is called from Python, from the caller's own `jac`."""

from collections.abc import Callable

import jax
import numpy as np

from jaxde._types import Given
from jaxde.evaluation.direct_call import DirectCall
from jaxde.evaluation.objective import PythonObjective
from jaxde.spec.values import Values, WrongAnswer, real_numbers


class GivenGradient:
    """Maps a point to its values and its gradient, as `CompiledObjective.with_gradient` does."""

    def __init__(self, objective: PythonObjective, jac: Callable[..., Given]) -> None:
        problem = objective.problem
        self._objective = objective
        self._jac = DirectCall(jac, problem.args, layout=problem._layout, insisted=False)

    def _flat(self, answer: Given) -> np.ndarray:
        problem = self._objective.problem
        if problem._layout.structured:
            try:
                return problem._layout.flatten("the answer of jac", answer, problem.dim)
            except ValueError as error:
                raise WrongAnswer(f"jac must return the structure of x: {error}") from None
        gradient = real_numbers(answer)
        if gradient is None or gradient.size != problem.dim or gradient.squeeze().ndim > 1:
            found = repr(answer) if gradient is None else f"shape {gradient.shape}"
            raise WrongAnswer(
                f"jac must return a real number for each of the {problem.dim} variables, "
                f"but it returned {found}."
            )
        return gradient.reshape(-1)

    def __call__(self, point: np.ndarray) -> tuple[Values, np.ndarray]:
        values = jax.tree.map(lambda column: column[0], self._objective(point[None]))
        if not np.isfinite(values.fun):  # then jac may not be defined there
            return values, np.full_like(point, np.nan)
        with self._objective.caller.applied():
            return values, self._flat(self._jac(point)).astype(point.dtype)
