"""Provide DE's steps as pure functions that work under `jit` and `vmap`.

Each kind has one signature, and names by which `DE` accepts it:

- A mutation is `(key, population, i, F)`: "rand/1" (`rand_1`, and so on), "rand/2", "best/1",
  "best/2", "current-to-best/1", "current-to-rand/1", "rand-to-best/1", "current-to-pbest/1",
  "rand-to-pbest/1", "trigonometric", "either-or", "ring" and "rank-based".
- A crossover is `(key, target, mutant, CR)`: "bin" (`binomial`), "exp" (`exponential`),
  "exp-shuffled" (`shuffled_exponential`), "exp-scaled" (`scaled_exponential`), "segment" and
  "contiguous".
- A repair is `(key, trial, target, lower, upper)`: "resample", "clip", "reflect", "midpoint",
  "wrap", and the name "none".
- A start is `(key, size, lower, upper)`: "uniform", "latin-hypercube" and "sobol", or an array.

Mutations, crossovers and repairs make one member's trial; `vmap` them over a key for each member.
The three draw independently from the same key, so a trial needs only one. But two mutations with
one key pick the same donors, and two crossovers share their draws: give the second
`draws.subkey(key, "second")`.
"""

from jaxde.operators import draws
from jaxde.operators.crossover import (
    CROSSOVERS,
    binomial,
    contiguous,
    exponential,
    exponential_rate,
    mutation_probability,
    scaled_exponential,
    segment,
    shuffled_exponential,
)
from jaxde.operators.mutation import (
    MUTATIONS,
    best_1,
    best_2,
    current_to_best_1,
    current_to_pbest_1,
    current_to_rand_1,
    either_or,
    per_component,
    rand_1,
    rand_2,
    rand_to_best_1,
    rand_to_pbest_1,
    rank_based,
    ring,
    trigonometric,
)
from jaxde.operators.population import (
    Population,
    donors,
    migrate,
    other_than,
    ranking,
    select,
    step_over,
    take,
)
from jaxde.operators.repair import REPAIRS, clip, midpoint, reflect, resample, wrap
from jaxde.operators.sampling import latin_hypercube, sobol, uniform
from jaxde.operators.series import running_sum

__all__ = [
    "CROSSOVERS",
    "MUTATIONS",
    "REPAIRS",
    "Population",
    "best_1",
    "best_2",
    "binomial",
    "clip",
    "contiguous",
    "current_to_best_1",
    "current_to_pbest_1",
    "current_to_rand_1",
    "donors",
    "draws",
    "either_or",
    "exponential",
    "exponential_rate",
    "latin_hypercube",
    "midpoint",
    "migrate",
    "mutation_probability",
    "other_than",
    "per_component",
    "rand_1",
    "rand_2",
    "rand_to_best_1",
    "rand_to_pbest_1",
    "rank_based",
    "ranking",
    "reflect",
    "resample",
    "ring",
    "running_sum",
    "scaled_exponential",
    "segment",
    "select",
    "shuffled_exponential",
    "sobol",
    "step_over",
    "take",
    "trigonometric",
    "uniform",
    "wrap",
]
