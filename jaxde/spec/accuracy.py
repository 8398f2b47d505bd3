"""Warn if the precision cannot resolve a problem's bounds, or if its `f_opt` is wrong."""

import numpy as np

from jaxde._precision import current_float, in_float64, is_traced
from jaxde._warnings import AccuracyWarning, warn
from jaxde.spec.problem import ProblemSpec

_FEWEST_VALUES = 1000  # that a range must hold for its variable to count as resolved


def warn_if_unresolved(problem: ProblemSpec) -> None:
    """Warn if a variable's range holds too few numbers of the present precision."""
    if is_traced(problem.start_bounds):
        return
    low, high = problem.start_bounds.T
    gap = np.maximum(abs(low), abs(high)) * float(np.finfo(current_float()).eps)
    coarse = (high > low) & (high - low < _FEWEST_VALUES * gap)
    if problem.integrality is not None:
        coarse = np.where(problem.integrality, gap > 1, coarse)
    if not coarse.any():
        return

    index = coarse.argmax()
    ends = tuple(problem.start_bounds[index].tolist())
    remedy = "subtract the offset from that variable"
    if not in_float64():
        remedy = f"use float64 (dtype=, or under jit or vmap, jax.enable_x64), or {remedy}"
    warn(
        f"{current_float()} cannot resolve bounds[{index}] = {ends}, where its numbers lie about "
        f"{gap[index]:.2g} apart: {remedy}.",
        AccuracyWarning,
    )


def warn_if_below_optimum(problem: ProblemSpec, fun: float, least_error: float) -> None:
    """Warn if `fun`, a value without the bias, lies so far below `f_opt` as to disprove it."""
    if fun - problem._floor < least_error and not problem.noisy:
        warn(
            f"{problem.name!r} reached {fun + problem.bias:.6g}, far below its f_opt of "
            f"{problem.f_opt:g}. So its errors mean little, and such a run is no success: give "
            "the least value as f_opt (--f-opt), or f_opt=None to measure values.",
            AccuracyWarning,
        )
