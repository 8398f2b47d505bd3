"""Make the mutant for target i, by `(key, population, i, F) -> mutant`.

The donors r1, r2, ... differ from each other and from i. F is a number or one per component.
"""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde import _loops
from jaxde._types import Numbers
from jaxde.operators import draws
from jaxde.operators.archive import Archive
from jaxde.operators.population import (
    Population,
    among_best,
    donors,
    other_than,
    ranking,
    step_over,
    take,
)
from jaxde.operators.varied import Varied

DEFAULT_P = 0.1


class _Member(enum.IntEnum):
    """Names a member's part in a mutant. The donors come first, in the order of their draws."""

    R1, R2, R3, R4, R5, TARGET, BEST, PBEST = range(8)


R1, R2, R3, R4, R5, TARGET, BEST, PBEST = _Member


class _Source(NamedTuple):
    """Says where one point of a mutant comes from."""

    member: _Member
    or_archived: bool = False


class _Terms(NamedTuple):
    """Names the members in v = base + lam (towards - base) + F (plus - minus) + F (...)."""

    base: _Member
    towards: _Member
    differences: tuple[_Member, ...]  # plus and minus of each

    def sources(self, differences: int, has_archive: bool) -> list[_Source]:
        """List the points in order, filled up with differences of 0."""
        members = [self.base, self.towards, *self.differences[:-1]]
        filling = [_Source(self.base)] * (differences - len(self.differences))
        return [*map(_Source, members), _Source(self.differences[-1], has_archive), *filling]


_RAND_1 = _Terms(R1, R1, (R2, R3))
_RAND_2 = _Terms(R1, R1, (R2, R3, R4, R5))
_BEST_1 = _Terms(BEST, BEST, (R1, R2))
_BEST_2 = _Terms(BEST, BEST, (R1, R2, R3, R4))
_CURRENT_TO_BEST_1 = _Terms(TARGET, BEST, (R1, R2))
_CURRENT_TO_RAND_1 = _Terms(TARGET, R1, (R2, R3))
_RAND_TO_BEST_1 = _Terms(R1, BEST, (R2, R3))
_CURRENT_TO_PBEST_1 = _Terms(TARGET, PBEST, (R1, R2))
_RAND_TO_PBEST_1 = _Terms(R1, PBEST, (R2, R3))


def _combine(
    key: Array,
    population: Population,
    i: ArrayLike | None,
    F: ArrayLike,
    terms: Sequence[_Terms],
    lam: ArrayLike | None = None,
    p: ArrayLike = DEFAULT_P,
    archive: Archive | None = None,
    varied: Varied | None = None,
) -> Array:
    """Add up a mutant's terms. Of several, `varied` picks among the indices, which is cheap."""
    longest = max(len(one.differences) for one in terms)
    # For each place in the formula, the point that each mutation puts there.
    places = list(zip(*(one.sources(longest, archive is not None) for one in terms), strict=True))
    count = 1 + max(member for place in places for member, _ in place if member < TARGET)
    drawn = donors(key, population.members, count, i)

    @functools.cache
    def index_of(source: _Source) -> Numbers:
        member = source.member
        if member == BEST:
            return population._best_index
        if member == PBEST:
            return take(ranking(population.fitness), among_best(key, population, p))
        if archive is not None and source.or_archived:
            # The donor's own stream, so that an empty archive changes no draw.
            taken = drawn[:member] if i is None else [i, *drawn[:member]]
            return other_than(key, f"donor {member:d}", population.members + archive.filled, taken)
        return i if member == TARGET else drawn[member]

    def point(place: tuple[_Source, ...]) -> Array:
        indices = [index_of(source) for source in place]
        index = indices[0] if varied is None else _loops.stored(varied.pick(indices))
        if archive is not None and any(source.or_archived for source in place):
            return archive._take_beside(population, index)
        return take(population.x, index)

    points = {place: point(place) for place in sorted(set(places))}
    base, towards, *pairs = (points[place] for place in places)
    if towards is not base:
        base = base + (F if lam is None else lam) * (towards - base)
    differences = [plus - minus for plus, minus in zip(pairs[::2], pairs[1::2], strict=True)]
    return base + F * sum(differences[1:], differences[0])


