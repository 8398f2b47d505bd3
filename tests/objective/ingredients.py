"""Terms from which objectives are built. Each maps a number u to a term that is least at u = 1.

A harmful one is made for a list, in which it notes what it is given.
"""

import array
import bisect
import collections
import contextlib
import contextvars
import copy
import csv
import ctypes
import dataclasses
import datetime
import enum
import fractions
import functools
import heapq
import io
import itertools
import logging
import math
import operator
import os
import queue
import random
import statistics
import struct
import subprocess
import sys
import time
import types
import typing
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.stats

DATA = np.linspace(0, 2, 7)
TABLE = {"data": DATA, "centre": 1.0}
VERBOSE = False
SEEN = None


def square(u):
    return (u - 1) ** 2


def local_list(u):
    terms = []
    for weight in (1, 2):
        terms.append(weight * square(u))
    terms.extend([u * 0])
    return sum(terms)


def local_dicts(u):
    state = {"data": DATA, "terms": {}}
    for k in range(2):
        state["terms"][f"term {k}"] = square(u)
    state["total"] = 0
    state["total"] += sum(state["terms"].values())
    return state["total"]


def filled_by_a_helper(u):
    def fill(into, value):
        into[len(into)] = value

    terms = collections.defaultdict(float)
    fill(terms, square(u))
    return terms[0]


def in_place(u):
    total = TABLE["centre"]
    total -= u
    total *= total
    weights = np.ones(2)
    weights[0] = 2
    weights /= 3
    return (total * weights).sum()


def inner_nonlocal(u):
    total = 0

    def add(term):
        nonlocal total
        total = total + term

    add(square(u))
    return total


@dataclasses.dataclass(frozen=True)
class Frozen:
    value: float


class Pair(typing.NamedTuple):
    first: float
    second: float


class Plain:
    def __init__(self, value):
        self.value = value

    @property
    def term(self):
        return square(self.value)


def local_objects(u):
    holder = types.SimpleNamespace()
    holder.value = Frozen(Pair(u, 0).first).value
    return Plain(holder.value).term


def generators(u):
    def terms():
        yield from (square(u) * k for k in range(1, 3))

    return sum(term for _, term in zip(itertools.count(), terms(), strict=False))


def constants_from_libraries(u):
    return math.sqrt(2) * np.exp(-DATA).sum() * np.sum(square(u) * np.ones(2))


def switched_off(u):
    if VERBOSE:
        print(u)
        TABLE["last"] = u
    return square(u)


def switched_off_by_zero(u, verbose=0):
    if verbose:
        print(u)
    return square(u)


def switched_off_in_a_loop(u):
    for weight in (1, 2):
        total = weight * square(u)
        if VERBOSE:
            print(total)
    return total


def switched_off_by_a_return(u):
    if not VERBOSE:
        return square(u)
    try:
        print(u)
    except OSError:
        logging.exception("lost")
    return square(u)


class Side(enum.Enum):
    LEFT = 1


class Terms(list):
    def append(self, term):
        super().append(term)


@functools.cache
def cached_weight(k):
    return 1 / k


def pure_standard_library(u):
    terms = Terms()
    terms.append(functools.reduce(operator.mul, itertools.repeat(u - 1, 2)))
    counts = collections.Counter("aab")
    counts.subtract("b")
    weights = [
        bisect.bisect([1, 2], 1.5),
        heapq.nsmallest(1, [2, 1])[0],
        statistics.fmean([1, 2]),
        statistics.NormalDist().cdf(0),
        struct.calcsize("d"),
        float(fractions.Fraction(1, 2)),
        math.gcd(2, 4),
        datetime.timedelta(1).days,
        Side.LEFT.value,
        cached_weight(2),
        counts.most_common(1)[0][1],
        copy.copy(TABLE).get("centre"),
        len(dict.fromkeys(map(str.lower, TABLE.keys()))),
        collections.deque([1]).pop(),
        Pair(0, 0)._replace(first=1)._asdict()["first"],
        dataclasses.replace(Frozen(0), value=1).value,
    ]
    return operator.itemgetter(0)(terms) * min(sorted(weights, key=abs))


@functools.total_ordering
class Rank:
    def __init__(self, value):
        self.value = value

    def __getattribute__(self, name):
        return object.__getattribute__(self, name)

    def __gt__(self, other):
        return self.value > other.value


