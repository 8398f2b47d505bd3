"""The answer of one run, with SciPy's field names."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._precision import is_traced
from jaxde.core.step import Outcome
from jaxde.core.stopping import Status
from jaxde.problems.layout import Layout

_MESSAGES = {
    Status.RUNNING: "The run has not ended.",
    Status.TARGET: "The target was reached.",
    Status.CONVERGED: "The population converged.",
    Status.MAX_EVALS: "The budget of evaluations is spent; a larger max_evals may do better.",
    Status.MAX_GENERATIONS: "The limit on generations was reached; raise max_generations to go on.",
    Status.MAX_TIME: "The time ran out; raise max_time to go on.",
    Status.CALLBACK: "The callback asked to stop.",
    Status.ALL_NAN: "The objective was NaN at every point tried: check it, and the bounds.",
}


def _message(status: int, success: bool, feasible: bool) -> str:
    if not feasible and status != Status.ALL_NAN:
        return f"{_MESSAGES[Status(status)]} No point tried meets the constraints: see maxcv."
    if status == Status.CONVERGED and not success:
        return "The population converged short of the target, or of any finite value."
    return _MESSAGES[Status(status)]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """The best point found. It is a pytree, so it can leave `jit` and `vmap`.

    Attributes:
        x: The point, in the structure of the bounds.
        fun: Its value.
        nfev, nit: Evaluations, and generations after the first population.
        success: Whether x is feasible and the run reached its target or, given none, converged.
        status: A `Status`; under a transformation, its number.
        maxcv: The largest violation of a constraint at x.
        feasible: Whether x meets the constraints.
        history: With `record=`, an array for each recorded quantity.
        problem: The problem's name.
    """

    x: Any
    fun: Any
    nfev: Any
    nit: Any
    success: Any
    status: Any
    maxcv: Any
    feasible: Any
    history: Any = None
    problem: str = dataclasses.field(default="", metadata={"static": True})

    @property
    def message(self) -> Any:
        """Why the run ended; for a batch of results, an array of such texts."""
        parts = (np.asarray(part) for part in (self.status, self.success, self.feasible))
        return np.vectorize(_message, otypes=[object])(*parts)[()]

    def __getitem__(self, name: str) -> Any:
        """A field by name, as SciPy's results allow."""
        if name != "message" and name not in vars(self):
            raise KeyError(name)
        return getattr(self, name)

    def __repr__(self) -> str:
        names = ["message", "success", "fun", "x", "nfev", "nit", "maxcv", "problem"]
        shown = names[1:] if is_traced(self) else names
        return "\n".join(
            f"{name:>8}: {self[name]}" for name in shown if name != "problem" or self.problem
        )


def make_result(
    outcome: Outcome, target: Any, layout: Layout, bias: float = 0.0, **extras: Any
) -> Result:
    """A result in JAX's arrays if the outcome is traced, and otherwise in plain values."""
    traced = is_traced(outcome)
    xp: Any = jnp if traced else np
    outcome = outcome if traced else jax.device_get(outcome)
    (fun, violation, maxcv), status = outcome.values, outcome.status
    feasible = xp.asarray(True) if violation is None else violation == 0
    wanted = xp.where(target > -np.inf, Status.TARGET.value, Status.CONVERGED.value)
    fields = {
        "fun": fun,
        "nfev": outcome.nfev,
        "nit": outcome.nit,
        "success": feasible & (status == wanted) & (fun < np.inf),
        "status": status,
        "maxcv": xp.zeros_like(fun) if maxcv is None else maxcv,
        "feasible": feasible,
    }
    if not traced and np.ndim(fun) == 0:
        fields = {name: value.item() for name, value in fields.items()}
        fields["status"] = Status(fields["status"])
    fields["fun"] = fields["fun"] + bias
    return Result(x=layout.unflatten(xp.array(outcome.x)), **fields, **extras)
