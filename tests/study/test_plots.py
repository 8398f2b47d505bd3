import re

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxde
from jaxde import plots, theory
from jaxde.study.report import overview_figure


def draw(plot, study, **options):
    figure = Figure()
    ax = figure.subplots()
    assert plot(study, ax=ax, **options) is ax
    figure.draw_without_rendering()  # a label that is read as mathematics fails here
    return ax


def test_against_CR_and_p_m(study):
    summary = study.summary()
    line = draw(plots.against_CR, study).lines[0]
    np.testing.assert_array_equal(line.get_xydata(), summary[["CR", "error_mean"]][:2])
    line = draw(plots.against_p_m, study, y="nfev_mean").lines[-1]
    np.testing.assert_allclose(line.get_xdata(), theory.mutation_probability("exp", [0.1, 0.9], 3))


def test_convergence_holds_the_runs_that_have_ended(study):
    part = study.select(F=0.6, CR=0.9, seed=[0, 1, 2])
    ax = draw(plots.convergence, part)
    assert [line.get_ydata()[-1] for line in ax.lines] == part.summary()["error_median"].tolist()
    assert len(ax.collections) == 2


def test_trace_and_dynamics(study):
    part = study.select(algorithm="=1+1", F=0.6)
    assert [np.nanmax(line.get_ydata()) for line in draw(plots.trace, part).lines] == pytest.approx(
        [0.1, 0.9]
    )
    axes = plots.dynamics(part, Figure().subplots(2, 2))
    assert [len(ax.lines) for ax in axes.flat] == [4, 2, 2, 2]


def test_the_heat_map_has_the_critical_curve(study):
    ax = draw(plots.heat_map, study.select(algorithm="=1+1"))
    np.testing.assert_allclose(
        ax.lines[0].get_ydata(), theory.critical_F(np.array([0.4, 2.8 / 3]), 12)
    )
    np.testing.assert_array_equal(
        ax.collections[0].get_array().ravel(), study.summary()["error_mean"][:4]
    )
    with pytest.raises(ValueError, match="select"):
        draw(plots.heat_map, study)


def test_the_ecdf_ends_at_the_success_rate(study):
    ends = [line.get_ydata()[-1] for line in draw(plots.ecdf, study).lines]
    assert ends == (study.summary()["successes"] / 4).tolist()


def test_the_report_is_self_contained_and_labels_stay_text(study, tmp_path):
    plots.write_report(study, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"] * 6
    for text in (page, study._repr_html_()):
        assert "&lt;b&gt;$x^$" in text
        assert "<b>" not in text


def test_failed_runs_are_marked_and_final_shares_can_be_read(small_sweep):
    study = small_sweep(jaxde.problems.sphere(3), jaxde.DE(12), F=[0.6, 1.9])
    summary = study.summary()
    failing = [f"{solved}/4" for solved in summary["successes"] if solved < 4]
    assert failing
    assert [
        text.get_text() for text in draw(plots.against_CR, study, y="nfev_mean").texts
    ] == failing
    legend = draw(plots.ecdf, study).get_legend()
    shares = [text.get_text().rpartition(" ")[2] for text in legend.get_texts()]
    assert shares == [f"{solved / 4:.0%}" for solved in summary["successes"]]


def test_boxes_show_the_medians_and_do_not_magnify_a_rounding(study):
    ax = draw(plots.boxes, study)
    medians = [line.get_ydata()[0] for line in ax.lines if line.get_linewidth() > 1.5]
    assert medians == pytest.approx(study.summary()["error_median"].tolist())

    runs = study.runs[["algorithm", "error"]].assign(seed=range(32))
    low, high = draw(plots.boxes, runs.assign(error=229.3 + 1e-13 * runs["seed"])).get_ylim()
    assert high - low > 1
    printed = runs.assign(error=np.where(runs["algorithm"] == "=1+1", 229.284, 229.28438270848))
    assert np.ptp(draw(plots.boxes, printed).get_ylim()) > 1
    with pytest.raises(ValueError, match="4 panels"):
        draw(plots.boxes, study, by="algorithm")


@pytest.mark.slow
def test_an_adaptive_study_gets_a_full_picture_and_its_settings_as_run(tmp_path):
    study = jaxde.sweep(jaxde.problems.sphere(2), [jaxde.SHADE(), jaxde.LSHADE()], None, 2, 200)
    plots.write_report(study, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert re.search(r">SHADE\(pop_size=100, [^<]*memory_size=100,", page)
    assert re.search(r">LSHADE\(pop_size=36, [^<]*archive_rate=1.4,", page)
    assert [ax.has_data() for ax in overview_figure(study).axes] == [True]
