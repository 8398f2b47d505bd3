"""A run has a problem with its traits, a setting with its fields, and a seed."""

import dataclasses
import functools
import itertools
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from saved_calls import FIXTURES, remove_key

import jaxde
from jaxde import DE, Study, problems

pytestmark = pytest.mark.filterwarnings("ignore::jaxde.CriticalFWarning")

SPHERE = problems.sphere(2)
SHIFTED = problems.sphere(2, shift=True, instance=3)
RACE = [DE(8, F=0.5), DE(8, F=0.7), DE(8, F=0.7, CR=0.2)]
RACE_LABELS = ["DE(pop_size=8)", "DE(pop_size=8, F=0.7)", "DE(pop_size=8, F=0.7, CR=0.2)"]


def swept(problem=SPHERE, algorithm=RACE[0], grid=None, seeds=(0, 1)):
    return jaxde.sweep(problem, algorithm, grid, seeds, 40)


def labels(study, axis="algorithm"):
    return study.runs[axis].unique().tolist()


def as_older(study, path, **names):
    """Return the study as version 3 would have saved it, with that version's labels."""
    for entry in study.info["settings"]:
        own = entry["labels"]
        own.update({axis: names.get(label, label) for axis, label in own.items()})
    study = dataclasses.replace(study, runs=study.runs.replace(names))
    study.save(path, overwrite=True)
    for key in ("given", "named", "traits", "noisy"):
        remove_key(key, path)
    return jaxde.load(path)


@pytest.fixture(scope="module")
def race():
    return swept([SPHERE, SHIFTED], RACE)


@pytest.mark.parametrize(
    ("problem", "traits"),
    [
        (SPHERE, ("sphere", 2, 0, False, False)),
        (problems.schwefel_1_2(3, rotate=True, instance=2), ("schwefel_1_2", 3, 2, False, True)),
        (problems.bbob(8, 3, 4), ("bbob-f8", 3, 4, True, False)),
        (problems.bbob(10, 2), ("bbob-f10", 2, 1, True, True)),
        (problems.cec2005(9, 10, instance=1), ("cec2005-f9", 10, 1, True, False)),
    ],
)
def test_a_built_in_problem_has_five_traits(problem, traits):
    names = ("function", "dim", "instance", "shift", "rotate")
    assert problem.traits == dict(zip(names, traits, strict=True))
    assert pickle.loads(pickle.dumps(problem)).traits == problem.traits


@pytest.mark.parametrize(
    ("traits", "message"),
    [
        (["noise"], "must be a dict"),
        ({"noise": [1]}, "must be a number"),
        ({"noise": np.nan}, "must be a number"),
        ({"seed": 1}, "another name"),
        ({"dim": 3}, "2 variables"),
    ],
)
def test_bad_traits_are_refused(traits, message):
    with pytest.raises(ValueError, match=message):
        dataclasses.replace(SPHERE, traits=traits)


def test_traits_and_fields_stand_where_an_axis_does(race):
    assert race.traits[["shift", "instance"]].to_numpy().tolist() == [[False, 0], [True, 3]]
    assert race.settings["setting"].tolist() == labels(race) == RACE_LABELS
    assert race.settings["CR"].tolist() == [0.9, 0.9, 0.2]
    chosen = race.select(shift=True, F=0.7, cr=0.9, dim=range(10**12), seed=range(1, 10**12))
    assert chosen.runs[["problem", "algorithm", "seed"]].to_numpy().tolist() == [
        [SHIFTED.name, RACE_LABELS[1], 1]
    ]
    assert (len(chosen.traits), len(chosen.settings)) == (1, 1)
    with pytest.raises(ValueError, match="Did you mean 'rotate'"):
        race.select(rotated=True)


def test_an_algorithm_is_also_found_by_the_fields_that_only_it_has(race):
    assert labels(race.select(algorithm="DE(F=0.5, CR=None)")) == RACE_LABELS[:1]
    with pytest.raises(ValueError, match="fits several"):
        race.select(algorithm="DE(F=0.7)")


