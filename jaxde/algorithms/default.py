from jaxde.algorithms.lshade import LSHADE


def default_algorithm(problem):
    return LSHADE()
