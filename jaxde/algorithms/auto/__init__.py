"""Define `Auto`, which `minimize` runs when given no algorithm. See docs/choosing.md."""

from typing import Self

import numpy as np
from jax import Array

from jaxde import parts
from jaxde._types import Json
from jaxde.algorithms.auto.common import (
    MANY_VARIABLES,
    FreeVariables,
    Point,
    check_indices,
    join,
    split,
)
from jaxde.algorithms.auto.first_form import FirstForm
from jaxde.algorithms.auto.hybrid import HybridSearch
from jaxde.algorithms.auto.local_search import MOST_FOR_GRADIENT_BFGS
from jaxde.algorithms.auto.sparse import Sparse
from jaxde.algorithms.lshade import JSO, LSHADE
from jaxde.algorithms.shade import SHADE
from jaxde.parts import Context, Population, State, Trials

_MOST_NUMBERS = 30_000  # in a population, unless that leaves too few members
_FEWEST_OF_MANY = 50


@parts.algorithm
class Auto(parts.Algorithm):
    """Runs an adaptive DE beside local searches, planned from the dimension n and the budget B.

    1. Quasi-Newton descents start from the best of the first population, for 2 to 10% of B.
    2. The DE evolves that population. It is not told what other searches find, which would lead it
       into their basin. Once it has collapsed, it is drawn anew.
    3. Beyond 20 variables, searches along the axes and further descents meanwhile improve the best
       point. Each gets the share of B that its gains earn, as in SHADE-ILS (Molina, LaTorre and
       Herrera 2018).
    4. Gradients take the place of the descents' differences. Beyond 10 variables, such descents
       also start from later members, and hop from one minimum to the next (Wales and Doye 1997).
    5. When 2 to 30% of B is left, the best point of all gets a last descent, and joins the DE.

    With a `tol`, the run ends when independent searches agree on its best point. Up to 20
    variables, and from B = 3000 n, the populations then start small and grow. Variables with equal
    bounds are left out, and do not count in n.

    Args:
        pop_size: The largest population. Default 4.5 n (B / 1000 n)^0.6, up to 18 n, and up to
            30,000 / n or 50. If `start` has fewer points, the rest are drawn at random.
        descend: Whether to make local searches. Default True.
        de: "shade", "lshade", "jso", or "sparse": L-SHADE in which some trials change only a few
            components. Default: "sparse" beyond 100 variables, jSO beyond 10 if B is at least
            4000 n, and otherwise L-SHADE.
        jac: Whether descents use gradients. By default `minimize` decides, and all else uses only
            values.
        form: "first" is the plan that files of format 2 hold, and "second" the one above. Default:
            that of the file from which a run carries on, and otherwise "second".
    """

    descend: bool = parts.flag(None)
    de: str = parts.choice(None, ("shade", "lshade", "jso", "sparse"))
    jac: bool = parts.flag(None)
    form: str = parts.choice(None, ("first", "second"))
    _fixed: tuple[int, ...] = parts.setting(None, check_indices)  # the variables that are left out
    _rounded: tuple[int, ...] = parts.setting(None, check_indices)  # integers, among the others

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.jac and self.descend is False:
            raise ValueError("only descents use gradients: with descend=False, leave jac out.")
        if self.form == "first" and (self.jac or self.de == "sparse"):
            raise ValueError("form='first' has neither jac=True nor de='sparse': leave form out.")

    # Settings

    def _for_bounds(self, lower: np.ndarray, upper: np.ndarray) -> Self:
        if self.form == "first":
            return self._replace(_fixed=None)
        return self._replace(_fixed=FreeVariables.within(lower, upper).fixed)

    def _for_integers(self, rounded: np.ndarray) -> Self:
        among_free = np.flatnonzero(self._free.of(rounded))
        if self.form == "first" or not len(among_free):
            return self._replace(_rounded=None)
        return self._replace(_rounded=among_free)

    def _resumed_from(self, saved: Json) -> Self:
        can_be_first = self.form is None and not self.jac and self.de != "sparse"
        if can_be_first and saved.get("form") == "first":
            return self._replace(form="first")
        return self

    @property
    def _free(self) -> FreeVariables:
        return FreeVariables(self._fixed)

    def default_size(self, n: int, max_evals: int) -> int:
        if self.form == "first":
            return FirstForm().default_size(n, max_evals)
        n = self._free.among(n)
        wanted = n * min(4.5 * (max_evals / n / 1000) ** 0.6, 18)
        size = min(wanted, max(_MOST_NUMBERS / n, _FEWEST_OF_MANY))
        return max(4, min(max(round(size), 8), max_evals // 10))

    def for_problem(self, n: int, max_evals: int) -> Self:
        if self.form == "first":
            sized = super().for_problem(n, max_evals)
            first = sized._first_form.for_problem(n, max_evals)
            return sized._replace(descend=first.descend, de=first.de)

        free = self._free.among(n)
        de = "lshade"
        if free > MANY_VARIABLES:
            de = "sparse"
        elif free > 10 and max_evals >= 4000 * free:
            de = "jso"
        return self._replace(
            pop_size=self._size_for(n, max_evals),
            descend=self.descend is not False,
            de=self.de or de,
            jac=bool(self.jac),
            form="second",
        )

    def _size_for(self, n: int, max_evals: int) -> int:
        given = self._for_dimension(n).pop_size
        if isinstance(self.start, str) or callable(self.start):
            return given or self.default_size(n, max_evals)
        size = given or max(self._given, self.default_size(n, max_evals))
        if self.start.shape[1:] != (n,) or self._given > size:
            raise ValueError(
                f"start must have shape (pop_size, n) = {(size, n)}, or fewer rows, "
                f"not {self.start.shape}."
            )
        return size

    @property
    def _given(self) -> int:
        """Return how many points `start` holds."""
        if isinstance(self.start, str) or callable(self.start):
            return 0
        return self.start.shape[-2]

    @property
    def _first_form(self) -> FirstForm:
        return FirstForm(self.pop_size, descend=self.descend, de=self.de)

    @property
    def _de(self) -> parts.PBest:
        if self.de == "lshade":  # a long memory keeps a small population from learning too fast
            return LSHADE(self.pop_size, memory_size=10, archive_rate=1.4, p=0.2)
        return {"jso": JSO, "sparse": Sparse}.get(self.de, SHADE)(self.pop_size)

    @property
    def _search(self) -> HybridSearch:
        return HybridSearch(self._de, self.descend, self.jac, self._given, self._rounded)

    # A run

    def capacities(self) -> tuple[int, ...]:
        return self._de.capacities()

    def rows_needed(self, state: State) -> Array | int:
        if self.form == "first":
            return state.population.members
        return self._search.rows_needed(state)

    def trim(self, state: State, capacity: int) -> State:
        de, schedule = split(state)
        return join(self._de.trim(de, capacity), schedule)

    def asks(self, state: State) -> tuple[int, Array]:
        if self.form == "first":
            return self._first_form.asks(state)
        return len(state.population.x), self._search.evaluations(state)

    def init(self, keys: Array, population: Population) -> State:
        if self.form == "first":
            return self._first_form.init(keys, population)
        return self._free.init(self._search.init, keys, population)

    def ask(self, keys: Array, state: State, context: Context) -> Trials:
        if self.form == "first":
            return self._first_form.ask(keys, state, context)
        trials = self._free.ask(self._search.ask, keys, state, context)
        return trials._replace(targets=state.population.x)

    def tell(
        self, keys: Array, state: State, trials: Trials, fitness: Array, context: Context
    ) -> tuple[State, Array]:
        if self.form == "first":
            return self._first_form.tell(keys, state, trials, fitness, context)
        return self._free.tell(self._search.tell, keys, state, trials, fitness, context)

    def converged(self, state: State, collapsed: Array, context: Context) -> Array:
        if self.form == "first":
            return self._first_form.converged(state, collapsed, context)
        return self._search.converged(state)

    def _giving_up_descent(self, state: State) -> State:
        """End any scheduled descent. Its deadline never comes while its points cost no budget."""
        if self.form == "first":
            return state
        de, schedule = split(state)
        errands = schedule.errands
        overdue = np.full_like(errands.deadline, -1)
        errands = errands._replace(deadline=overdue, opening=np.zeros_like(errands.opening))
        return join(de, schedule._replace(errands=errands))

    # Gradients

    @property
    def _takes_gradients(self) -> bool:
        return bool(self.jac)

    def _with_gradients(self, available: bool) -> Self:
        if self.jac is not None or self.descend is False or self.form == "first":
            return self
        return self._replace(jac=available)

    def _often_asks_one_point(self, n: int) -> bool:
        return self._takes_gradients and self._free.among(n) <= MOST_FOR_GRADIENT_BFGS

    def _wants_gradient(self, state: State) -> Array:
        return self._search.wants_gradient(state)

    def _chains_gradients(self, state: State) -> bool:
        return self._search.chains_gradients(state)

    def _rejects_gradient(self, state: State) -> bool:
        return self._takes_gradients and bool(self._search.rejects_gradient(state))

    def _gradient_point(self, state: State, context: Context) -> Array:
        x = self._search.gradient_point(state, self._free.context(context))
        return self._free.whole(x, state.population.x[0])

    def _tell_gradient(
        self, state: State, x: Array, fitness: Array, gradient: Array, context: Context
    ) -> State:
        point = Point(self._free.of(x), fitness)
        context = self._free.context(context)
        return self._search.tell_gradient(state, point, self._free.of(gradient), context)
