"""Closed forms from Zaharie's papers, in NumPy. Arguments broadcast, except the sizes."""

from jaxde.theory.crossover import (
    CROSSOVERS,
    crossover_rate,
    expected_length,
    length_distribution,
    mutation_probability,
    nominal_scaled_probability,
    uniform_p_m_cdf,
    uniform_p_m_density,
    uniform_p_m_quantile,
)
from jaxde.theory.variance import (
    critical_F,
    expected_variance,
    migration_variance,
    printed_migration_bounds,
    variance_factor,
)

__all__ = [
    "CROSSOVERS",
    "critical_F",
    "crossover_rate",
    "expected_length",
    "expected_variance",
    "length_distribution",
    "migration_variance",
    "mutation_probability",
    "nominal_scaled_probability",
    "printed_migration_bounds",
    "uniform_p_m_cdf",
    "uniform_p_m_density",
    "uniform_p_m_quantile",
    "variance_factor",
]
