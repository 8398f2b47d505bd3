"""Turn the runner's columns into those of a study's runs. Unlike a study, that needs no pandas."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxde.core.stopping import Status
from jaxde.spec.problem import ProblemSpec


def outcomes(
    columns: Mapping[str, np.ndarray], problems: Sequence[ProblemSpec], of_problem: np.ndarray
) -> dict[str, np.ndarray]:
    """Say how each run ended, given its place among the problems. The given `fun` lacks a bias."""
    bias = np.array([problem.bias for problem in problems])[of_problem]
    f_opt = np.array([problem.f_opt or 0.0 for problem in problems])[of_problem]
    status = np.array([one.name.lower() for one in Status])[columns["status"]]
    found = {
        "fun": columns["fun"] + bias,
        "error": columns["fun"] - (f_opt - bias),
        "nfev": columns["nfev"].astype(int),
        "nit": columns["nit"].astype(int),
        "success": status == "target",
        "status": status,
        "mutated": np.where(columns["nit"] > 0, columns["mutated"], np.nan),
    }
    if "aocc" in columns:
        found["aocc"] = np.clip(columns["aocc"], 0, 1)  # which rounding may have passed
    if "maxcv" in columns:
        found["feasible"] = columns["violation"] == 0
        found["maxcv"] = columns["maxcv"]
        # A value that breaks the constraints must not win a table or a test.
        found["error"] = np.where(found["feasible"], found["error"], np.inf)
    return found
