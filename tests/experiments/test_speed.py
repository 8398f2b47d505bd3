"""Test the table of waits, with no job timed."""

import shutil

import pandas as pd
import pytest

from experiments.benchmarks import speed
from experiments.lab import HERE, Lab


def test_chosen_jobs_replace_only_their_own_rows(tmp_path, monkeypatch):
    shutil.copytree(HERE / "results" / "speed", tmp_path / "speed")
    before = pd.read_csv(tmp_path / "speed" / "waits.csv", index_col="job")
    monkeypatch.setattr(speed, "_waits_for", lambda work, *_: {"evaluations": -work.n})

    after = speed.waits(Lab("speed", False, None, tmp_path, tmp_path, jobs=("O", "A")))
    after = after.set_index("job")
    assert after["evaluations"][["A", "O"]].tolist() == [-100, -10]
    others = before.index.drop(["A", "O"], errors="ignore")
    assert after.index.drop(["A", "O"]).equals(others)
    pd.testing.assert_frame_equal(after.loc[others], before.loc[others])

    with pytest.raises(ValueError, match="there is no job Z"):
        speed.waits(Lab("speed", False, None, tmp_path, tmp_path, jobs=("Z",)))
