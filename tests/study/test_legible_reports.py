"""Test that a reader can tell the settings of a picture or table apart, and sees what matters."""

import dataclasses
import html
import re

import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import jaxde
from jaxde import DE, Study, plots, problems, stats
from jaxde.study.overview import Overview
from jaxde.study.report import overview_figure

pytestmark = pytest.mark.filterwarnings("ignore::jaxde.CriticalFWarning")

SPHERE = problems.sphere(5)
OPTIONS = {"seeds": 4, "max_evals": 60, "record": ["best", "p_m", "repaired"], "record_points": 4}


@pytest.fixture(scope="module")
def rates():
    """Sweep a fixed and an adapted p_m, each from two values, and two values of F."""
    grid = {"adapt_CR": [None, "jde"], "p_m": [0.3, 0.9], "F": [0.5, 0.8]}
    return jaxde.sweep(SPHERE, DE(10), grid, **OPTIONS)


@pytest.fixture(scope="module")
def hashed():
    """Sweep settings whose labels have no room for the field that they differ in."""
    long = DE(10, F=0.123456, p_m=0.54321, mutation="current-to-best/1")
    settings = [dataclasses.replace(long, adapt_CR=rule) for rule in ("jde", "cobide")]
    study = jaxde.sweep(SPHERE, settings, **OPTIONS)
    assert all("#" in label and "adapt" not in label for label in study.runs["algorithm"])
    return study


def assert_colours_agree(figure):
    """Check that each curve is in a legend, and that a colour has one meaning in the figure."""

    def name(label):
        return re.sub(r" ?\(?\d+%\)?$|:? \d+%$", "", label).rstrip(":")

    legends = [*figure.legends, *filter(None, (ax.get_legend() for ax in figure.axes))]
    named = {
        (to_hex(line.get_color()), name(text.get_text()))
        for legend in legends
        for line, text in zip(legend.legend_handles, legend.get_texts(), strict=True)
    }
    drawn = {
        (to_hex(line.get_color()), name(line.get_label()))
        for ax in figure.axes
        for line in ax.lines
        if not line.get_label().startswith("_")
    }
    assert drawn <= named
    assert len(drawn) == len(dict(drawn)) == len({label for _, label in drawn}) > 1


def test_the_panels_against_CR_and_p_m_share_their_legend(rates):
    figure = overview_figure(rates)
    assert [ax.get_xlabel() for ax in figure.axes] == ["CR", "$p_m$"]
    assert_colours_agree(figure)


def test_a_setting_keeps_its_colour_on_a_problem_that_lacks_another(small_sweep):
    suite = {f"s{i}": problems.sphere(3, shift=True, instance=i) for i in (1, 2)}
    study = small_sweep(suite, DE(12), F=[0.6, 0.9]).select(CR=0.9)
    uneven = dataclasses.replace(study, runs=study.runs.query("problem == 's1' or F == 0.9"))
    assert_colours_agree(overview_figure(uneven))


def test_a_recorded_control_gives_way_to_an_axis_of_its_name(rates, hashed):
    history = rates.history
    assert set(history["p_m"]) == {0.3, 0.9}
    assert history["p_m_mean"].nunique() > 2
    assert "p_m_mean" not in hashed.history
    for study, column in ((rates, "p_m_mean"), (hashed, "p_m")):
        drawn = np.concatenate(
            [one.get_ydata() for one in plots.trace(study, "p_m", Figure()).lines]
        )
        drawn = drawn[np.isfinite(drawn)]
        assert len(set(drawn)) > 2
        assert set(drawn) <= set(study.history[column])

    joined = Study.concat([hashed, rates]).history
    assert set(joined["p_m"]) == {0.3, 0.9, 0.54321}
    assert joined["p_m_mean"].count() == history["p_m_mean"].count() + hashed.history["p_m"].count()


def test_a_measure_cannot_have_the_name_of_an_axis():
    class Measured(DE):
        def measures(self, state):
            return {"p_m": state.population.members}

    with pytest.raises(ValueError, match="'p_m' cannot be recorded"):
        jaxde.sweep(
            SPHERE, jaxde.parts.algorithm(Measured)(10), {"p_m": [0.3]}, 1, 20, record="p_m"
        )


def test_an_axis_is_not_traced_as_if_it_were_recorded(rates):
    with pytest.raises(ValueError, match="did not record 'adapt_CR'"):
        plots.trace(rates, "adapt_CR", Figure())


def test_select_takes_ones_own_columns(rates):
    seeds = rates.runs["seed"]
    study = rates.assign(half=np.where(seeds < 2, "a, b", "c"), twice=2 * seeds, odd=seeds % 2 == 1)
    assert set(study.select(half="a, b").runs["seed"]) == {0, 1}
    assert set(study.select(half=["a, b", "c"], odd=True).runs["seed"]) == {1, 3}
    assert set(study.select(twice=range(3, 9), F=0.5).runs["seed"]) == {2, 3}
    with pytest.raises(ValueError, match="no run has"):
        study.select(half="d")
    with pytest.raises(ValueError, match="half"):
        study.select(hlaf="c")


def test_what_a_hash_hides_is_shown_beside_it(hashed):
    marks = [re.search("#\\w+", label)[0] for label in hashed.runs["algorithm"].unique()]
    expected = [f"DE(adapt_CR=jde, {marks[0]})", f"DE(adapt_CR=cobide, {marks[1]})"]
    assert [line.get_label() for line in plots.convergence(hashed, Figure()).lines] == expected
    assert "adapt_CR=cobide" in plots.boxes(hashed, Figure()).get_xticklabels()[1].get_text()
    assert re.search(rf"{marks[1]}\) +cobide", str(hashed))
    assert (
        stats.compare(hashed, hashed.runs["algorithm"][0])["algorithm"].item().startswith("DE(pop")
    )


@pytest.mark.slow
def test_the_report_has_a_key_to_hashed_labels_and_the_recorded_courses(hashed, tmp_path):
    plots.write_report(hashed, tmp_path / "page.html")
    text = html.unescape((tmp_path / "page.html").read_text("utf-8"))
    assert "<td>cobide</td>" in text.partition("<h2>What the labels")[2].partition("<h2>")[0]
    assert "<h3>Course of the share of components repaired</h3><img" in text
    assert "<h3>Course of the mean p_m</h3><img" in text


def test_repairs_are_plotted_though_nothing_adapts(rates):
    titles = [one.title for one in Overview(rates.select(adapt_CR=None), "error").courses()]
    assert titles == ["Convergence", "Course of the share of components repaired"]


def test_the_heat_map_shows_the_fields_that_matter(rates):
    runs = rates.runs
    error = 1 + 2 * (runs["adapt_CR"] == "jde") + runs["F"] + runs["seed"] / 100
    (picture,) = Overview(
        dataclasses.replace(rates, runs=runs.assign(error=error)), "error"
    ).heat_maps()
    figure = Figure()
    picture.draw(figure)
    assert {figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()} == {"adapt_CR", "F"}
