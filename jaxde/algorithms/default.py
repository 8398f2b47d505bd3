"""What `minimize` runs when it is given no algorithm. docs/choosing.md has the evidence."""

from jaxde.algorithms import LSHADE, Algorithm

_FEWEST_GENERATIONS = 20


def default_algorithm(n: int, max_evals: int | None) -> Algorithm:
    """L-SHADE, with a smaller population if the budget would pay for only a few generations."""
    usual = LSHADE().default_size(n, 1)
    return LSHADE(
        usual if max_evals is None else max(4, min(usual, max_evals // _FEWEST_GENERATIONS))
    )
