"""Choose the pictures that sum up a study, for its report and for `sweep.png`."""

import contextlib
import dataclasses
import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxde.core.recording import REPAIRED, column_of
from jaxde.study import plotting, scales, statistics
from jaxde.study.box_plots import boxes
from jaxde.study.cells import cells_of, problems_phrase
from jaxde.study.contenders import Comparison
from jaxde.study.fields import NOT_APPLICABLE
from jaxde.study.figures import Frame, add_title, as_text, key
from jaxde.study.heat_maps import heat_map
from jaxde.study.importance import importance, is_among
from jaxde.study.model import Model
from jaxde.study.results import Study
from jaxde.study.roles import count
from jaxde.study.run_times import ecdf
from jaxde.study.ties import THRESHOLD

_MOST_CURVES = 10  # in a panel; each has a colour of its own
_MOST_BOXES = 24
_MOST_ROWS = 4  # problems that get a row of pictures each
_MOST_COLUMNS = 6  # problems that get a column of heat maps each
_MOST_PANELS = 32
_SUMMARY_COLUMNS = {"error": "error_median", "nfev": "ert"}
_DYNAMICS = {"attempted_move", "accepted_move", "mean", "spread", "acceptance"}

_COURSES = {
    "F": "mean F",
    "CR": "mean CR",
    "p_m": "mean p_m",
    "exp_share": "share of exponential crossover",
    REPAIRED: "share of components repaired",
}


class Picture(NamedTuple):
    """Holds a picture's title, and the function that draws it on an empty figure."""

    title: str
    draw: Callable[[Figure], object]


def usual_measure(study: Study) -> str:
    """Return the column that tells the settings apart: aocc, else the evaluations or the error."""
    if "aocc" in study.runs and not np.any(study._noisy):
        return "aocc"
    return "nfev" if study.runs["success"].mean() > 0.5 else "error"


def _only(study: Study, rows: np.ndarray) -> Study:
    return dataclasses.replace(study, runs=study.runs[rows])


def _per_problem(model: Model) -> list[str] | None:
    return model.problem_axes if count(model, model.problem_axes) > 1 else None


