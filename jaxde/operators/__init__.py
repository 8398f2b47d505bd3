"""DE's steps as pure functions that work under `jit` and `vmap`.

Mutations, crossovers and repairs make one member's trial; `vmap` them over a key a member.
Different operators draw independently from the same key, so it needs no splitting.
"""

from jaxde.operators.crossover import binomial, contiguous, exponential, scaled_exponential, segment
from jaxde.operators.donors import donors
from jaxde.operators.migration import migrate
from jaxde.operators.mutation import (
    best_1,
    best_2,
    current_to_best_1,
    current_to_rand_1,
    either_or,
    rand_1,
    rand_2,
    rand_to_best_1,
    rank_based,
    ring,
    trigonometric,
)
from jaxde.operators.population import Population, select
from jaxde.operators.repair import clip, midpoint, reflect, resample
from jaxde.operators.sampling import latin_hypercube, sobol, uniform

__all__ = [
    "Population",
    "best_1",
    "best_2",
    "binomial",
    "clip",
    "contiguous",
    "current_to_best_1",
    "current_to_rand_1",
    "donors",
    "either_or",
    "exponential",
    "latin_hypercube",
    "midpoint",
    "migrate",
    "rand_1",
    "rand_2",
    "rand_to_best_1",
    "rank_based",
    "reflect",
    "resample",
    "ring",
    "scaled_exponential",
    "segment",
    "select",
    "sobol",
    "trigonometric",
    "uniform",
]