def rand_1(key: Array, population: Population, i: ArrayLike, F: ArrayLike) -> Array:
    """Add one scaled difference to a random member (Zaharie 2009, eq. 1).

        v = x_r1 + F (x_r2 - x_r3)

    Returns:
        The mutant v, of shape (n,).

    Examples:
        >>> population = Population(jnp.eye(4), fitness=jnp.arange(4.0))
        >>> sorted(rand_1(jax.random.key(0), population, i=0, F=0.5).tolist())
        [-0.5, 0.0, 0.5, 1.0]
    """
    return _combine(key, population, i, F, [_RAND_1])


def rand_2(key: Array, population: Population, i: ArrayLike, F: ArrayLike) -> Array:
    """Add two scaled differences to a random member (Zaharie 2009, section 2.1).

        v = x_r1 + F (x_r2 - x_r3) + F (x_r4 - x_r5)

    Returns:
        The mutant v, of shape (n,).
    """
    return _combine(key, population, i, F, [_RAND_2])


def best_1(key: Array, population: Population, i: ArrayLike, F: ArrayLike) -> Array:
    """Add one scaled difference to the best member (Zaharie 2009, section 2.1).

        v = x_best + F (x_r1 - x_r2)

    Returns:
        The mutant v, of shape (n,).
    """
    return _combine(key, population, i, F, [_BEST_1])


def best_2(key: Array, population: Population, i: ArrayLike, F: ArrayLike) -> Array:
    """Add two scaled differences to the best member (Zaharie 2009, section 2.1).

        v = x_best + F (x_r1 - x_r2) + F (x_r3 - x_r4)

    Returns:
        The mutant v, of shape (n,).
    """
    return _combine(key, population, i, F, [_BEST_2])


def current_to_best_1(
    key: Array, population: Population, i: ArrayLike, F: ArrayLike, lam: ArrayLike | None = None
) -> Array:
    """Move the target towards the best member, and add a difference (Zaharie 2009, 2.1).

        v = lam x_best + (1 - lam) x_i + F (x_r1 - x_r2),   lam = F unless given

    Returns:
        The mutant v, of shape (n,).
    """
    return _combine(key, population, i, F, [_CURRENT_TO_BEST_1], lam)


def current_to_rand_1(
    key: Array, population: Population, i: ArrayLike, F: ArrayLike, lam: ArrayLike | None = None
) -> Array:
    """Move the target towards a random member, and add a difference (Zaharie 2009, 2.1).

        v = lam x_r1 + (1 - lam) x_i + F (x_r2 - x_r3),   lam = F unless given

    Returns:
        The mutant v, of shape (n,).
    """
    return _combine(key, population, i, F, [_CURRENT_TO_RAND_1], lam)


def rand_to_best_1(
    key: Array,
    population: Population,
    i: ArrayLike | None,
    F: ArrayLike,
    lam: ArrayLike | None = None,
) -> Array:
    """Move a random member towards the best, and add a difference.

        v = lam x_best + (1 - lam) x_r1 + F (x_r2 - x_r3),   lam = F unless given

    Zaharie 2003, Figure 1. There the target may be a donor too: pass `i=None`.

    Returns:
        The mutant v, of shape (n,).
    """
    return _combine(key, population, i, F, [_RAND_TO_BEST_1], lam)


def current_to_pbest_1(
    key: Array,
    population: Population,
    i: ArrayLike,
    F: ArrayLike,
    lam: ArrayLike | None = None,
    p: ArrayLike = DEFAULT_P,
    archive: Archive | None = None,
) -> Array:
    """Move the target towards one of the best, and add a difference (Zhang and Sanderson 2009).

        v = lam x_pbest + (1 - lam) x_i + F (x_r1 - x_r2),   lam = F unless given

    x_pbest is one of the best max(round(p m), 2) of the m members. Given a `parts.Archive`, x_r2 is
    drawn from the members and its entries together.

    Returns:
        The mutant v, of shape (n,).
    """
    return _combine(key, population, i, F, [_CURRENT_TO_PBEST_1], lam, p, archive)


