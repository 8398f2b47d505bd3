"""Record a run's history, at evenly spread points or after exact numbers of evaluations."""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde import _limits
from jaxde._checks import check_count, match_name
from jaxde._types import Given, Numbers
from jaxde.core.checked_calls import Outline
from jaxde.operators.population import Population, take
from jaxde.operators.series import running_least
from jaxde.parts import Trials, choose
from jaxde.parts.control import ratio
from jaxde.spec.values import Values, energies


class Errors(NamedTuple):
    """Holds the errors of the evaluations that were just made."""

    nfev_before: Numbers
    best_before: Numbers
    errors: Array  # each one's, or the best before them if that is lower
    hits: Array  # which of them reached the target


class Selection(NamedTuple):
    """Holds a generation's trials, and which of them were evaluated and accepted."""

    trials: Trials
    evaluated: Array
    accepted: Array


class Moment(NamedTuple):
    """Holds what can be recorded of a run at the end of a generation."""

    population: Population
    best: Values
    floor: Array
    diagonal: Array
    nfev: Array
    nit: Array
    errors: Errors
    selection: Selection | None  # the first population has none
    measures: dict[str, Numbers]  # the algorithm's own, if any may be wanted

    @property
    def dtype(self) -> np.dtype:
        """Return the type of the run's numbers."""
        return self.best.fun.dtype


def _best_error(now: Moment) -> Array:
    """Return the best error, which is infinite until a point has been feasible."""
    error = now.best.fun - now.floor
    if now.best.violation is None:
        return error
    return jnp.where(now.best.feasible, error, jnp.inf)


def _mean_error(now: Moment) -> Array:
    """Average the errors of the members that are feasible and have a finite value."""
    values = now.population.fitness
    if now.best.violation is not None:
        values = energies(values, constrained=True, xp=jnp)
    return jnp.mean(values - now.floor, where=abs(values) < jnp.finfo(values.dtype).max)


def _spread(now: Moment) -> Array:
    x = now.population.x
    live = now.population.live
    centroid = jnp.mean(x, axis=0, where=live[:, None], keepdims=True)
    return jnp.mean(jnp.linalg.norm(x - centroid, axis=1), where=live)


def _moves(made: Selection, now: Moment) -> Array:
    distances = jnp.linalg.norm(made.trials.x - made.trials.targets, axis=1)
    return ratio(distances, now.diagonal, 0)


def _control(made: Selection, name: str) -> Array:
    """Return a control with a row for each trial, or NaN if the algorithm does not report it."""
    rows = len(made.trials.x)
    return made.trials.controls.get(name, jnp.full(rows, jnp.nan)).reshape(rows, -1)


# The state at a recorded point.
_LEVELS: dict[str, Callable[[Moment], Numbers]] = {
    "best": _best_error,
    "mean": _mean_error,
    "variance": lambda now: now.population.variance.mean(),
    "spread": _spread,
    "members": lambda now: now.population.members,
}
# A number for each trial, averaged over the trials since the last point.
_AVERAGES: dict[str, Callable[[Selection, Moment], Array]] = {
    "acceptance": lambda made, _: made.accepted,
    "attempted_move": _moves,
    "accepted_move": _moves,
    "mutated": lambda made, _: made.trials.mutated,
    "F": lambda made, _: _control(made, "F").mean(axis=1),
    "CR": lambda made, _: _control(made, "CR").mean(axis=1),
    "exp_share": lambda made, _: _control(made, "exp_share")[:, 0],
    "F_first": lambda made, _: _control(made, "F")[:, 0],
    "CR_first": lambda made, _: _control(made, "CR")[:, 0],
}
# A control that `breed` adds on request. `record=True` leaves it out, since a user's algorithm may
# rely on the names of its controls.
REPAIRED = "repaired"
_COLUMNS = {"F": "F_mean", "CR": "CR_mean"}  # F and CR may be grid axes
_ERRORS = ("best", "mean")  # these are recorded as errors, and shown as values too
# The other columns of a history, whose names an algorithm's own quantities cannot have.
_TAKEN = ("run", "seed", "nfev", "nit", "best_error", "mean_error", *_COLUMNS.values())


def quantities() -> tuple[str, ...]:
    """List all that can be recorded of any algorithm."""
    return (*_LEVELS, *_AVERAGES)


