"""Repeat the calls that wrote the fixtures of each format version, and edit saved files."""

import json
from pathlib import Path

import numpy as np
from scipy.optimize import LinearConstraint

import jaxde

FIXTURES = Path(__file__).parent.parent / "fixtures"


def edit_header(path, edit):
    """Call `edit` on each record of a file's header, and write the file again."""

    def edited(record):
        edit(record)
        return record

    arrays = dict(np.load(path))
    header = json.loads(arrays["header"].tobytes(), object_hook=edited)
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})


def remove_key(key, *paths):
    """Make files look like those of a release that did not write this key."""
    for path in paths:
        edit_header(path, lambda record: record.pop(key, None))


def bowl(x, centre):
    return ((x - centre) ** 2).sum(axis=-1)


def version_1_sweep(**options):
    """Make the call that wrote the fixtures. It must not change."""
    problem = jaxde.Problem(bowl, [(-5, 5)] * 2, (np.array([1.0, 2.0]),))
    return jaxde.sweep(
        problem,
        jaxde.LSHADE(12),
        {"p": [0.1, 0.3]},
        2,
        300,
        record="best",
        record_points=5,
        **options,
    )


def version_2_sweep(**options):
    """Make the call that wrote the fixtures. It must not change."""
    problem = jaxde.Problem(
        bowl,
        [(-5, 5)] * 2,
        (np.array([1.0, 2.0]),),
        constraints=LinearConstraint([[1, 1]], -np.inf, 2),
    )
    algorithms = [jaxde.Auto(12), jaxde.RDE26(12), jaxde.ARRDE(12)]
    return jaxde.sweep(problem, algorithms, None, 1, 120, record_at=[50, 100], **options)


def version_3_sweep(**options):
    """Make the call that wrote the fixtures. It must not change."""
    problem = jaxde.Problem(bowl, [(-5, 5)] * 22, (np.linspace(-1, 1, 22),))
    algorithms = [jaxde.Auto(12, jac=True), jaxde.DE(12, donors="component")]
    options |= {"record_at": [24, 240], "patience": 1000, "keep_population": True}
    return jaxde.sweep(problem, algorithms, None, 1, 240, **options)


MIXED_BOUNDS = {"a": (-5, 5), "count": jaxde.Integer(0, 9), "kind": jaxde.Choice(["u", "v"])}


def mixed(point):
    return (point["a"] - 2) ** 2 + abs(point["count"] - 3) + (point["kind"] != "v")


def version_3_minimize(function, checkpoint):
    """Make the call that wrote the fixtures, and was stopped at its 31st evaluation."""
    return jaxde.minimize(function, MIXED_BOUNDS, max_evals=300, host=True, checkpoint=checkpoint)


def version_4_sweep(**options):
    """Make the call that wrote the fixtures. It must not change."""
    problem = jaxde.Problem(bowl, [(-5, 5)] * 2, (np.array([1.0, 2.0]),), traits={"tilt": 0.5})
    algorithms = [jaxde.DE(F=0.6), jaxde.DE(F=0.8)]
    grid = [{"pop_size": "5n", "crossover": "exp"}, {"pop_size": 12, "CR": 0.5}]
    return jaxde.sweep(problem, algorithms, grid, 2, 240, aocc=True, **options)