def test_problems_that_differ_in_a_trait_alone_are_two():
    pair = [dataclasses.replace(SPHERE, traits={"size": size}) for size in (1, 2)]
    expected = ["sphere(n=2, size=1)", "sphere(n=2, size=2)"]
    assert labels(swept(pair), "problem") == expected
    assert labels(Study.concat(map(swept, pair)), "problem") == expected


def test_a_label_is_short_and_tells_near_settings_apart():
    long = DE(8, F=1 / 3, CR=1 / 7, lam=1 / 9, selection="ties")
    near = [DE(8, F=0.7), DE(8, F=0.70001), DE(8, F=2 / 3), long]
    found = labels(swept(algorithm=near))
    assert len(set(found)) == 4
    assert max(map(len, found)) <= 60
    assert found[2] == "DE(pop_size=8, F=0.6667)"
    assert swept(algorithm=long).settings["setting"].item() == found[3]


def in_order(study):
    return study.runs.sort_values(["problem", "algorithm", "seed"], ignore_index=True)


def joined_at_random(pieces, random):
    pieces = [pieces[place] for place in random.permutation(len(pieces))]
    while len(pieces) > 1:
        first = random.integers(len(pieces) - 1)
        last = first + random.integers(2, 4)
        pieces[first:last] = [Study.concat(pieces[first:last])]
    return pieces[0]


@pytest.mark.filterwarnings("ignore:DE has other fields")  # of some of the steps
def test_sweeping_apart_and_joining_in_any_order_changes_nothing(race):
    pieces = []
    for problem in (SPHERE, SHIFTED):
        pieces += [swept(problem, RACE[0]), swept([problem], RACE[1:], seeds=[0])]
        pieces += [race.select(problem=problem.name, F=0.7, CR=0.9, seed=1)]
        pieces += [swept(problem, [RACE[2]], seeds=[1])]
    for seed in range(12):
        joined = joined_at_random(pieces, np.random.default_rng(seed))
        pd.testing.assert_frame_equal(in_order(joined), in_order(race), rtol=1e-9)
        assert sorted(joined.settings["setting"]) == sorted(RACE_LABELS)


def test_a_list_joins_the_grid_of_the_same_settings():
    listed = swept(algorithm=RACE[:2], seeds=[2, 3])
    summary = Study.concat([swept(grid={"F": [0.5, 0.7]}), listed]).summary()
    assert summary[["F", "runs"]].to_numpy().tolist() == [[0.5, 4], [0.7, 4]]


def test_numbers_that_differ_by_rounding_are_one_value():
    near = 0.2 + 0.4
    assert near != 0.6
    grid = swept(grid={"F": [near, 0.7]})
    assert len(grid.select(F=0.6).runs) == 2
    with pytest.warns(UserWarning, match="too few runs"):
        assert len(jaxde.stats.compare(grid, 0.6)) == 1
    assert "0.70001" in repr(swept(grid={"F": [0.7, 0.70001]}))
    listed = swept(algorithm=[DE(8, F=near), RACE[1]])
    for first, more in [(grid, {"grid": {"F": [0.6]}}), (listed, {"algorithm": DE(8, F=0.6)})]:
        for pair in itertools.permutations([first, swept(seeds=[2, 3], **more)]):
            joined = Study.concat(pair)
            assert joined.summary()["runs"].tolist() == [4, 2]
            assert joined.settings["F"].tolist() == pytest.approx([0.6, 0.7])
            assert len(joined.select(F=near).runs) == len(joined.select(F=0.6).runs) == 4
        with pytest.raises(ValueError, match="count twice"):
            Study.concat([first, swept(**more)])


def test_a_default_that_is_spelled_out_is_the_same_setting(race):
    more = swept(algorithm=DE(8, CR=0.9), seeds=[2, 3])
    for pair in itertools.permutations([race, more]):
        assert sorted(labels(Study.concat(pair))) == sorted(RACE_LABELS)
    with pytest.raises(ValueError, match="count twice"):
        Study.concat([race, swept(algorithm=DE(8, CR=0.9))])


