"""Find random numbers that do not come from a run's keys.

A trace freezes them, so every generation of every seed would get the same ones.
"""

import pickle
import random

import numpy as np

from jaxde.contract.idle_code import names_in, names_in_methods
from jaxde.core.identity import holds_users_code, with_code_hash
from jaxde.core.stopping import Stops
from jaxde.core.task import bind, make_task, seed_key
from jaxde.machine.jax_config import JaxConfig
from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem

# A generator or a key that is made from a fixed seed gives the same numbers in every trace.
_GENERATORS = {"default_rng", "RandomState", "Random", "PRNGKey"}
_TRACES = 3


def _shared_generators() -> bytes:
    return pickle.dumps((np.random.get_state(), random.getstate()))


def _mentions_a_generator(algorithm: Algorithm) -> bool:
    names = names_in_methods(type(algorithm))
    for value in algorithm._settings().values():
        if isinstance(value, Algorithm) and _mentions_a_generator(value):
            return True
        names |= names_in(value)
    return bool(names & _GENERATORS) or names >= {"random", "key"}


def draws_elsewhere(algorithm: Algorithm, problem: Problem, budget: int) -> bool:
    """Return True if a method, or a function among the settings, has its own random source."""
    if not holds_users_code(algorithm):
        return False
    if _mentions_a_generator(algorithm):
        return True
    stops = Stops(max_evals=budget, tol=0.0)
    before = _shared_generators()
    seen = set()
    with JaxConfig(x64=True).applied():
        for _ in range(_TRACES):
            bound = bind(algorithm, problem, stops)
            code = with_code_hash(make_task(problem, bound, seed_key(0), stops)).code
            seen.add((bound._identity()[1:], code and code.digest))
    return len(seen) > 1 or _shared_generators() != before