def column_of(name: str, axes: Collection[str] = ()) -> str:
    """Return a quantity's column in a history. A control gives way to an axis of its name."""
    if name in axes and name not in quantities():
        return f"{name}_mean"
    return _COLUMNS.get(name, name)


def with_values(columns: Mapping[str, Numbers], f_opt: Numbers) -> dict[str, Numbers]:
    """Put each recorded error beside its value, as a history shows them."""
    history = {}
    for name, column in columns.items():
        if name in _ERRORS:
            history[f"{name}_error"] = column
            history[name] = column + f_opt
        else:
            history[name] = column
    return history


class Record(NamedTuple):
    """Holds a row for each point. A quantity is its total over its weight, if that is not 0."""

    clock: Array  # nfev and nit
    totals: Array
    weights: Array


def _is_level(name: str, now: Moment) -> bool:
    return name in _LEVELS or (name in now.measures and name not in _AVERAGES)


def _total_and_weight(name: str, now: Moment) -> tuple[Numbers, Numbers]:
    if name in _LEVELS:
        return _LEVELS[name](now), 1
    if _is_level(name, now):
        return now.measures[name], 1
    made = now.selection
    if made is None:
        return 0, 0
    if name in _AVERAGES:
        of_each_trial = _AVERAGES[name](made, now)
    else:
        of_each_trial = _control(made, name).mean(axis=1)
    counted = made.accepted if name == "accepted_move" else made.evaluated
    total = jnp.sum(of_each_trial, where=counted, dtype=now.dtype)
    return total, jnp.sum(counted, dtype=now.dtype)


