"""Warnings about a problem that cannot be answered as it was given."""

from typing import Any

import numpy as np

from jaxde._precision import current_float, is_traced
from jaxde._warnings import AccuracyWarning, warn
from jaxde.problems.problem import Problem

_FEWEST_VALUES = 1000  # that a range must hold for its variable to count as resolved


def warn_if_unresolved(problem: Problem) -> None:
    """Warn of a range that holds too few numbers of the present precision."""
    if is_traced(problem.start_bounds):
        return
    (low, high), dtype = problem.start_bounds.T, current_float()
    gap = np.maximum(abs(low), abs(high)) * float(np.finfo(dtype).eps)
    integer = False if problem.integrality is None else problem.integrality
    coarse = np.where(integer, gap > 1, (high > low) & (high - low < _FEWEST_VALUES * gap))
    if coarse.any():
        index = coarse.argmax()
        wider = "use float64 (dtype=, or under jit or vmap, jax.enable_x64), or " * (dtype != "f8")
        ends = tuple(problem.start_bounds[index].tolist())
        warn(
            f"{dtype} cannot resolve bounds[{index}] = {ends}, where its numbers lie about "
            f"{gap[index]:.2g} apart: {wider}subtract the offset from that variable.",
            AccuracyWarning,
        )


def warn_if_below_optimum(problem: Problem, fun: Any, least_error: Any) -> None:
    """Warn of a value, without the bias, that shows `f_opt` to be wrong."""
    if fun - problem._floor < least_error and not problem.noisy:
        warn(
            f"{problem.name!r} reached {fun + problem.bias:.6g}, far below its f_opt of "
            f"{problem.f_opt:g}. So its errors mean little, and such a run is no success: give "
            "the least value as f_opt (--f-opt), or f_opt=None to measure values.",
            AccuracyWarning,
        )