LETTERS = collections.Counter("aab")
LAYERS = collections.ChainMap(TABLE)


def reading_methods(u):
    checks = [Rank(1) <= Rank(2), LETTERS >= +LETTERS, bool(LAYERS), LAYERS.new_child()["centre"]]
    return square(u) * all(checks) * (statistics.NormalDist() + 1).mean


def seeded_generator(u):
    return square(u) * np.random.default_rng(0).uniform(1, 2)


def quiet(u):
    with np.errstate(all="ignore"):
        return square(u)


def asks_about_a_container(u):
    return square(u) if isinstance(TABLE, dict) else 0


def scanned(u):
    return jax.lax.scan(lambda total, w: (total + w * square(u), None), 0.0 * u, DATA)[0]


HARMLESS = [
    square,
    local_list,
    local_dicts,
    filled_by_a_helper,
    in_place,
    inner_nonlocal,
    local_objects,
    generators,
    constants_from_libraries,
    switched_off,
    switched_off_by_zero,
    switched_off_in_a_loop,
    switched_off_by_a_return,
    pure_standard_library,
    reading_methods,
    seeded_generator,
    quiet,
    asks_about_a_container,
    scanned,
    jax.jit(square),
    lambda u: jnp.sum(jnp.tanh(square(u)) + square(u)),
    functools.partial(lambda centre, u: abs(u - centre), 1),
]


def appends(seen):
    return lambda u: seen.append(u) or square(u)


def appends_through_map(seen):
    return lambda u: any(map(seen.append, [u])) or square(u)


def extends_in_place(seen):
    def term(u):
        alias = seen
        alias += [u]
        return square(u)

    return term


def stores_in_a_slice(seen):
    def term(u):
        seen[len(seen) :] = [u]
        return square(u)

    return term


def stores_through_a_local(seen):
    def term(u):
        holder = {"log": seen}
        holder["log"][len(seen) :] = [u]
        return square(u)

    return term


def extends_through_a_local(seen):
    def term(u):
        holder = {"log": seen}
        holder["log"] += [u]
        return square(u)

    return term


def stores_and_rebinds(seen):
    def term(u):
        target = seen
        target[len(seen) :] = [u]
        target = []
        return square(u) + len(target)

    return term


def stores_in_a_named_tuple(seen):
    pair = Pair(seen, None)

    def term(u):
        pair.first[len(seen) :] = [u]
        return square(u)

    return term


def through_a_setter(seen):
    class Model:
        rate = property(fset=lambda _, value: seen.append(value))

    model = Model()

    def term(u):
        model.rate = u
        return square(u)

    return term


def through_a_global(seen):
    def term(u):
        global SEEN
        SEEN = seen
        SEEN += [u]
        return square(u)

    return term


class Sink(io.TextIOBase):
    """Notes each line as the number that it begins with, or as text."""

    def __init__(self, seen):
        self.seen = seen

    def write(self, text):
        if text.strip():
            try:
                self.seen.append(float(text))
            except ValueError:
                self.seen.append(text)
        return len(text)


def prints(seen):
    sink = Sink(seen)
    return lambda u: print(u, file=sink) or square(u)


def logs(seen):
    logger = logging.Logger("objective")
    logger.addHandler(logging.StreamHandler(Sink(seen)))
    return lambda u: logger.warning("%s", u) or square(u)


def writes_a_row(seen):
    writer = csv.writer(Sink(seen))
    return lambda u: square(u) + 0 * writer.writerow([f"{u}"])


def saves_a_table(seen):
    sink = Sink(seen)
    return lambda u: pd.Series([f"{u}"]).to_csv(sink, header=False, index=False) or square(u)


def sends_to_a_generator(seen):
    def consumer():
        while True:
            seen.append((yield))

    channel = consumer()
    next(channel)
    return lambda u: channel.send(u) or square(u)


def logs_under_grad(seen):
    def term(u):
        seen.append(u)
        return jnp.sum(jax.grad(lambda v: (v - 1) ** 3 / 3)(jnp.asarray(u)))

    return term


def stores_under_a_flag_that_it_clears(seen):
    def term(u):
        for first in (True, False):
            if first:
                seen[len(seen) :] = [u]
        return square(u)

    return term


