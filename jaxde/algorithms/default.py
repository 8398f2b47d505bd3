"""What `minimize` runs when it is given no algorithm. docs/choosing.md has the evidence."""

from jaxde.algorithms import JSO, Algorithm

_FEWEST_GENERATIONS = 20


def default_algorithm(n: int, max_evals: int | None) -> Algorithm:
    """jSO, with a smaller population if the budget would pay for only a few generations."""
    usual = JSO()._default_size(n)
    return JSO(usual if max_evals is None else max(4, min(usual, max_evals // _FEWEST_GENERATIONS)))
