"""Test that pictures pool nothing in silence, hide no failure, and leave their data in view."""

import dataclasses
import functools
import html
import itertools
import re

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxde
from jaxde import plots, problems
from jaxde.study.report import overview_figure


@pytest.fixture(scope="module")
def grid(small_sweep):
    """Sweep two instances of one function with two algorithms, F and CR."""
    suite = {f"s{i}": problems.sphere(3, shift=True, instance=i) for i in (1, 2)}
    algorithms = {"a": jaxde.DE(12), "b": jaxde.DE(12, crossover="exp")}
    return small_sweep(suite, algorithms, F=[0.6, 0.9])


def edited(study, **columns):
    return dataclasses.replace(study, runs=study.runs.assign(**columns))


def without(study, query):
    return dataclasses.replace(study, runs=study.runs.query(f"not ({query})"))


def cells(ax):
    return ax.collections[0].get_array()


def test_heat_maps_over_traits_and_fields_share_one_scale(grid):
    options = {"x": "F", "y": "instance", "row": "crossover", "col": "CR"}
    axes = plots.heat_map(grid, "error_median", Figure(), **options)
    assert axes.shape == (2, 2)
    assert axes[1, 0].get_title() == "crossover = exp\nCR = 0.1"
    expected = grid.select(algorithm="b", CR=0.1).summary()["error_median"]
    np.testing.assert_array_equal(cells(axes[1, 0]).ravel(), expected)
    assert len({id(ax.collections[0].norm) for ax in axes.flat}) == 1


def test_better_has_one_colour_and_failures_never_have_it(grid):
    part = grid.select(problem="s1", algorithm="a")
    place = part.runs.index // 4
    part = edited(part, success=part.runs.index > 0, nfev=100 * (1 + place), error=1.0 + place)
    colours = {}
    for value, best in (("error_mean", 0), ("nfev_mean", 1), ("successes", 3)):
        ax = plots.heat_map(part, value, Figure())
        colours[value] = ax.collections[0].to_rgba(cells(ax).ravel()[best])
    assert len(set(colours.values())) == 1
    ax = plots.heat_map(part, "nfev_mean", Figure())
    assert cells(ax).mask.ravel().tolist() == [True, False, False, False]
    assert [text.get_text() for text in ax.texts] == ["3/4"]


def test_a_cell_pools_shared_problems_and_says_how(grid):
    part = grid.select(algorithm="a")
    part = edited(part, error=np.where(part.runs["problem"] == "s1", 1.0, 100.0) * part.runs["F"])
    ax = plots.heat_map(part, ax=Figure())
    np.testing.assert_allclose(cells(ax).ravel(), [6, 6, 9, 9])
    assert "geometric mean over 2 problems" in ax.figure.axes[-1].get_ylabel()
    with pytest.warns(jaxde.AccuracyWarning, match="Left out: s2"):
        ax = plots.heat_map(without(part, "problem == 's2' and F == 0.6"), ax=Figure())
    np.testing.assert_allclose(cells(ax).ravel(), [0.6, 0.6, 0.9, 0.9])


def test_bad_calls_name_their_cause(grid):
    with pytest.raises(ValueError, match="x='CR', y='F'"):
        plots.heat_map(grid, "F", "CR")
    with pytest.raises(ValueError, match="differ in algorithm"):
        plots.heat_map(grid, col="problem")
    with pytest.raises(ValueError, match="Did you mean 'crossover'"):
        plots.convergence(grid, row="crosover")
    with pytest.raises(ValueError, match="takes a Study"):
        plots.ecdf(grid.runs)
    with pytest.raises(ValueError, match="differ in"):
        plots.critical_difference(grid, by="F", col="algorithm")


def test_the_ecdf_over_targets_counts_recorded_errors(grid):
    part = grid.select(algorithm="a", F=0.6, CR=0.9)
    targets = np.array([100, 1, 0.1])
    (line,) = plots.ecdf(part, Figure(), targets=targets).lines
    steps, shares = line.get_data()
    errors = part.errors_at(steps)
    np.testing.assert_allclose(shares, (errors[..., None] <= targets).mean(axis=(0, 2)))
    assert len(steps) > 5
    with pytest.warns(jaxde.AccuracyWarning, match="stopped at their target"):
        plots.ecdf(part, Figure(), targets=[1e-5])


def test_the_ecdf_weighs_shared_problems_alike(grid):
    part = grid.select(F=0.6, CR=0.9)
    part = edited(part, success=part.runs["problem"] == "s1")
    ax = plots.ecdf(without(part, "problem == 's2' and seed > 0"), Figure())
    assert [line.get_ydata()[-1] for line in ax.lines] == [0.5, 0.5]
    with pytest.warns(jaxde.AccuracyWarning, match="Left out: s2"):
        ax = plots.ecdf(without(part, "problem == 's2' and algorithm == 'b'"), Figure())
    assert [line.get_ydata()[-1] for line in ax.lines] == [1, 1]
    assert ax.get_title() == "1 shared problem"