def rand_to_pbest_1(
    key: Array,
    population: Population,
    i: ArrayLike,
    F: ArrayLike,
    lam: ArrayLike | None = None,
    p: ArrayLike = DEFAULT_P,
    archive: Archive | None = None,
) -> Array:
    """Move a random member towards one of the best, and add a difference.

        v = lam x_pbest + (1 - lam) x_r1 + F (x_r2 - x_r3),   lam = F unless given

    Zhang and Sanderson 2009, in their book. x_pbest and x_r3 are as in `current_to_pbest_1`.

    Returns:
        The mutant v, of shape (n,).
    """
    return _combine(key, population, i, F, [_RAND_TO_PBEST_1], lam, p, archive)


def trigonometric(
    key: Array, population: Population, i: ArrayLike, F: ArrayLike, rate: ArrayLike = 0.05
) -> Array:
    """Move the donors' centre towards the better ones with probability `rate`; else use rand/1.

        (x_1 + x_2 + x_3) / 3 + (p_2 - p_1)(x_1 - x_2) + (p_3 - p_2)(x_2 - x_3)
            + (p_1 - p_3)(x_3 - x_1),   p_k = |f_k| / (|f_1| + |f_2| + |f_3|)

    Fan and Lampinen 2003. The weights are equal where they are undefined.

    Returns:
        The mutant v, of shape (n,).
    """
    chosen = donors(key, population.members, 3, i)
    a, b, c = (take(population.x, r) for r in chosen)
    sizes = [abs(take(population.fitness, r)) for r in chosen]
    total = sizes[0] + sizes[1] + sizes[2]
    p, q, r = (jnp.where(jnp.isfinite(total) & (total > 0), size / total, 1 / 3) for size in sizes)
    centre = (a + b + c) / 3 + (q - p) * (a - b) + (r - q) * (b - c) + (p - r) * (c - a)
    return jnp.where(draws.chance(key, "trigonometric", rate), centre, a + F * (b - c))


def either_or(
    key: Array, population: Population, i: ArrayLike, F: ArrayLike, rate: ArrayLike = 0.5
) -> Array:
    """Use rand/1 with probability `rate`, and otherwise recombine three donors.

        v = x_r1 + (F + 1) / 2 (x_r2 + x_r3 - 2 x_r1)

    Price, Storn and Lampinen 2005. It replaces crossover, so use it with CR = 1.

    Returns:
        The mutant v, of shape (n,).
    """
    a, b, c = (take(population.x, r) for r in donors(key, population.members, 3, i))
    recombined = (F + 1) / 2 * ((b - a) + (c - a))
    return a + jnp.where(draws.chance(key, "either-or", rate), F * (b - c), recombined)


