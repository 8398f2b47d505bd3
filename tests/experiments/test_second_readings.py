"""Test the algorithms and the score of the papers' second readings."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxde
from experiments.lab import Lab
from experiments.papers.fitted_variance import FittedVarianceDE, Memory
from experiments.papers.memory_trap import DissectedLSHADE
from experiments.score import score
from jaxde import parts, problems, theory


@pytest.mark.parametrize(("crossover", "terminal"), [("bin", True), ("exp", False)])
def test_two_points_of_the_grid_are_the_papers_algorithms(crossover, terminal):
    shared = {"pop_size": 4, "crossover": crossover, "memory_size": 2}
    algorithms = [
        jaxde.LSHADE(form="polakova-program", **shared),
        DissectedLSHADE(terminal=terminal, **shared),
    ]
    study = jaxde.sweep(problems.rastrigin(5), algorithms, seeds=1, max_evals=400)
    library, dissected = study.runs["error"]
    assert dissected == pytest.approx(library, rel=1e-9)


def test_the_fitted_rules_by_hand(x64):
    def adapted(generation):
        # No trial wins, so c is gamma.
        population = parts.Population(jnp.arange(4.0)[:, None], jnp.zeros(4))
        memory = Memory(F=jnp.ones(1), p=jnp.full(1, 0.5), variance=population.variance)
        context = parts.Context(None, None, None, None, generation)
        arguments = (parts.State(population, memory=memory), parts.Trials(population.x))
        tell = FittedVarianceDE(4, gamma=1.25).tell
        return jax.jit(tell)(None, *arguments, jnp.ones(4), context)[0].memory

    first = adapted(0)
    np.testing.assert_allclose([first.F[0], first.p[0]], [np.sqrt(1.75), 0.5])
    second = adapted(1)
    assert second.F[0] == 1
    assert theory.variance_factor(1.0, float(second.p[0]), 4) == pytest.approx(1.25)


def test_a_second_reading_replaces_only_the_cells_that_it_reran(tmp_path):
    def write(item, rows):
        columns = ["problem", "measure", "paper", "ours", "verdict"]
        pd.DataFrame(rows, columns=columns).to_csv(folder / f"{item}.csv", index=False)

    folder = tmp_path / "zaharie2009"
    folder.mkdir()
    write("table2", [("shifted", "error", 100, 200, "differs")])
    write("table8", [("shifted", "error", 100, 101, "differs")])
    write("table9", [("shifted", "error", 1, 1, "agrees"), ("rotated", "error", 1, 1, "agrees")])
    write("unshifted2", [("shifted", "error", 100, 100, "agrees")])
    write("unshifted9", [("shifted", "error", 1, 2, "differs")])
    table = score(Lab("score", False, None, tmp_path, tmp_path))
    assert table[["reading", "cells", "agrees", "differs", "near"]].to_numpy().tolist() == [
        ["first", "all", 2, 2, 1],
        ["unshifted", "all", 2, 2, 1],
        ["unshifted", "rerun", 1, 1, 0],
        ["unshifted", "held out", 0, 1, 0],
    ]
