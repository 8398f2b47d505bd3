"""Build tables of runs by hand, so that tests of the statistics compile nothing."""

import pandas as pd


def table(errors):
    """Return a table of runs, from {(problem, algorithm): errors}."""
    rows = [
        (*labels, seed, error)
        for labels, sample in errors.items()
        for seed, error in enumerate(sample)
    ]
    return pd.DataFrame(rows, columns=["problem", "algorithm", "seed", "error"])