def stores_if_either_flag_is_set(seen, always=True):
    def term(u):
        if VERBOSE or always:
            seen[len(seen) :] = [u]
        return square(u)

    return term


def stores_unless_a_flag_is_set(seen):
    def term(u):
        for _ in range(1):
            if VERBOSE:
                continue
            seen[len(seen) :] = [u]
        yield square(u)

    return lambda u: sum(term(u))


def stores_through_a_loops_variable(seen):
    logs = [seen]

    def term(u):
        for one in logs:
            one[len(seen) :] = [u]
        for one in (1,):
            u = u * one
        return square(u)

    return term


def through(write):
    """A harmful term that notes u by `write(seen, u)`."""

    def make(seen):
        def term(u):
            write(seen, u)
            return square(u)

        return term

    return make


def logs_beneath_a_library(seen):
    logger = logging.Logger("objective")
    logger.addHandler(logging.StreamHandler(Sink(seen)))
    return lambda u: jax.tree.map(logger.warning, u) or square(u)


def appends_in_a_module_named(name):
    """A harmful term from a file of the user's that has a library's name."""

    def make(seen):
        namespace = {"__name__": name, "__file__": __file__, "seen": seen, "square": square}
        source = "def term(u):\n    seen[len(seen) :] = [u]\n    return square(u)"
        exec(compile(source, __file__, "exec"), namespace)
        return namespace["term"]

    return make


HARMFUL = [
    stores_under_a_flag_that_it_clears,
    appends,
    appends_through_map,
    extends_in_place,
    stores_in_a_slice,
    stores_through_a_local,
    extends_through_a_local,
    stores_and_rebinds,
    stores_in_a_named_tuple,
    through_a_setter,
    through_a_global,
    prints,
    logs,
    writes_a_row,
    saves_a_table,
    sends_to_a_generator,
    logs_under_grad,
    stores_if_either_flag_is_set,
    stores_unless_a_flag_is_set,
    stores_through_a_loops_variable,
    through(lambda seen, u: bisect.insort(seen, u)),
    through(lambda seen, u: bisect.insort_left(seen, u)),
    through(lambda seen, u: heapq.heappush(seen, u)),
    through(lambda seen, u: operator.iconcat(seen, [u])),
    through(lambda seen, u: functools.reduce(operator.iadd, [[u]], seen)),
    through(lambda seen, u: operator.methodcaller("append", u)(seen)),
    through(lambda seen, u: list(map(list.append, [seen], [u]))),
    through(lambda seen, u: list.__iadd__(seen, [u])),
    through(lambda seen, u: list(map(getattr(seen, "append"), [u]))),  # noqa: B009
    through(lambda seen, u: operator.attrgetter("__iadd__")(seen)([u])),
    logs_beneath_a_library,
    appends_in_a_module_named("jaxde.mine"),
    appends_in_a_module_named("quadax"),
    appends_in_a_module_named("statistics"),
]


