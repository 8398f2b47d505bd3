"""Check that an algorithm does what every algorithm must, as `parts.check`."""

from jaxde.contract.idle_code import faults_of_the_class
from jaxde.contract.runs import VARIABLES, faults_in_runs
from jaxde.parts import Algorithm


def _faults(algorithm: Algorithm) -> list[str]:
    if algorithm.immediate:
        raise ValueError("check asks for whole generations: use updating='deferred'.")
    return [*faults_of_the_class(algorithm, VARIABLES), *faults_in_runs(algorithm)]


def check(algorithm: Algorithm | type[Algorithm]) -> None:
    """Run the contract that the built-in algorithms pass, and raise `AssertionError` if it breaks.

    The algorithm must stay inside the bounds, spend its budget exactly, draw only from its keys,
    make the same run in a batch as alone, ignore the rows that its population has dropped, survive
    NaN and infinity, and work in float32. Its members must keep their true fitness, and improve.
    Each of its methods and settings must be used.
    """
    if isinstance(algorithm, type) and issubclass(algorithm, Algorithm):
        algorithm = algorithm()
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"check needs an algorithm such as jaxde.DE(), not {algorithm!r}.")
    faults = _faults(algorithm)
    if faults:
        listed = "".join(f"\n- {fault}" for fault in faults)
        raise AssertionError(
            f"{type(algorithm).__name__} breaks the contract of an algorithm:{listed}"
        )