def ring(
    key: Array, population: Population, i: ArrayLike, F: ArrayLike, radius: int | None = None
) -> Array:
    """Apply rand/1 with donors at most `radius` places from i on a ring (Zaharie 2009, 2.1).

    The default radius, max(2, m // 20), spans about a tenth of the population.

    Returns:
        The mutant v, of shape (n,).
    """
    rows = len(population.x)
    reach: Array | int = max(2, rows // 20) if radius is None else radius
    if not 2 <= reach <= (rows - 1) // 2:
        raise ValueError(f"radius must be from 2 to (pop_size - 1) // 2, not {reach}.")
    size = population.members
    if radius is None and population.size is not None:
        reach = jnp.maximum(2, size // 20)
    offsets = donors(key, 2 * reach + 1, 3, reach)
    a, b, c = (take(population.x, (offset - reach + i) % size) for offset in offsets)
    return a + F * (b - c)


def rank_based(
    key: Array, population: Population, i: ArrayLike, F: ArrayLike, bias: ArrayLike = 2.0
) -> Array:
    """Apply rand/1 with donors drawn by rank (Sutton, Lunacek and Whitley 2007).

    Among the k members not yet taken, the donor has rank floor(2 k u / (b + sqrt(b^2 -
    4 (b - 1) u))) for uniform u: the best is b = `bias` times as likely as the median.

    Returns:
        The mutant v, of shape (n,).
    """
    order = ranking(population.fitness)
    taken = [take(jnp.argsort(order), i).astype(np.int32)]
    for number in range(3):
        u = draws.unit(key, f"rank {number}")
        left = population.members - len(taken)
        share = 2 * u / (bias + jnp.sqrt(bias**2 - 4 * (bias - 1) * u))
        taken.append(step_over(jnp.minimum((share * left).astype(np.int32), left - 1), taken))
    a, b, c = (take(population.x, take(order, rank)) for rank in taken[1:])
    return a + F * (b - c)


def per_component(
    key: Array,
    population: Population,
    i: ArrayLike,
    F: ArrayLike,
    mutation: Callable[..., Array] = rand_1,
) -> Array:
    """Apply `mutation` with donors drawn afresh for each component j. For rand/1:

        v_j = x_r1(j),j + F (x_r2(j),j - x_r3(j),j)

    The tables of Zaharie 2007 follow this rule, though its text does not state it. `mutation` is
    called on one column of the population at a time, with a key for that column. So any other
    draw in it is made afresh too, and a scale for each component must come in through F.

    Returns:
        The mutant v, of shape (n,).
    """
    if not callable(mutation):
        raise ValueError(f"mutation must be a function such as operators.rand_1, not {mutation!r}.")
    n = population.x.shape[1]
    keys = jax.random.wrap_key_data(draws.bits(key, "components", (n, 2)), impl="threefry2x32")

    def component(key: Array, column: Array, F: Array) -> Array:
        value = mutation(key, population._replace(x=column[:, None]), i, F)
        if jnp.shape(value) != (1,):
            raise ValueError(
                "per_component gives the mutation one column at a time, so it must return shape "
                f"(1,), not {jnp.shape(value)}: pass a scale for each component as F."
            )
        return value[0]

    return jax.vmap(component, (0, 1, 0))(keys, population.x, jnp.broadcast_to(F, (n,)))


class Mutation(NamedTuple):
    """Holds a named mutation's function, and what that needs."""

    function: Callable[..., Array]
    smallest_population: int
    takes_lam: bool = False


MUTATIONS = {
    "rand/1": Mutation(rand_1, 4),
    "rand/2": Mutation(rand_2, 6),
    "best/1": Mutation(best_1, 3),
    "best/2": Mutation(best_2, 5),
    "current-to-best/1": Mutation(current_to_best_1, 3, takes_lam=True),
    "current-to-rand/1": Mutation(current_to_rand_1, 4, takes_lam=True),
    "rand-to-best/1": Mutation(rand_to_best_1, 4, takes_lam=True),
    "trigonometric": Mutation(trigonometric, 4),
    "either-or": Mutation(either_or, 4),
    "ring": Mutation(ring, 5),
    "rank-based": Mutation(rank_based, 4),
    "current-to-pbest/1": Mutation(current_to_pbest_1, 3, takes_lam=True),
    "rand-to-pbest/1": Mutation(rand_to_pbest_1, 4, takes_lam=True),
}
TAKE_P = ("current-to-pbest/1", "rand-to-pbest/1")
# The sums of differences, whose last point may come from an archive.
TERMS = {
    "rand/1": _RAND_1,
    "rand/2": _RAND_2,
    "best/1": _BEST_1,
    "best/2": _BEST_2,
    "current-to-best/1": _CURRENT_TO_BEST_1,
    "current-to-rand/1": _CURRENT_TO_RAND_1,
    "rand-to-best/1": _RAND_TO_BEST_1,
    "current-to-pbest/1": _CURRENT_TO_PBEST_1,
    "rand-to-pbest/1": _RAND_TO_PBEST_1,
}


def named_mutant(
    name: str | Varied,
    key: Array,
    population: Population,
    i: Array,
    F: Array,
    lam: ArrayLike | None,
    p: ArrayLike,
    archive: Archive | None,
) -> Array:
    """Make the run's mutant. If names vary, one sum serves all that have terms."""
    if isinstance(name, str):
        if archive is not None or name in TAKE_P:
            return _combine(key, population, i, F, [TERMS[name]], lam, p, archive)
        options = {"lam": lam} if MUTATIONS[name].takes_lam else {}
        return MUTATIONS[name].function(key, population, i, F, **options)

    mutants = {}
    if sums := [one for one in name.names if one in TERMS]:
        terms = [TERMS.get(one, TERMS[sums[0]]) for one in name.names]
        mutants = dict.fromkeys(sums, _combine(key, population, i, F, terms, lam, p, archive, name))
    for one in name.names:
        if one not in mutants:
            mutants[one] = MUTATIONS[one].function(key, population, i, F)
    return name.pick([mutants[one] for one in name.names])