def others_to_rule_out():
    """Terms whose effect or question leaves no list of numbers, with what the warning says."""
    counts = np.zeros(3)
    model = types.SimpleNamespace()
    counter = itertools.count()
    jobs = queue.SimpleQueue()
    libc = ctypes.CDLL(None)

    def counts_in_a_view(u):
        view = counts[1:]
        view += 1
        return square(u)

    def counts_with_out(u):
        np.add(counts, 1, out=counts)
        return square(u)

    def sets_an_attribute(u):
        model.last = u
        return square(u)

    def catches(u):
        try:
            return math.sqrt(square(u))
        except Exception:
            return 1e10

    def suppresses(u):
        with contextlib.suppress(TypeError):
            return math.sqrt(square(u))
        return 1e10

    def catches_in_jax(u):
        try:
            return jnp.asarray(float(square(u)))
        except Exception:
            return jnp.asarray(1e10)

    def note(u):
        model.failed_at = u

    def notes_a_failure(u):
        try:
            return jnp.asarray(float(square(u)))
        except Exception:
            note(u)
            return jnp.inf

    def counts_by_position(u):
        np.add(counts, 1, counts)
        return square(u)

    adding = functools.partial(np.add, out=counts)

    def draws_rarely(u):
        return jnp.asarray(square(u)) + scipy.stats.bernoulli.rvs(1e-9)

    def raises_numpys_errors(u):
        with np.errstate(invalid="raise"):
            return square(u)

    table = collections.defaultdict(float)

    def matches(u):
        match u:
            case float():
                return square(u)
        return 2 * square(u)

    dispatching = functools.singledispatch(lambda u: 2 * square(u))
    dispatching.register(float, square)
    remembering = functools.lru_cache(square)

    def starts_a_program(u):
        if not counts[0]:  # once is enough here
            subprocess.run([sys.executable, "-S", "-c", ""], check=True)
            counts.fill(1)
        return square(u)

    tally = collections.Counter()
    buffer = bytearray(8)
    numbers = array.array("d", [0, 1])
    latest = contextvars.ContextVar("latest")
    known = weakref.WeakValueDictionary()
    normal = statistics.NormalDist()
    last = {"u": None}

    @functools.wraps(jnp.sum)
    def disguised(u):
        model.failed_at = u

    def notes_a_failure_in_disguise(u):
        try:
            return jnp.asarray(float(square(u)))
        except Exception:
            return disguised(u)

    return {
        "disguised helper": (notes_a_failure_in_disguise, "may call disguised"),
        "counter": (lambda u: tally.subtract("a") or square(u), "changes a Counter"),
        "hidden store": (
            lambda u: operator.attrgetter("__setitem__")(last)("u", u) or square(u),
            "changes last",
        ),
        "pack_into": (lambda u: struct.pack_into("d", buffer, 0, 1) or square(u), "pack_into"),
        "array": (lambda u: numbers.fromlist([]) or square(u), "changes a array"),
        "context variable": (lambda u: latest.set(u) and square(u), "set of contextvars"),
        "weak dict": (lambda u: known.update() or square(u), "WeakValueDictionary"),
        "bound setattr": (lambda u: model.__setattr__("last", u) or square(u), "SimpleNamespace"),
        "samples": (lambda u: square(u) + 0 * normal.samples(1)[0], "samples"),
        "today": (lambda u: square(u) + 0 * datetime.date.today().day, "today"),
        "class in C": (lambda u: square(u) + 0 * len([io.BytesIO()]), "BytesIO"),
        "view": (counts_in_a_view, "view \\+= 1"),
        "out": (counts_with_out, "out="),
        "out by position": (counts_by_position, "changes counts"),
        "out in a partial": (lambda u: square(u) + 0 * adding(1, DATA[:3])[0], "writes into"),
        "scipy's random": (draws_rarely, "rvs"),
        "helper in a handler": (notes_a_failure, "may call note"),
        "errstate": (raises_numpys_errors, "floating-point errors"),
        "defaultdict": (lambda u: square(u) + table[str(u)], "defaultdict"),
        "attribute": (sets_an_attribute, "changes model"),
        "setattr": (lambda u: setattr(model, "last", u) or square(u), "setattr"),
        "iterator": (lambda u: square(u) + 0 * next(counter), "iterator"),
        "queue": (lambda u: jobs.put(u) or square(u), "put"),
        "ctypes": (lambda u: square(u) + 0 * libc.getpid(), "getpid|ctypes"),
        "environment": (lambda u: os.environ.update() or square(u), "update"),
        "clock": (lambda u: square(u) + 0 * time.time(), "time"),
        "numpy's random": (lambda u: square(u) + 0 * np.random.normal(), "random"),
        "python's random": (lambda u: square(u) + 0 * random.random(), "random"),
        "program": (starts_a_program, "subprocess"),
        "except": (catches, "catches exceptions"),
        "suppress": (suppresses, "swallowed"),
        "except in JAX": (catches_in_jax, "swallowed"),
        "isinstance": (lambda u: square(u) * (1 + isinstance(u, float | int)), "type"),
        "type": (lambda u: jnp.asarray(square(u)) * (1 + (type(u) is np.float64)), "type"),
        "match": (matches, "type"),
        "singledispatch": (lambda u: dispatching(u), "type"),
        "lru_cache": (lambda u: remembering(u), "unhashable.*jax.numpy"),
        "isscalar": (lambda u: square(u) * (1 + np.isscalar(u)), "isscalar"),
    }
