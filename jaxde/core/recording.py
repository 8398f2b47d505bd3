"""A run's course, at a fixed number of points."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._checks import check_count, match_name
from jaxde.operators.population import Population, take
from jaxde.parts import Trials
from jaxde.parts.control import ratio


class Moment(NamedTuple):
    """A run at the end of a generation. The first population has no trials."""

    population: Population
    best: Array
    floor: Array
    diagonal: Array
    nfev: Array
    nit: Array
    trials: Trials | None = None
    evaluated: Any = None
    accepted: Any = None
    evaluations: Any = None  # nfev before them, each one's error or the best before, and its hit


def _mean_value(now: Moment) -> Array:
    fitness = now.population.fitness
    return jnp.mean(fitness - now.floor, where=abs(fitness) < jnp.finfo(fitness.dtype).max)


def _spread(now: Moment) -> Array:
    x, live = now.population.x, now.population.live
    centroid = jnp.mean(x, axis=0, where=live[:, None], keepdims=True)
    return jnp.mean(jnp.linalg.norm(x - centroid, axis=1), where=live)


def _moves(now: Any) -> Array:
    return ratio(jnp.linalg.norm(now.trials.x - now.trials.targets, axis=1), now.diagonal, 0)


def _control(name: str, pick: Callable[[Array], Array]) -> Callable[[Any], Array]:
    def values(now: Any) -> Array:
        rows = len(now.trials.x)  # an algorithm that does not say what it used gets no value
        return pick(now.trials.controls.get(name, jnp.full(rows, jnp.nan)).reshape(rows, -1))

    return values


# The state at a recorded point.
_LEVELS: dict[str, Callable[[Moment], Any]] = {
    "best": lambda now: now.best - now.floor,
    "mean": _mean_value,
    "variance": lambda now: now.population.variance.mean(),
    "spread": _spread,
    "members": lambda now: now.population.members,
}
# A number for each trial, averaged over the trials since the last point.
_AVERAGES: dict[str, Callable[[Any], Array]] = {
    "acceptance": lambda now: now.accepted,
    "attempted_move": _moves,
    "accepted_move": _moves,
    "mutated": lambda now: now.trials.mutated,
    "F": _control("F", lambda rows: rows.mean(axis=1)),
    "CR": _control("CR", lambda rows: rows.mean(axis=1)),
    "exp_share": _control("exp_share", lambda rows: rows[:, 0]),
    "F_first": _control("F", lambda rows: rows[:, 0]),
    "CR_first": _control("CR", lambda rows: rows[:, 0]),
}
QUANTITIES = (*_LEVELS, *_AVERAGES)
_COLUMNS = {"F": "F_mean", "CR": "CR_mean"}  # F and CR may be grid axes


class Record(NamedTuple):
    """A row a point. A quantity is its total over its weight; a weight of 0 means no value."""

    clock: Array  # nfev and nit
    totals: Array
    weights: Array


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Recorder:
    """Point 0 is the first population; the others split the budget evenly."""

    quantities: tuple[str, ...]
    points: int

    @classmethod
    def parse(cls, record: Any, points: int) -> "Recorder | None":
        """From True, False, a name or names."""
        points = check_count("record_points", points, 2)
        if record is None or isinstance(record, bool | np.bool_):
            record = QUANTITIES if record else ()
        names = [record] if isinstance(record, str) else record
        if not isinstance(names, Iterable) or isinstance(names, Mapping):
            raise ValueError(f"record must be True or names from {QUANTITIES}, not {record!r}.")
        chosen = {match_name("quantity to record", name, QUANTITIES) for name in names}
        ordered = tuple(name for name in QUANTITIES if name in chosen)
        return cls(ordered, points) if ordered else None

    @property
    def columns(self) -> list[str]:
        """What tables call the quantities."""
        return [_COLUMNS.get(name, name) for name in self.quantities]

    def _measure(self, now: Moment) -> tuple[Array, Array]:
        pairs: list[tuple[Any, Any]] = []
        for name in self.quantities:
            if name in _LEVELS:
                pairs.append((_LEVELS[name](now), 1))
            elif now.trials is None:
                pairs.append((0, 0))
            else:
                counted = now.accepted if name == "accepted_move" else now.evaluated
                total = jnp.sum(_AVERAGES[name](now), where=counted, dtype=now.best.dtype)
                pairs.append((total, jnp.sum(counted, dtype=now.best.dtype)))
        totals, weights = (
            jnp.stack([jnp.asarray(value, now.best.dtype) for value in column])
            for column in zip(*pairs, strict=True)
        )
        return totals, weights

    def begin(self, now: Moment) -> Record:
        """A record that holds the first population."""
        row = (jnp.stack([now.nfev, now.nit]), *self._measure(now))
        return Record(*(jnp.pad(part[None], ((0, self.points - 1), (0, 0))) for part in row))

    def update(self, record: Record, now: Moment, progress: Array, running: Array) -> Record:
        """Add a generation to the point whose share of the budget it ends in."""
        # The margin keeps a generation that ends exactly on a boundary in the earlier point.
        place = jnp.ceil(progress * ((self.points - 1) * (1 - 1e-6))).astype(np.int32)
        point = jnp.clip(place, 1, self.points - 1)
        old = Record(*(take(part, point) for part in record))
        totals, weights = self._measure(now)
        summed = np.array([name in _AVERAGES for name in self.quantities])
        new = Record(
            jnp.stack([now.nfev, now.nit]),
            totals + jnp.where(summed, old.totals, 0),
            weights + jnp.where(summed, old.weights, 0),
        )
        return jax.tree.map(
            lambda rows, a, b: rows.at[point].set(jnp.where(running, a, b)), record, new, old
        )

    def read(self, record: Record) -> dict[str, Any]:
        """An array of points for nfev, nit and each quantity. An unused point has nfev = 0."""
        xp: Any = np if isinstance(record.totals, np.ndarray) else jnp
        used = record.weights > 0
        means = xp.where(used, record.totals / xp.where(used, record.weights, 1), np.nan)
        columns = {name: means[..., index] for index, name in enumerate(self.columns)}
        return {"nfev": record.clock[..., 0], "nit": record.clock[..., 1], **columns}

    def history(self, record: Record, f_opt: float) -> dict[str, Any]:
        """One run's columns, as in `Study.history`. Unless traced, unused points are dropped."""
        columns = self.read(record)
        for name in {"best", "mean"} & set(columns):
            columns[f"{name}_error"], columns[name] = columns[name], columns[name] + f_opt
        used = columns["nfev"] > 0 if isinstance(record.totals, np.ndarray) else ...
        return {name: column[used] for name, column in columns.items()}