def test_one_name_for_unlike_settings_on_different_problems_is_pointed_out():
    with pytest.warns(jaxde.AccuracyWarning, match="other fields on some problems"):
        joined = Study.concat([swept(SPHERE, RACE[0]), swept(SHIFTED, RACE[1])])
    assert labels(joined.select(F=0.7), "problem") == [SHIFTED.name]


def test_an_older_file_keeps_its_labels_and_takes_in_new_seeds(tmp_path):
    names = dict(
        zip(
            RACE_LABELS,
            ["DE(F=0.5, CR=None)", "DE(F=0.7, CR=None)", "DE(F=0.7, CR=0.2)"],
            strict=True,
        )
    )
    old = as_older(swept(algorithm=RACE), tmp_path / "old.npz", **names)
    assert old.settings["setting"].tolist() == RACE_LABELS
    assert old.traits["rotate"].tolist() == [False]
    shorter = dict(zip(RACE_LABELS, ["DE(F=0.5)", "DE(F=0.7)"], strict=False))
    older = as_older(swept(algorithm=RACE[:2], seeds=[2]), tmp_path / "older.npz", **shorter)
    for order in itertools.permutations([old, older, swept(algorithm=RACE[1], seeds=[3, 4])]):
        counts = functools.reduce(lambda *pair: Study.concat(pair), order).runs["algorithm"]
        assert counts.value_counts().to_dict() == dict(zip(names.values(), [3, 5, 2], strict=True))


@pytest.mark.slow
def test_an_older_file_tells_which_problem_is_noisy(tmp_path):
    def noisy(x, key):
        return (x**2).sum() + jax.random.normal(key)

    study = swept([SPHERE, jaxde.Problem(noisy, SPHERE.bounds, noisy=True)])
    assert as_older(study, tmp_path / "old.npz")._noisy.tolist() == [False, False, True, True]


@pytest.mark.parametrize("version", ["v1", "v2", "v3", "v4"])
def test_the_files_of_every_version_have_traits_and_fields(version):
    study = jaxde.load(FIXTURES / version / "study.npz")
    assert study.traits["function"].tolist() == ["bowl"]
    chosen = study.select(pop_size=[12, "5n"], dim=study.x.shape[1])
    assert len(chosen.runs) == len(study.runs)
    assert len(study.settings) == len(study.summary())


@pytest.mark.slow
def test_dimensions_swept_apart_join_as_if_swept_together():
    def suite(dim):
        return problems.suite("bbob", dim, functions=[1])

    for make in (suite, lambda dims: [problems.sphere(n) for n in dims]):
        whole = swept(make([2, 3]), DE(), {"pop_size": ["4n", 8]})
        apart = [swept(make([n]), DE(), {"pop_size": [size]}) for n in (2, 3) for size in ("4n", 8)]
        pd.testing.assert_frame_equal(Study.concat(apart).runs, whole.runs, rtol=1e-9)
        more = swept(make([3]), DE("4n"), seeds=[2, 3])
        assert Study.concat([whole, more]).summary()["runs"].tolist() == [2, 2, 4, 2]
        assert whole.settings["pop_size"].tolist() == ["4n", 8]