def test_every_picture_counts_infeasible_runs(grid):
    part = grid.select(problem="s1", algorithm="a")
    is_feasible = part.runs.index > 0
    part = edited(part, feasible=is_feasible, error=part.runs["error"].where(is_feasible, np.inf))
    for plot in (
        *(plots.against_CR, plots.heat_map, plots.boxes),
        *(
            plots.convergence,
            plots.ecdf,
            functools.partial(plots.critical_difference, by=["F", "CR"]),
        ),
    ):
        figure = plot(part, ax=Figure()).figure
        texts = [text.get_text() for text in figure.findobj(lambda one: hasattr(one, "get_text"))]
        assert any("3/4" in text for text in texts), plot


def test_a_curve_keeps_its_colour_in_every_panel(grid):
    uneven = without(grid, "problem == 's2' and F == 0.6")
    axes = plots.against_CR(uneven, ax=Figure(), row="instance", col="crossover")
    colours = [{line.get_label(): line.get_color() for line in ax.lines} for ax in axes[:, 1]]
    assert colours == [{"F = 0.6": "C0", "F = 0.9": "C1"}, {"F = 0.9": "C1"}]


def test_panels_of_one_problem_share_a_scale_that_holds_them_all(grid):
    part = grid.select(problem="s1", CR=0.9)
    axes = plots.boxes(edited(part, error=part.runs["F"]), Figure(), col="F")
    assert axes[0].get_ylim() == axes[1].get_ylim()
    assert axes[0].get_ylim()[0] < 0.6 < 0.9 < axes[0].get_ylim()[1]


def test_several_names_in_by(grid):
    grid = edited(grid, error=1 + np.random.default_rng(0).random(len(grid.runs)))
    axes = plots.boxes(grid.select(problem="s1"), Figure(), by=["F", "CR"])
    assert [(ax.get_title()[-1], len(ax.patches)) for ax in axes] == [("a", 4), ("b", 4)]
    axes = plots.critical_difference(grid, Figure(), by=["F", "CR"], col="crossover")
    means = grid.select(algorithm="b").summary()
    ranks = means["error_mean"].groupby(means["problem"]).rank()
    expected = sorted(ranks.groupby([means["F"], means["CR"]]).mean())
    np.testing.assert_array_equal(axes[1].lines[0].get_xdata(), expected)


@pytest.mark.parametrize("canvas", [Figure, lambda: Figure(figsize=(4, 2)).subplots()])
def test_the_legend_is_on_the_page_and_covers_no_panel(grid, canvas):
    ax = plots.convergence(grid, canvas())
    ax.figure.draw_without_rendering()
    legend = ax.get_legend().get_window_extent()
    assert len(ax.get_legend().get_texts()) == 16
    assert ax.get_window_extent().x1 <= legend.x0
    assert all(ax.figure.bbox.contains(*corner) for corner in legend.corners())
    assert ax.get_window_extent().width > ax.figure.dpi


def test_noisy_curves_say_that_they_are_lucky(grid):
    noisy = [problem | {"noisy": True} for problem in grid.info["problems"]]
    part = grid.select(problem="s1", algorithm="a", F=0.6)
    assert "lucky" not in plots.convergence(part, Figure()).get_ylabel()
    part = dataclasses.replace(part, info=part.info | {"problems": noisy})
    assert "lucky" in plots.convergence(part, Figure()).get_ylabel()
    assert "lucky" in plots.ecdf(part, Figure()).get_ylabel()


def with_noise_on_s2(study):
    first, second = study.info["problems"]
    return dataclasses.replace(
        study, info=study.info | {"problems": [first, second | {"noisy": True}]}
    )


def test_only_the_noisy_panel_is_called_lucky(grid):
    part = with_noise_on_s2(edited(grid, aocc=0.5).select(algorithm="a", F=0.6))
    by_aocc = functools.partial(plots.boxes, on="aocc")
    for plot in (plots.convergence, plots.ecdf, by_aocc):
        axes = plot(part, Figure(), col="problem")
        assert ["lucky" in ax.get_ylabel() for ax in axes] == [False, True]


def test_a_cell_pools_noisy_errors_below_0(grid):
    part = grid.select(algorithm="a")
    noisy_errors = np.where(part.runs["F"] == 0.6, -1.0, 2.0)
    part = edited(part, error=np.where(part.runs["problem"] == "s1", 4.0, noisy_errors))
    ax = plots.heat_map(with_noise_on_s2(part), ax=Figure())
    np.testing.assert_allclose(cells(ax).ravel(), [2, 2, 4, 4])
    assert "shifted" in ax.figure.axes[-1].get_ylabel()
    with pytest.raises(ValueError, match="f_opt"):
        plots.heat_map(part, ax=Figure())


