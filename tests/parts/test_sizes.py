"""A population's size may be given as a multiple of the dimension."""

import dataclasses

import pytest

import jaxde
from jaxde import parts, problems, pure
from jaxde.algorithms import ALGORITHMS


@pytest.mark.parametrize("family", ALGORITHMS.values())
def test_every_algorithm_takes_a_multiple_of_the_dimension(family):
    by_multiple = family(pop_size="4n").for_problem(10, 10_000)
    assert by_multiple == family(pop_size=40).for_problem(10, 10_000)


@pytest.mark.parametrize(
    ("given", "standard", "size"),
    [("n", "1n", 10), (" 5.0 * N", "5n", 50), ("1.1n", "1.1n", 11), (".45n", "0.45n", 5)],
)
def test_a_multiple_has_one_spelling_and_is_rounded_up(given, standard, size):
    assert jaxde.DE(given).pop_size == standard
    assert jaxde.DE(given).for_problem(10, 1000).pop_size == size


@pytest.mark.parametrize("given", ["5", "0n", "-2n", "5d", "n5", "nan", ""])
def test_other_text_is_refused(given):
    with pytest.raises(ValueError, match="multiple of the dimension such as '5n'"):
        jaxde.DE(given)


def test_a_multiple_that_is_too_small_is_named():
    with pytest.raises(ValueError, match=r"'1n' and n = 2: pop_size = 2 is too small"):
        jaxde.sweep(problems.sphere(2), jaxde.DE("n"))


def test_each_island_may_have_a_multiple():
    assert jaxde.Islands(jaxde.DE("2n"), 3).for_problem(5, 1000).pop_size == 30


def test_a_users_own_for_problem_sees_a_number():
    @parts.algorithm
    class Doubled(jaxde.DE):
        def for_problem(self, n, max_evals):
            return dataclasses.replace(self, pop_size=2 * self.pop_size, CR=0.9)

    assert pure.ask(pure.init(Doubled("2n"), [(0, 1)] * 3)).shape == (12, 3)


def test_a_grid_keeps_the_multiple_as_its_label():
    suite = [problems.sphere(2), problems.sphere(3)]
    runs = jaxde.sweep(suite, jaxde.DE(), {"pop_size": ["2n", "3n"]}, 1, max_evals=36).runs
    assert runs["pop_size"].tolist() == ["2n", "3n"] * 2
    assert runs["nit"].tolist() == [8, 5, 5, 3]
