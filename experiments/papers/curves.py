"""Draw the figures that the papers derive from formulas."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.lab import panels
from jaxde import theory

RATES = np.linspace(0, 1, 501)
STYLES: dict[str, dict[str, Any]] = {
    "bin": {"linestyle": "--", "label": "binomial"},
    "exp": {"linewidth": 2.5, "label": "exponential"},
    "exp-scaled": {"linewidth": 1, "label": "Algorithm 4, the paper's formula"},
}


def printed_p_m(crossover: str, CR: Any, n: int) -> Any:
    """Return the mutation probability p_m as the papers compute it."""
    if crossover == "exp-scaled":
        return theory.nominal_scaled_probability(CR, n)
    return theory.mutation_probability(crossover, CR, n)


def critical_F_figure(crossovers: list[str], m: int, n: int) -> Figure:
    """Plot the lower bound on F against CR, for the two variance factors that the papers name."""
    figure, axes = panels(1, 2)
    for ax, c in zip(axes, (1.05, 1.1), strict=True):
        for crossover in crossovers:
            p_m = np.minimum(printed_p_m(crossover, RATES, n), 1)
            ax.plot(RATES, theory.critical_F(p_m, m, c), **STYLES[crossover])
        ax.set(xlabel="CR", ylabel="least F", title=f"c = {c}, m = {m}, n = {n}")
    axes[0].legend()
    return figure