def test_a_cell_of_aocc_counts_its_infeasible_runs_and_keeps_its_colour(grid):
    part = grid.select(problem="s1", algorithm="a")
    is_feasible = part.runs.index > 0
    ax = plots.heat_map(
        edited(part, feasible=is_feasible, aocc=0.8 * is_feasible), "aocc", Figure()
    )
    assert cells(ax).ravel().tolist() == pytest.approx([0.6, 0.8, 0.8, 0.8])
    assert [text.get_text() for text in ax.texts] == ["3/4"]


@pytest.mark.parametrize("budgets", [(1500, 8000), (70_000, 2_000_000), (300_000, 1_000_000)])
def test_each_ecdf_ends_at_its_own_budget_above_legible_ticks(grid, budgets):
    part = grid.select(algorithm="a", F=0.6, CR=0.9)
    part = edited(part, success=False, nfev=np.where(part.runs["problem"] == "s1", *budgets))
    axes = plots.ecdf(part, Figure(), col="problem")
    assert tuple(ax.lines[0].get_xdata()[-1] for ax in axes) == budgets
    low, high = axes[0].get_xlim()
    labels = [one for one in axes[0].get_xticklabels() if low <= one.get_position()[0] <= high]
    extents = [label.get_window_extent() for label in labels]
    assert len(extents) > 1
    assert all(left.x1 < right.x0 for left, right in itertools.pairwise(extents))


def test_a_panel_without_a_value_makes_up_no_numbers(grid):
    part = grid.select(algorithm="a", F=0.6)
    part = edited(part, success=part.runs["problem"] == "s1")
    for axes in (
        plots.against_p_m(part, "ert", Figure(), col="problem"),
        plots.boxes(part, Figure(), on="nfev", col="problem"),
    ):
        assert [len(ax.get_yticks()) > 0 for ax in axes] == [True, False]


def test_convergence_draws_a_result():
    history = {
        "nfev": np.array([10, 20]),
        "best": np.array([9.0, 6]),
        "best_error": np.array([4.0, 1]),
    }
    result = jaxde.Result(np.zeros(2), 5.5, 25, 1, False, 0, 0.0, True, history)
    ax = plots.convergence(result, Figure())
    assert ax.lines[0].get_xydata().tolist() == [[10, 4], [20, 1]]
    assert ax.collections[0].get_offsets().tolist() == [[25, 0.5]]
    with pytest.raises(ValueError, match="record=True"):
        plots.convergence(dataclasses.replace(result, history=None))

    assert "noisy" not in ax.get_ylabel()
    assert "noisy" in plots.convergence(result._with(None, is_noisy=True), Figure()).get_ylabel()
    nothing = {name: column[:0] for name, column in history.items()}  # a known point was enough
    ax = plots.convergence(dataclasses.replace(result, history=nothing), Figure())
    assert ax.collections[0].get_offsets().tolist() == [[25, 5.5]]


@pytest.mark.slow
def test_the_report_opens_with_conclusions_and_says_what_it_leaves_out(grid, tmp_path):
    def page(study):
        plots.write_report(study, tmp_path / "page.html", on="error", overwrite=True)
        return html.unescape(re.sub("<img[^>]*>", "", (tmp_path / "page.html").read_text("utf-8")))

    part = grid.select(algorithm="a")
    text = page(edited(part, error=part.runs["CR"] + part.runs["seed"] / 100))
    assert re.findall("<h2>(.*?)</h2>", text)[:2] == [
        "Which settings matter",
        "Which settings are best",
    ]
    assert re.search("<td>(.*?)</td>", text)[1] == "CR"

    apart = without(part, "(problem == 's1') == (F == 0.6)")
    text = page(apart)
    assert "Left out: the settings share no problem" in text
    assert "<h3>On each problem</h3><p" in text
    assert any(ax.has_data() for ax in overview_figure(apart).axes)


@pytest.mark.slow
def test_dynamics_and_a_baseline_in_panels(grid):
    options = {"record": True, "record_points": 12}
    suite = {"s1": problems.sphere(3, shift=True, instance=1)}
    baseline = jaxde.sweep(suite, [jaxde.JADE(12)], None, 4, 900, 1e-2, **options)
    both = jaxde.Study.concat([grid.select(problem="s1", algorithm="a"), baseline])
    for ax in plots.against_CR(both, ax=Figure(), col="F"):
        assert [line.get_label() for line in ax.lines] == ["a", "JADE"]
        assert ax.lines[1].get_ydata().tolist() == [baseline.summary()["error_mean"].item()] * 2
    axes = plots.dynamics(both, Figure(), col="F")
    assert [[len(ax.lines) for ax in row] for row in axes] == [[6, 6], [3, 3], [3, 3], [3, 3]]