def _standard_name(name: Given) -> str:
    """Return the standard name of one of our quantities. Any other may be an algorithm's own."""
    try:
        return match_name("quantity to record", name, quantities())
    except ValueError:
        if isinstance(name, str):
            return name
        raise


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Recorder:
    """Records the first population, and then points that split the budget evenly.

    Attributes:
        everything: Whether the request was `record=True`, whose meaning grows with the releases.
    """

    quantities: tuple[str, ...]
    points: int
    everything: bool = dataclasses.field(default=False, compare=False, kw_only=True)

    @classmethod
    def parse(cls, record: Given, points: int) -> "Recorder | None":
        """Read `record=`, which is True, False, a name or names."""
        points = _limits.POINTS.count("record_points", points, 2)
        known = quantities()
        if record is None or isinstance(record, bool | np.bool_):
            return cls(known, points, everything=True) if record else None

        names = [record] if isinstance(record, str) else record
        if not isinstance(names, Iterable) or isinstance(names, Mapping):
            raise ValueError(f"record must be True or names from {known}, not {record!r}.")
        chosen = {_standard_name(name) for name in names}
        if not chosen:
            return None
        own = sorted(chosen.difference(known))
        return cls((*(name for name in known if name in chosen), *own), points)

    @property
    def own(self) -> list[str]:
        """List the quantities that only an algorithm can give: its measures and controls."""
        return [name for name in self.quantities if name not in quantities()]

    def check_own(self, outlines: Iterable[Outline], axes: Collection[str] = ()) -> None:
        """Refuse a name that none of these algorithms gives, or that would mean two things."""
        offered = dict.fromkeys((*quantities(), REPAIRED))
        taken = [*_TAKEN, *(column_of(name, axes) for name in self.own if name in axes)]
        for outline in outlines:
            taken += [name for name in outline.measures if name in axes]  # which are not means
            offered |= dict.fromkeys([*outline.measures, *outline.controls])
            for name in outline.measures:
                if name in self.quantities and name in (*outline.controls, *quantities()):
                    raise ValueError(
                        f"{name!r} is both a measure of the algorithm and a control or one of "
                        "jaxde's quantities, so it cannot be recorded: rename the measure."
                    )
        for name in self.own:
            if name not in offered:
                meant = match_name("quantity to record", name, offered)
                raise ValueError(f"unknown quantity to record {name!r}. Did you mean {meant!r}?")
            if name in taken:
                raise ValueError(
                    f"{name!r} cannot be recorded, since the history has another column of that "
                    "name: rename the measure or the control."
                )

    @property
    def columns(self) -> list[str]:
        """Return the quantities' names in tables."""
        return [column_of(name) for name in self.quantities]

    def _row(self, now: Moment) -> Record:
        def stacked(numbers: Iterable[Numbers]) -> Array:
            return jnp.stack([jnp.asarray(number, now.dtype) for number in numbers])

        pairs = [_total_and_weight(name, now) for name in self.quantities]
        totals, weights = zip(*pairs, strict=True)
        return Record(jnp.stack([now.nfev, now.nit]), stacked(totals), stacked(weights))

    def begin(self, now: Moment) -> Record:
        """Start a record that holds the first population."""
        later_rows = ((0, self.points - 1), (0, 0))
        return jax.tree.map(lambda row: jnp.pad(row[None], later_rows), self._row(now))

    def update(self, record: Record, now: Moment, progress: Array, running: Array) -> Record:
        """Add a generation to the point whose share of the budget it ends in."""
        # The margin keeps a generation that ends exactly on a boundary in the earlier point.
        place = jnp.ceil(progress * ((self.points - 1) * (1 - 1e-6))).astype(np.int32)
        point = jnp.clip(place, 1, self.points - 1)

        old = jax.tree.map(lambda rows: take(rows, point), record)
        new = self._row(now)
        accumulates = np.array([not _is_level(name, now) for name in self.quantities])
        new = new._replace(
            totals=new.totals + jnp.where(accumulates, old.totals, 0),
            weights=new.weights + jnp.where(accumulates, old.weights, 0),
        )

        def written(rows: Array, new_row: Array, old_row: Array) -> Array:
            return rows.at[point].set(jnp.where(running, new_row, old_row))

        return jax.tree.map(written, record, new, old)

    def read(self, record: Record) -> dict[str, Numbers]:
        """Return the points of nfev, nit and each quantity. An unused point has nfev = 0."""
        xp = np if isinstance(record.totals, np.ndarray) else jnp
        used = record.weights > 0
        means = xp.where(used, record.totals / xp.where(used, record.weights, 1), np.nan)
        columns = {name: means[..., index] for index, name in enumerate(self.columns)}
        return {"nfev": record.clock[..., 0], "nit": record.clock[..., 1], **columns}

    def history(self, record: Record, f_opt: float) -> dict[str, Numbers]:
        """Return one run's columns as in `Study.history`, less unused points unless traced."""
        history = with_values(self.read(record), f_opt)
        if not isinstance(record.totals, np.ndarray):
            return history
        used = history["nfev"] > 0
        return {name: column[used] for name, column in history.items()}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Milestones(Recorder):
    """Records a point for each count, and one for the evaluation that first reached the target."""

    counts: tuple[int, ...] = ()

    @classmethod
    def at(cls, given: Given, n: int) -> "Milestones":
        """Read `record_at=`: the counts, or a function that gives them for n variables."""
        listed = given(n) if callable(given) else given
        if not isinstance(listed, Iterable) or isinstance(listed, str):
            raise ValueError(f"record_at must be a list of numbers of evaluations, not {listed!r}.")
        listed = _limits.POINTS.listed("record_at", listed)
        counts = sorted({check_count("each of record_at", count) for count in listed})
        if not counts:
            raise ValueError(
                "record_at is empty: give it a number of evaluations, or leave it out."
            )
        return cls(("best",), len(counts) + 1, tuple(counts))

    def begin(self, now: Moment) -> Record:
        nothing = jnp.zeros((self.points, 1), now.dtype)
        empty = Record(jnp.zeros((self.points, 2), np.int32), nothing, nothing)
        return self.update(empty, now, now.nfev, jnp.asarray(True))

    def update(self, record: Record, now: Moment, progress: Array, running: Array) -> Record:
        before, _, errors, hits = now.errors
        best_so_far = running_least(errors)
        first_hit = before + 1 + lax.argmax(hits, 0, np.int32)
        # A count of 0 is never due.
        counts = jnp.append(np.array(self.counts, np.int32), jnp.where(hits.any(), first_hit, 0))
        due = running & (counts > before) & (counts <= now.nfev)

        place_in_batch = jnp.clip(counts - before - 1, 0, len(errors) - 1)
        new = Record(
            clock=jnp.stack([counts, jnp.full_like(counts, now.nit)], axis=1),
            totals=take(best_so_far, place_in_batch)[:, None],
            weights=jnp.ones_like(record.weights),
        )
        return choose(due[:, None], new, record)
