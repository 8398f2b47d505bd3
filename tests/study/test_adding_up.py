"""Studies are joined, scored and handed to other tools."""

import numpy as np
import pandas as pd
import pytest

import jaxde
from jaxde import DE, Study, problems, stats

SUITE = problems.suite("bbob", dim=[2, 3], functions=[1])
ALGORITHMS = [DE(8), jaxde.JDE(8)]


def swept(algorithms, named=SUITE, seeds=3, budget=lambda n: 40 * n):
    return jaxde.sweep(named, algorithms, None, seeds, budget, record_at=[5, 13, 80])


@pytest.fixture(scope="module")
def whole():
    return swept(ALGORITHMS)


def test_a_list_names_its_entries_and_the_budget_follows_the_dimension(whole):
    assert whole.runs["algorithm"].unique().tolist() == ["DE", "JDE"]
    assert whole.runs.groupby("problem")["nfev"].max().tolist() == [80, 120]


def test_record_at_is_exact_inside_a_generation(whole):
    problem = SUITE["bbob-f1 n=2"]
    optimizer, errors = jaxde.Optimizer(DE(8), problem.bounds, 80), []
    while not optimizer.done:
        errors += list(problem(optimizer.ask()) - problem.f_opt)
        optimizer.tell(problem(optimizer.ask()))
    expected = np.minimum.accumulate(errors)[[4, 12, 79]]
    np.testing.assert_allclose(whole.errors_at([5, 13, 80])[0], expected, rtol=1e-9)


def test_joined_studies_are_the_study_of_both(whole, tmp_path):
    swept(ALGORITHMS[:1]).save(tmp_path / "old.npz")
    joined = Study.concat([jaxde.load(tmp_path / "old.npz"), swept(ALGORITHMS[1:])])
    joined.save(tmp_path / "both.npz")
    one, other = (
        study.summary().sort_values(["problem", "algorithm"], ignore_index=True)
        for study in (jaxde.load(tmp_path / "both.npz"), whole)
    )
    pd.testing.assert_frame_equal(one, other)
    pd.testing.assert_frame_equal(stats.u_score(joined, rule=2026), stats.u_score(whole, rule=2026))


def test_what_concat_refuses(whole):
    other_instance = problems.suite("bbob", dim=[2, 3], instance=2, functions=[1])
    for other, message in [
        (whole.select(seed=1), "count twice"),
        (swept(ALGORITHMS, other_instance, [7, 8, 9]), "unlike problems"),
        (swept(ALGORITHMS, seeds=[7, 8, 9], budget=88), "different budgets"),
    ]:
        with pytest.raises(ValueError, match=message):
            Study.concat([whole, other])
    with pytest.raises(ValueError, match="differ in F"):
        Study.concat([swept({"DE": DE(8)}), swept({"DE": DE(8, F=0.9)}, seeds=[7, 8, 9])])


def test_a_function_that_is_like_a_built_in_one_only_near_its_optimum_is_refused(tmp_path):
    sphere = problems.sphere(2)

    def studied(fun, seed, **options):
        problem = jaxde.Problem(fun, sphere.bounds, name=sphere.name, f_opt=0, host=True)
        return jaxde.sweep(problem, DE(8), None, [seed], 80, **options)

    def walled(x):
        return (x**2).sum() + 1000 * (abs(x).max() > sphere.bounds.max() / 4)

    built_in = jaxde.sweep(sphere, DE(8), None, [0], 80)
    assert len(Study.concat([built_in, studied(lambda x: (x**2).sum(), 1)]).runs) == 2
    with pytest.raises(ValueError, match="unlike problems"):
        Study.concat([built_in, studied(walled, 1, checkpoint=tmp_path)])
    with pytest.raises(ValueError, match="differs"):
        jaxde.sweep(sphere, DE(8), None, [1], 80, checkpoint=tmp_path)


def test_the_u_score_of_the_specifications_case():
    runs = pd.DataFrame({"algorithm": list("PRQQRPQPRQPR"), "problem": "f", "seed": range(12)})
    # The first five reach the threshold, one after another.
    runs = runs.assign(error=[0] * 5 + [*range(1, 8)], nfev=[*range(1, 6)] + [9] * 7)
    scores = stats.u_score(runs).set_index("algorithm")["score"]
    assert scores.to_dict() == {"Q": 18, "P": 16, "R": 14}


def test_the_score_of_2026_shares_out_two_points_a_pair(whole):
    assert stats.u_score(whole, rule=2026)["score"].sum() == 2 * 6 * 5


def test_iohanalyzers_reader_opens_the_logs(whole, tmp_path):
    iohinspector = pytest.importorskip("iohinspector")
    whole.to_ioh(tmp_path)
    manager = iohinspector.DataManager()
    manager.add_folder(str(tmp_path))
    assert sorted(manager.overview["best_y"]) == pytest.approx(sorted(whole.runs["error"]))
    assert manager.load(monotonic=True)["raw_y"].min() == pytest.approx(whole.runs["error"].min())