def test_a_list_or_a_table_of_settings_is_not_their_product():
    rows = [{"F": 0.7, "cr": 0.2, "pop_size": 8}, {"F": 0.7}, {}]
    expected = swept(algorithm=RACE[::-1])
    for grid in (rows, pd.DataFrame(rows), pd.DataFrame(rows).astype(str), iter(rows)):
        study = swept(grid=grid)
        np.testing.assert_array_equal(study.x, expected.x)
        assert study.summary()[study.axes].to_dict("list") == {
            "F": [0.7, 0.7, 0.5],
            "CR": [0.2, 0.9, 0.9],
            "pop_size": [8, 8, 8],
        }
        assert study.runs["pop_size"].dtype.kind == "i"


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ([{"F": 0.5}, {"F": 0.6, "CR": 2}], r"\(F=0.6, CR=2\) is not valid: CR must be"),
        ([{"pop_size": 5, "mutation": "rand/2"}], "mutation='rand/2'.*at least 6"),
        ({"pop_size": [8, 5], "mutation": ["rand/2"]}, "pop_size=5, mutation='rand/2'"),
        ([{"p_m": 0.9}, {"p_m": 0.01}], r"\(p_m=0.01\) is not valid"),
        ([{"F": 0.5}, {}], "twice"),
        ([{"F": 0.5, "f": 0.6}], "twice"),
        ([{"crosover": "bin"}], "Did you mean 'crossover'"),
        ([0.5], "must be a dict"),
        ([], "is empty"),
        ({"F": itertools.count()}, "is too large"),
    ],
)
def test_a_setting_that_is_not_valid_is_named(grid, message):
    with pytest.raises(ValueError, match=message):
        swept(grid=grid)


def test_a_column_of_ones_own_is_saved_selected_and_joined(race, tmp_path):
    study = race.assign(norm=np.arange(12), left=race.x[:, 0] < 0, note=["=a", None] * 6)
    study.save(tmp_path / "study.npz")
    loaded = jaxde.load(tmp_path / "study.npz")
    pd.testing.assert_frame_equal(loaded.runs, study.runs)
    assert loaded.select(shift=True).summary()["norm_mean"].tolist() == [6.5, 8.5, 10.5]
    joined = Study.concat([loaded, swept(seeds=[2, 3])])
    for name in ("norm_mean", "left_mean"):  # two runs have no value, which a mean must not hide
        assert joined.summary()[name].isna().tolist() == [True] + [False] * 5
    assert "norm" not in race.runs
    for columns, message in [
        ({"error": np.ones(12)}, "another name"),
        ({"F": np.ones(12)}, "another name"),
        ({"norm": np.ones(3)}, "each of the 12 runs"),
        ({"norm": pd.Series(1, range(1, 13))}, "another index"),
        ({"norm": [{}] * 12}, "must hold numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            race.assign(**columns)


def test_the_summary_shows_infeasible_and_failed_runs(race):
    runs = race.runs.assign(feasible=np.arange(12) != 0)
    runs.loc[0, "error"] = np.inf
    runs.loc[2, ["fun", "error"]] = np.nan
    study = dataclasses.replace(race, runs=runs)
    summary = study.summary()[:3]
    assert summary["feasible_share"].tolist() == [0.5, 1, 1]
    assert summary["failed"].tolist() == [0, 1, 0]
    for name in ("fun_mean", "error_mean"):
        assert np.isfinite(summary[name]).tolist() == [False, False, True]
    assert "feasible_share" in repr(study)
    assert not {"feasible_share", "failed"} & set(race.summary())


def test_a_checkpoint_knows_the_survivors_of_a_list_by_their_fields(tmp_path):
    def resumed(algorithms):
        return jaxde.sweep(SPHERE, algorithms, None, 2, 40, checkpoint=tmp_path)

    first = resumed(RACE)
    pieces = sorted(tmp_path.glob("runs-*"))
    assert resumed(RACE[:2]).runs.equals(first.runs[:4])
    np.testing.assert_array_equal(resumed([RACE[2]]).x, first.x[4:])
    assert sorted(tmp_path.glob("runs-*")) == pieces  # nothing was computed again


def test_a_spreadsheet_of_sampled_settings_shows_all_its_fields():
    settings = [(0.5, 0.3), (0.6, 0.1), (0.7, 0.2)]
    rows = [
        {"problem": problem, "F": F, "CR": CR, "seed": seed, "error": F + seed / 100}
        for problem, (F, CR), seed in itertools.product("ab", settings, range(6))
    ]
    table = pd.DataFrame([*rows, {"problem": " "}]).assign(**{"Unnamed: 5": np.nan})
    compared = jaxde.stats.compare(table, 0.5, by="F")
    assert compared["mark"].tolist() == ["-"] * 4
    assert {"F", "CR"} <= set(jaxde.stats.best(table))
