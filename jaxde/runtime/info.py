"""Describe a sweep as JSON values, for `Study.info` and for its checkpoint."""

import importlib.metadata
import platform

import jax

from jaxde._precision import current_float
from jaxde._types import Json
from jaxde._version import __version__
from jaxde.files import fingerprint, manifest
from jaxde.files.description import defaults_of
from jaxde.machine.hardware import Hardware
from jaxde.objective.checking import CheckedFunction
from jaxde.objective.protocol import Objective
from jaxde.runtime.design import Label
from jaxde.runtime.plan import Plan
from jaxde.spec.layout import Layout
from jaxde.spec.variables import labels_of

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "pandas")


def _choices(layout: Layout) -> dict[str, list[str]]:
    """List each `Choice`'s items, for which the indices in a study's points stand."""
    names = layout.names() or []
    return {names[column]: labels_of(choice) for column, choice in layout.choices.items()}


def _problem(plan: Plan, label: Label, function: CheckedFunction, objective: Objective) -> Json:
    problem = plan.design.problems[label]
    return {
        "label": label,
        "named": "problem" in plan.design.named,
        "name": problem.name,
        "traits": dict(problem.traits),
        "noisy": problem.noisy,
        "seeded": problem._seeded,
        "dim": problem.dim,
        "f_opt": problem.f_opt,
        "bias": problem.bias,
        "bounds": problem.bounds.tolist(),
        "start_bounds": problem.start_bounds.tolist(),
        "variables": problem._layout.names(),
        "choices": _choices(problem._layout),
        "max_evals": plan.request.stops.given_budget(problem.dim),
        "record_at": plan.binder.counts(problem),
        "identity": fingerprint.function_fingerprint(function, objective),
    }


def describe_settings(plan: Plan) -> list[Json]:
    """Describe each grid point with its whole algorithm."""
    design = plan.design
    problem_places = {label: place for place, label in enumerate(design.problems)}
    settings = []
    for point, bound in zip(design.points, plan.bound, strict=True):
        setting = {
            "labels": point.labels,
            "problem": problem_places[point.problem],
            "named": "algorithm" in design.named,
            "f_opt": design.problems[point.problem].f_opt,
        }
        settings.append(setting | bound.described)
    return settings


def make_info(
    plan: Plan,
    functions: dict[Label, CheckedFunction],
    objectives: dict[Label, Objective],
    hardware: Hardware,
) -> Json:
    """Describe a sweep after its runs, by when a Python function has its sample points."""
    design = plan.design
    devices = len(hardware.devices) * jax.process_count()
    versions = {"jaxde": __version__, "python": platform.python_version()}
    versions |= {name: importlib.metadata.version(name) for name in _LIBRARIES}
    algorithms = design.algorithms.items()
    return {
        "axes": list(design.axes),
        "seeds": design.seeds.tolist(),
        **plan.request.stops.described(),
        "aocc": plan.request.aocc and list(plan.request.aocc),
        "dtype": current_float().name,
        "device": f"{devices} x {hardware.devices[0].device_kind}",
        "versions": versions,
        "problems": [
            _problem(plan, label, functions[label], objectives[label]) for label in functions
        ],
        "algorithms": [{"label": label, "repr": repr(base)} for label, base in algorithms],
        "defaults": defaults_of(design.algorithms.values()),
        "settings": describe_settings(plan),
    }


def describe_request(
    plan: Plan, functions: dict[Label, CheckedFunction], objectives: dict[Label, Objective]
) -> manifest.SavedRequest:
    """Describe what a sweep's checkpoint is written for."""
    problems = {}
    for label, problem in plan.design.problems.items():
        extras: Json = {"record_at": plan.binder.counts(problem)}
        if callable(plan.request.stops.max_evals):
            extras["max_evals"] = plan.request.stops.given_budget(problem.dim)
        problems[str(label)] = manifest.SavedProblem(functions[label], objectives[label], extras)
    return manifest.SavedRequest(
        run=plan.request.stops.described() | plan.request.saved_options(),
        recorder=plan.recorder,
        axes=plan.design.axes,
        problems=problems,
        algorithms={str(label): base for label, base in plan.design.algorithms.items()},
    )


def setting_names(plan: Plan, settings: list[Json]) -> list[Json]:
    """Name each grid point so that a checkpoint finds its runs in any grid."""
    names = []
    for point, setting in zip(plan.design.points, settings, strict=True):
        # Two functions on an axis may differ in nothing but the numbers in their labels.
        numbered = {axis: label for axis, label in point.labels.items() if " #" in str(label)}
        name = {"problem": str(point.problem), "base": str(point.base), "numbered": numbered}
        names.append(name | {"algorithm": setting["algorithm"], "code": setting["code"]})
    return names
