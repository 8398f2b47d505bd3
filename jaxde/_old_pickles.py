"""Let pickles of earlier releases find the classes that have since been moved or renamed."""

import importlib
import sys
import types

# For each former module, the present one and the present names that differ.
_MOVED: dict[str, tuple[str, dict[str, str]]] = {
    "objective.layout": ("spec.layout", {}),
    "objective.space": ("spec.space", {}),
    "objective.values": ("spec.values", {}),
    "objective.variables": ("spec.variables", {}),
    "objective.spec": ("spec.problem", {"Compiled": "BuiltInFunction"}),
    "objective.constraints": ("spec.constraints", {"Band": "ConstraintBounds"}),
    "objective.evaluation_table": ("evaluation.table", {}),
    "objective.ledger": ("evaluation.cache", {"Ledger": "EvaluationCache", "Call": "Evaluation"}),
    "parts.archive": ("parts.pbest", {}),
    "problems.suites.constructions": ("problems.suites.composition", {}),
    "problems.suites.cec_2017": ("problems.suites.cec_2017_2022", {}),
    "problems.suites.fractal": ("problems.suites.cec_2005_2008", {}),
    "algorithms.auto.coordinates": (
        "algorithms.auto.coordinate_search",
        {"Coordinates": "CoordinateSearch"},
    ),
    "algorithms.auto.descents": (
        "algorithms.auto.local_search",
        {"Dense": "DenseBFGS", "Limited": "LimitedBFGS"},
    ),
    "algorithms.auto.epochs": ("algorithms.auto.restarts", {"Epoch": "Restarts"}),
    "algorithms.auto.errands": ("algorithms.auto.schedule", {"Errands": "ScheduledDescents"}),
    "algorithms.auto.evidence": ("algorithms.auto.convergence", {"Evidence": "ConvergenceTest"}),
    "algorithms.auto.plan": ("algorithms.auto.schedule", {"Plan": "Schedule"}),
    "algorithms.auto.points": ("algorithms.auto.common", {}),
    "algorithms.auto.turns": ("algorithms.auto.schedule", {"Turns": "BudgetShares"}),
}


class _FormerModule(types.ModuleType):
    """Answers for a former module with the members of the present one."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):  # tools that walk `sys.modules` ask for such names
            raise AttributeError(name)
        module, renamed = _MOVED[self.__name__.removeprefix("jaxde.")]
        return getattr(importlib.import_module(f"jaxde.{module}"), renamed.get(name, name))


def register_former_modules() -> None:
    """Make the former modules importable, as `pickle` needs."""
    for name in _MOVED:
        sys.modules.setdefault(f"jaxde.{name}", _FormerModule(f"jaxde.{name}"))
