"""Run Differential Evolution in JAX, batched over seeds and settings.

The public interface is this module's `__all__`, and that of the modules named in it.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxde import operators, parts, problems, pure, theory
from jaxde._minimize import minimize
from jaxde._old_pickles import register_former_modules as _register_former_modules
from jaxde._sweep import sweep
from jaxde._version import __version__
from jaxde._warnings import (
    AccuracyWarning,
    CheckpointWarning,
    CriticalFWarning,
    EvaluationWarning,
    FallbackWarning,
)
from jaxde.algorithms import (
    ARRDE,
    DE,
    FADE,
    JADE,
    JDE,
    JSO,
    LSHADE,
    LSRTDE,
    RDE26,
    SDE,
    SHADE,
    Auto,
    CompetitiveDE,
    DEwSAcc,
    Islands,
    LSHADEcom,
    LSHADEexp,
    RDEx,
    SaDE,
    SelfAdaptiveDE,
    TwoRegimeDE,
    VarianceDE,
)
from jaxde.compilation.own_code import record_imports as _record_imports
from jaxde.contract import check as _check
from jaxde.core.stopping import Status
from jaxde.optimizer import Optimizer
from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem
from jaxde.result import Result
from jaxde.spec.variables import Choice, Integer
from jaxde.tuning.entry import tune

if TYPE_CHECKING:
    from jaxde import plots, stats
    from jaxde.study.results import Study, load
    from jaxde.tuning.result import Tuning

parts.check = _check

__all__ = [
    "ARRDE",
    "DE",
    "FADE",
    "JADE",
    "JDE",
    "JSO",
    "LSHADE",
    "LSRTDE",
    "RDE26",
    "SDE",
    "SHADE",
    "AccuracyWarning",
    "Algorithm",
    "Auto",
    "CheckpointWarning",
    "Choice",
    "CompetitiveDE",
    "CriticalFWarning",
    "DEwSAcc",
    "EvaluationWarning",
    "FallbackWarning",
    "Integer",
    "Islands",
    "LSHADEcom",
    "LSHADEexp",
    "Optimizer",
    "Problem",
    "RDEx",
    "Result",
    "SaDE",
    "SelfAdaptiveDE",
    "Status",
    "Study",
    "Tuning",
    "TwoRegimeDE",
    "VarianceDE",
    "__version__",
    "load",
    "minimize",
    "operators",
    "parts",
    "plots",
    "problems",
    "pure",
    "stats",
    "sweep",
    "theory",
    "tune",
]


def __getattr__(name: str) -> Any:
    # pandas, SciPy's statistics and matplotlib would triple the time that `import jaxde` takes.
    if name in ("plots", "stats"):
        return importlib.import_module(f"jaxde.{name}")
    if name in ("Study", "load"):
        return getattr(importlib.import_module("jaxde.study.results"), name)
    if name == "Tuning":
        return importlib.import_module("jaxde.tuning.result").Tuning
    raise AttributeError(f"module 'jaxde' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)


_record_imports(__name__)
_register_former_modules()