@dataclasses.dataclass(frozen=True)
class Overview:
    """Chooses a study's pictures by its design, and ranks its settings by the column `on`."""

    study: Study
    on: str
    higher_is_better: bool | None = None

    @property
    def model(self) -> Model:
        """Return the study's model."""
        return self.study._model

    @property
    def settings(self) -> int:
        """Count the settings."""
        return count(self.model, self.model.setting_axes)

    @property
    def problems(self) -> int:
        """Count the problems."""
        return count(self.model, self.model.problem_axes)

    @functools.cached_property
    def fields(self) -> list[str]:
        """List the fields that the settings differ in, which make the study a grid."""
        return [name for name in self.model.varied() if name != "algorithm"]

    @property
    def column(self) -> str:
        """Return the summary's column for `on`."""
        return _SUMMARY_COLUMNS.get(self.on, self.on)

    @property
    def _boxed(self) -> str:
        return "error" if self.on == "nfev" else self.on

    @functools.cached_property
    def _ranking(self) -> pd.DataFrame:
        """Return each setting's mean rank and its runs on the shared problems, best first."""
        options = (self.on, THRESHOLD, None, self.higher_is_better)
        (part,) = Comparison.of(self.study, self.model.setting_axes, *options).parts()
        found = []
        for name, rank in zip(part.names, statistics.mean_ranks(part), strict=True):
            rows = part.rows_of(name)
            good = np.count_nonzero(part.measure.values[rows] < np.inf)
            found.append((rows[0], rank, good, len(rows), len(part.blocks)))
        table = pd.DataFrame(found, columns=["place", "value", "good", "runs", "problems"])
        return table.sort_values("value", kind="stable")

    def _effects(self, figure: Figure) -> None:
        """Draw a dot for each setting against each field."""
        points = self._ranking
        # The mean, by which the settings are ranked.
        cells = cells_of(self.study, "ert" if self.on == "nfev" else self.on)
        problems = points["problems"].max()
        title = f"mean rank on {problems_phrase(problems, problems, problems < self.problems)}"
        title += "\n(lower is better)"
        column = "mean_rank"
        if problems == 1:
            column = cells.column
            title = scales.title_of(column, self.study) + (
                "\non 1 shared problem" * (self.problems > 1)
            )
            first_runs = self.study.runs.index[points["place"]]
            points = points.assign(value=cells.table["value"][first_runs].to_numpy())

        names = self.model.varied()
        columns = math.ceil(len(names) / math.ceil(len(names) / 4))
        frame = Frame.of(figure, (len(names),), columns, 3.2, 3)
        for place, (ax, name) in enumerate(zip(frame.axes, names, strict=True)):
            if place:
                ax.sharey(frame.axes[0])
            values = self.model.columns(name)[name].iloc[points["place"]].to_numpy(object)
            own = points.assign(x=values)[values != NOT_APPLICABLE].sort_values("place")
            scale = scales.Scale.of(own["x"])
            own["x"] = own["x"].map(scale.places).astype(float)
            if own["x"].duplicated().any() and len(scale.places) <= scales.MOST_TICKS:
                spread = own.groupby("x")["place"].transform(_spread)
                own["x"] += spread * np.diff(scale.edges()).min()
            whole = own[own["good"] == own["runs"]]
            ax.plot(whole["x"], whole["value"], "o", markersize=4, alpha=0.6)
            plotting.mark_failures(ax, own, column, "0.6", size=16)
            best = own[own.index == points.index[0]]
            ax.plot(best["x"], best["value"], "*", color="C3", markersize=12, zorder=4)
            scale.write_ticks(ax, "x")
            ax.set(xlabel=scales.title_of(name), ylabel=title if place % columns == 0 else "")
            ax.grid(alpha=0.25)
        if column in (*scales.ERRORS, "ert"):
            scales.fit_scale(frame.axes[0], points["value"])
        keys = [key("a setting", marker="o", color="C0"), key("the best", marker="*", color="C3")]
        if (points["good"] < points["runs"]).any():
            keys.append(key(f"not all runs {cells.good}", marker="o", markerfacecolor="white"))
        if "unbounded" in self.study.runs and self.study.runs["unbounded"].any():
            keys.append(key("some settings are unbounded"))
        frame.add_legend([], keys)

    def effects(self) -> Picture:
        """Return the picture of how the result depends on each field."""
        return Picture("Each setting's result against each field", self._effects)

    @functools.cached_property
    def shares(self) -> pd.DataFrame:
        """Return the share of the variance that each field and interaction explains."""
        return importance(self.study, on=self.on, higher_is_better=self.higher_is_better)

    def _has_all(self, fields: Iterable[str]) -> np.ndarray:
        return ~self.model.columns(fields).isin([NOT_APPLICABLE]).any(axis=1).to_numpy()

    def _main_pair(self) -> tuple[str, str]:
        """Return the two fields that explain most; of equals, a rate and F, or the most values."""
        by_values = sorted(self.fields, key=lambda name: -count(self.model, name))
        usual = [(rate, "F") for rate in ("p_m", "CR") if {rate, "F"} <= set(self.fields)]
        pairs = [*usual, *itertools.combinations(by_values, 2)]
        pairs = [pair for pair in pairs if self._has_all(pair).any()]
        if not pairs:
            raise ValueError(f"no setting has two of {', '.join(self.fields)}.")
        shares = {}
        if len(self.fields) > 2:
            # The report's section on the shares tells their doubts, or why there are none.
            with contextlib.suppress(ValueError), warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                shares = dict(zip(self.shares["field"], self.shares["share"], strict=True))

        def explained(pair: tuple[str, str]) -> float:
            return sum(share for term, share in shares.items() if is_among(term, list(pair)))

        return max(pairs, key=explained)

    def _heat_maps(self, figure: Figure) -> None:
        """Draw the two fields that matter most, and a panel for each value of the others."""
        x, y = self._main_pair()
        has_both = self._has_all([x, y])
        model = self.model.of_rows(has_both)
        others = model.unchosen([x, y])
        problems = _per_problem(model) if self.problems <= _MOST_COLUMNS else None
        if count(model, others) * count(model, problems) > _MOST_PANELS:
            problems = None

        study = self.study
        if count(model, others) > _MOST_PANELS:
            best = next(place for place in self._ranking["place"] if has_both[place])
            labels = self.model.labels(others)
            study = _only(study, (labels == labels.iloc[best]).to_numpy())
            figure.suptitle(as_text(f"at the best setting's {labels.iloc[best]}"), wrap=True)
            others = []
        row, col = (others, problems) if problems else (others[:-1], others[-1:])
        if count(model, row) > count(model, col) and count(model, row) <= _MOST_COLUMNS:
            row, col = col, row
        options: dict[str, Any] = {"x": x, "y": y, "row": row, "col": col}
        heat_map(study, self.column, figure, higher_is_better=self.higher_is_better, **options)

    def heat_maps(self) -> Iterator[Picture]:
        """Yield the picture of the grid, if two fields vary."""
        if len(self.fields) > 1:
            yield Picture("The result over two fields", self._heat_maps)

    def _rates(self, figure: Figure) -> None:
        """Plot the result against CR. For one problem, add p_m and the evaluations."""
        if self.problems > 1:
            column = {"error": "error_mean", "nfev": "nfev_mean"}.get(self.on, self.on)
            plotting.against_CR(self.study, column, figure, col=self.model.problem_axes)
            return
        measures = ["error_mean"]
        if self.study.runs["success"].any():
            measures.append("nfev_mean")
        if self.on not in _SUMMARY_COLUMNS:
            measures.append(self.on)
        frame = Frame.of(figure, (len(measures), 2), 2, 5.4, 3.3)
        for (left, right), measure in zip(frame.drawn, measures, strict=True):
            plotting.against_both_rates(self.study, measure, left, right)

    def rates(self) -> Iterator[Picture]:
        """Yield the curves against CR, if it varies and they are few."""
        others = [name for name in self.model.varied() if name not in ("CR", "p_m")]
        has_rate = {"CR", "p_m"} & set(self.fields)
        is_small = count(self.model, others) <= _MOST_CURVES and self.problems <= _MOST_PANELS
        if not has_rate or not is_small:
            return
        cells = cells_of(self.study, "error_mean")
        # Against p_m, a setting that adapts its rate is a dot, which only a colour can name.
        has_colours = plotting.rate_labels(cells, ["CR", "p_m"]).nunique() <= _MOST_CURVES
        if cells.table["CR_used"].nunique() > 1 and (has_colours or self.problems > 1):
            yield Picture("The result against the crossover rate", self._rates)

    def _excerpt(self, most: int) -> tuple[Study, str]:
        """Return at most so many of the best settings, on the first problems, and a title."""
        rows = self.model.problem_ids < _MOST_PANELS
        words = [] if rows.all() else [f"the first {_MOST_PANELS} of {self.problems} problems"]
        if self.settings > most:
            best = self.model.setting_ids[self._ranking["place"][:_MOST_CURVES]]
            rows &= np.isin(self.model.setting_ids, best)
            words.insert(0, f"the best {len(best)} of {self.settings} settings")
            model = self.model.of_rows(rows)
            alike = [name for name in model.setting_axes if count(model, name) == 1]
            if common := model.labels(alike).iloc[0]:
                words[0] += as_text(f" (all with {common})")
        return _only(self.study, rows), ", on ".join(words)

    def _on_excerpt(
        self, title: str, most: int, draw: Callable[[Study, Figure], object]
    ) -> Picture:
        def draw_excerpt(figure: Figure) -> None:
            study, words = self._excerpt(most)
            draw(study, figure)
            if words:
                figure.suptitle(words, wrap=True)

        return Picture(title, draw_excerpt)

    def boxes(self) -> Picture:
        """Return the box plots of the final errors or, of aocc and a user's column, of that."""
        title = "Final errors" if self._boxed == "error" else f"Each run's {self._boxed}"
        return self._on_excerpt(title, _MOST_BOXES, functools.partial(boxes, on=self._boxed))

    def courses(self) -> Iterator[Picture]:
        """Yield each picture over time that the study has the data for."""
        study = self.study
        recorded = set(study._record)
        problems = _per_problem(self.model)
        dims = "dim" if 1 < count(self.model, "dim") <= _MOST_COLUMNS else None
        plots: dict[str, Callable[[Study, Figure], object]] = {}
        if study.runs["success"].any():
            col = problems if self.problems <= _MOST_ROWS else dims
            plots["Evaluations to the target"] = functools.partial(ecdf, col=col)
        if "best" in recorded and problems and np.isfinite(study._per_run("f_opt")).all():
            targets = scales.TARGETS[min(study.info["target"] or 0, 1e2) <= scales.TARGETS]
            pooled = functools.partial(ecdf, targets=targets, col=dims)
            plots["Targets reached, over all problems"] = pooled
        if "best" in recorded:
            plots["Convergence"] = functools.partial(plotting.convergence, col=problems)
        adapts_F = any(one["algorithm"].get("adapt_F") for one in study.info["settings"])
        adapts = adapts_F or study.summary()["CR_used"].isna().any()
        for name in _COURSES if adapts else [REPAIRED]:
            if column_of(name) not in recorded:
                continue
            if name == REPAIRED or study.history[column_of(name, study.axes)].nunique() > 1:
                title = f"Course of the {_COURSES[name]}"
                plots[title] = functools.partial(_trace, quantity=name, col=problems)
        if recorded >= _DYNAMICS:
            plots["Dynamics"] = functools.partial(_dynamics, row=problems)
        for title, plot in plots.items():
            yield self._on_excerpt(title, _MOST_CURVES + 2, plot)

    def _rows(self, figure: Figure) -> None:
        """Plot a row for each problem: final errors and, where known, convergence and run times."""
        draws: list[Callable[..., object]] = [functools.partial(boxes, on=self._boxed)]
        if "best" in self.study._record:
            draws.append(plotting.convergence)
        if self.study.runs["success"].any():
            draws.append(ecdf)
        if len(draws) == 1:
            draws[0](self.study, figure)
            return
        longest = self.model.labels().str.len().max()
        inches = (4.4 + 0.06 * longest, 3.2 + 0.03 * longest)
        frame = Frame.of(figure, (self.problems, len(draws)), len(draws), *inches)
        orders = pd.Series(self.model.setting_ids).groupby(self.model.problem_ids).unique()
        if orders.map(tuple).nunique() > 1:  # each row on its own would deal the colours otherwise
            for axes, draw in zip(frame.drawn.T, draws, strict=True):
                draw(self.study, axes, row=self.model.problem_axes)
            return
        for problem, axes in enumerate(frame.drawn):
            part = _only(self.study, self.model.problem_ids == problem)
            for ax, draw in zip(axes, draws, strict=True):
                draw(part, ax)
                if not ax.get_title():
                    add_title(ax, as_text(part._model.labels(self.model.problem_axes).iloc[0]))

    def candidates(self) -> Iterator[Picture]:
        """Yield the pictures that could stand alone for the study, the most telling first."""
        yield from self.rates()
        is_crossed = all(2 * count(self.model, name) <= self.settings for name in self.fields)
        if is_crossed and self.settings > _MOST_CURVES:
            yield from self.heat_maps()
        if self.fields and self.settings > _MOST_BOXES:
            yield self.effects()
        if self.settings <= _MOST_CURVES and self.problems <= _MOST_ROWS:
            yield Picture("", self._rows)
        yield self.boxes()


def _spread(places: pd.Series) -> np.ndarray:
    """Return even offsets around 0, in shares of a step, so that no dot hides another."""
    return 0.4 * ((0.5 + 0.618 * np.arange(len(places))) % 1 - 0.5)  # the golden ratio has no trend


def _trace(study: Study, figure: Figure, quantity: str, col: list[str] | None) -> None:
    plotting.trace(study, quantity, figure, col=col)


def _dynamics(study: Study, figure: Figure, row: list[str] | None) -> None:
    if count(study._model, row) > _MOST_ROWS:
        raise ValueError("there are too many problems: select some, and call plots.dynamics.")
    plotting.dynamics(study, figure, row=row)
