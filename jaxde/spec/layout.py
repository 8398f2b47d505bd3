"""Read bounds in the forms that users give them, with any structure of the variables."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sized

import jax
import jax.numpy as jnp
import numpy as np

from jaxde import _limits, _trees
from jaxde._precision import is_traced, namespace_for
from jaxde._types import Given, Json, Numbers, PyTree
from jaxde.spec import variables
from jaxde.spec.variables import Choice, Integer, Variable, as_variable


def _check_ranges(name: str, box: np.ndarray) -> None:
    low, high = box.T
    faults = {
        "holds NaN or None: give numbers, with inf for no bound": np.isnan(box).any(axis=1),
        "is reversed: give (low, high)": low > high,
        "holds no finite number: give (low, high)": (low == np.inf) | (high == -np.inf),
    }
    for fault, wrong in faults.items():
        if wrong.any():
            index = wrong.argmax()
            raise ValueError(f"{name}[{index}] = {tuple(box[index].tolist())} {fault}.")


def _number_of_pairs(bounds: Given) -> int:
    if hasattr(bounds, "shape"):
        return math.prod(bounds.shape) // 2
    return len(bounds) if isinstance(bounds, Sized) else 0


def as_box(name: str, bounds: Given) -> Numbers:
    """Convert pairs, an array or `scipy.optimize.Bounds` to a checked array of shape (n, 2)."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        _limits.VARIABLES.check(name, max(np.size(bounds.lb), np.size(bounds.ub)))
        bounds = np.stack(np.broadcast_arrays(np.atleast_1d(bounds.lb), bounds.ub), axis=-1)
    if isinstance(bounds, Integer | Choice):
        raise ValueError(f"{name} must be a list or a dict of variables, such as [{bounds}].")
    _limits.VARIABLES.check(name, _number_of_pairs(bounds))
    wanted = f"{name} must be a (low, high) pair for each variable, such as [(-5, 5)] * 3"
    try:
        box = jnp.asarray(bounds, float) if is_traced(bounds) else np.array(bounds, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{wanted}, not {bounds!r}.") from None
    if box.ndim != 2 or box.shape[1] != 2 or not len(box):
        raise ValueError(f"{wanted}: shape (n, 2), not {box.shape}.")
    if isinstance(box, np.ndarray):
        _check_ranges(name, box)
        box.flags.writeable = False
    return box


def start_box(box: Numbers, start_bounds: Numbers | None) -> Numbers:
    """Return the box of the first population, checked to be finite and inside the bounds."""
    name = "bounds" if start_bounds is None else "start_bounds"
    start = box if start_bounds is None else start_bounds
    if start.shape != box.shape:
        raise ValueError(f"start_bounds has {len(start)} pairs, but bounds has {len(box)}.")
    if is_traced((box, start)):
        return start

    with np.errstate(over="ignore"):
        unbounded = ~np.isfinite(start[:, 1] - start[:, 0])
    if unbounded.any():
        raise ValueError(
            f"{name}[{unbounded.argmax()}] is infinite, so no first population can be drawn: "
            "give a finite start_bounds."
        )
    outside = (start[:, 0] < box[:, 0]) | (start[:, 1] > box[:, 1])
    if outside.any():
        raise ValueError(f"start_bounds[{outside.argmax()}] must lie inside the bounds.")
    return start


def _single_range(bounds: Given) -> tuple[Given, Given] | None:
    """Return the ends of (low, high), [(low, high)] or a scalar SciPy `Bounds`; otherwise None."""
    ends = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if isinstance(ends, list | tuple) and len(ends) == 1:
        ends = ends[0]
    if not isinstance(ends, list | tuple | np.ndarray) or len(ends) != 2:
        return None
    if as_variable(ends) or any(map(as_variable, ends)):
        return None
    if any(isinstance(end, list | tuple | dict) or np.size(end) != 1 for end in ends):
        return None
    low, high = (end[0] if np.ndim(end) else end for end in ends)
    return low, high


def _in_structure_of(x0: PyTree, low: Given, high: Given) -> PyTree:
    """Return bounds in the structure of `x0`, with this range at each leaf."""
    if isinstance(x0, Mapping) and jax.tree_util.all_leaves([x0]):
        x0 = dict(x0)

    def is_vector(node: Given) -> bool:
        return type(node) in (list, tuple) and all(map(np.isscalar, node))

    leaves, structure = _trees.flatten(x0, is_vector)
    return structure.unflatten((low + np.zeros(np.shape(leaf)), high) for leaf in leaves)


def broadcast_bounds(bounds: Given, x0: Given) -> Given:
    """Repeat a single range for each variable of `x0`. Return any other bounds unchanged."""
    if bounds is None or x0 is None or np.isscalar(x0) or getattr(x0, "ndim", None) == 0:
        return bounds
    _limits.VARIABLES.check("x0", math.prod(getattr(x0, "shape", ())))
    _limits.check_nesting("x0", x0)
    x0_is_vector = getattr(x0, "ndim", None) == 1
    if type(x0) in (list, tuple):
        x0_is_vector = not any(isinstance(part, Mapping) or np.ndim(part) for part in x0)
    if isinstance(bounds, Integer | Choice) and x0_is_vector:
        return [bounds] * len(x0)

    ends = _single_range(bounds)
    if ends is None:
        return bounds
    if x0_is_vector:
        return [ends] * len(x0)
    return _in_structure_of(x0, *ends)


_ABSENT = object()


def _is_scalar(end: Given) -> bool:
    return end is None or np.isscalar(end) or getattr(end, "shape", None) == ()


def _is_range(node: Given) -> bool:
    """Return True for one (low, high), an array of such pairs, an `Integer` or a `Choice`."""
    if as_variable(node) is not None:
        return True
    if type(node) in (tuple, list):
        return len(node) == 2 and all(_is_scalar(end) or hasattr(end, "shape") for end in node)
    return hasattr(node, "shape") or hasattr(node, "lb")


def _is_row(node: Given) -> bool:
    if type(node) in (tuple, list):
        return all(map(_is_scalar, node))
    return _is_scalar(node) or getattr(node, "ndim", None) == 1


def _is_vector(point: Given, n: int) -> bool:
    """Return True if a point is given as a row of n values, or as one value for all."""
    return _is_row(point) and np.shape(point) in ((), (n,))


def _is_flat(bounds: Given) -> bool:
    """Return True if the bounds, even if malformed, are those of a plain vector."""
    if type(bounds) in (tuple, list):
        has_choice = any(map(as_variable, bounds))
        return all(map(_is_row, bounds)) and not has_choice
    return bounds is None or jax.tree_util.all_leaves([bounds])


def _pairs(leaf: Given) -> Numbers:
    """Convert a leaf of the bounds to an array whose last axis is (low, high)."""
    variable = as_variable(leaf)
    if variable is not None:
        return np.array(variables.ends_of(variable), float)
    xp = namespace_for(leaf)
    ends = (leaf.lb, leaf.ub) if hasattr(leaf, "lb") else leaf
    refusal = ValueError(
        f"each entry of the bounds must be (low, high), a jaxde.Integer or a jaxde.Choice, not "
        f"{leaf!r}."
    )
    if isinstance(ends, tuple | list) and len(ends) == 2:
        if any(isinstance(end, str) and as_variable([end]) for end in ends):
            raise refusal
        _limits.VARIABLES.check("bounds", math.prod(np.broadcast_shapes(*map(np.shape, ends))))
        return xp.stack(xp.broadcast_arrays(*(xp.asarray(end, float) for end in ends)), -1)
    if np.shape(ends)[-1:] != (2,):
        raise refusal
    return ends


def _children(node: Given) -> dict[Hashable, Given]:
    if isinstance(node, Mapping):
        return dict(node)
    if type(node) in (tuple, list) or (isinstance(node, np.ndarray) and node.dtype == object):
        return dict(enumerate(node))  # to JAX, an item that is None would be no child
    return dict(enumerate(jax.tree.leaves(node, is_leaf=lambda child: child is not node)))


def _match_leaves(
    name: str, places: PyTree, given: Given, partial: bool
) -> Iterator[tuple[int, Given]]:
    """Yield each leaf of `places` with what `given` holds there. Dicts are matched by key."""
    if isinstance(places, int):
        yield places, given
        return
    wanted = _children(places)
    found = dict.fromkeys(wanted, _ABSENT) if given is _ABSENT else _children(given)
    unknown = found.keys() - wanted.keys()
    missing = wanted.keys() - found.keys()
    may_leave_out = partial and isinstance(given, Mapping)
    if unknown or (missing and not may_leave_out):
        raise ValueError(
            f"{name} must have the structure of the bounds: {list(wanted)}, not {list(found)}."
        )
    for key, child in wanted.items():
        yield from _match_leaves(name, child, found.get(key, _ABSENT), partial)


class Layout:
    """Maps a user's structured point to and from the flat vector that DE works on.

    A leaf of a pytree of bounds is (low, high), whose ends may be arrays, or an array whose last
    axis is (low, high); or it is an `Integer` or a `Choice`. The variables follow the order in
    which the bounds were written. In the flat vector, a `Choice` is the index of its item.
    """

    def __init__(self, bounds: Given = None) -> None:
        self._places: PyTree = None  # the user's structure, with each leaf's number
        self._shapes: list[tuple[int, ...]] = []
        self._variables: dict[int, Variable] = {}  # by their leaves' numbers
        if isinstance(bounds, Mapping) and jax.tree_util.all_leaves([bounds]):
            bounds = dict(bounds)
        _limits.VARIABLES.check("bounds", _number_of_pairs(bounds))
        if not _is_flat(bounds):
            _limits.check_nesting("bounds", bounds)
            leaves, structure = _trees.flatten(bounds, _is_range)
            self._places = structure.unflatten(range(len(leaves)))
            self._shapes = [_pairs(leaf).shape[:-1] for leaf in leaves]
            _limits.VARIABLES.check("bounds", self.size)
            for place, variable in enumerate(map(as_variable, leaves)):
                if variable is not None:
                    self._variables[place] = variable

    def __setstate__(self, attributes: dict[str, Given]) -> None:
        vars(self).update({"_variables": {}} | attributes)  # an earlier release's pickle has none

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Layout) or self._variables != other._variables:
            return False
        return repr((self._places, self._shapes)) == repr((other._places, other._shapes))

    def __hash__(self) -> int:
        return hash(tuple(self._shapes))

    @property
    def structured(self) -> bool:
        """Return True if a point is anything but a vector."""
        return bool(self._shapes)

    @property
    def size(self) -> int:
        """Return the number of variables in a structured point."""
        return sum(map(math.prod, self._shapes))

    @property
    def discrete(self) -> dict[int, Variable]:
        """Return each `Integer` and `Choice`, by its index in the flat vector."""
        starts = np.cumsum([0, *map(math.prod, self._shapes)])
        return {int(starts[place]): variable for place, variable in self._variables.items()}

    @property
    def choices(self) -> dict[int, Choice]:
        """Return each `Choice`, by its index in the flat vector."""
        return {at: one for at, one in self.discrete.items() if isinstance(one, Choice)}

    @property
    def _is_a_row(self) -> bool:
        """Return True if the bounds are a list of single variables, some of them discrete."""
        if not self._variables or type(self._places) not in (list, tuple):
            return False
        return not any(self._shapes) and all(isinstance(place, int) for place in self._places)

    def names(self) -> list[str] | None:
        """Return a name for each variable of a structured point; None for a vector."""
        if not self.structured:
            return None
        if self._is_a_row:
            return [f"x{place}" for place in self._places]
        paths = {
            place: jax.tree_util.keystr(path, simple=True, separator=".")
            for path, place in jax.tree.leaves_with_path(self._places)
        }
        names = []
        for place, shape in enumerate(self._shapes):
            if shape:
                names += [f"{paths[place]}{list(index)}" for index in np.ndindex(shape)]
            else:
                names.append(paths[place])
        return names

    def _parts(
        self, name: str, tree: Given, partial: bool = False
    ) -> list[tuple[Given, tuple[int, ...]]]:
        found = dict(_match_leaves(name, self._places, tree, partial))
        return [(found[place], shape) for place, shape in enumerate(self._shapes)]

    def box(self, name: str, bounds: Given) -> Numbers:
        """Convert bounds of this structure, or flat ones in its order, to an (n, 2) array."""
        if self.structured and (isinstance(bounds, Mapping) or not _is_flat(bounds)):
            xp = namespace_for(bounds)
            blocks = []
            for place, (part, shape) in enumerate(self._parts(name, bounds)):
                self._check_kind(name, place, part)
                blocks.append(xp.broadcast_to(_pairs(part), (*shape, 2)).reshape(-1, 2))
            bounds = xp.concatenate(blocks)
        elif not self.structured and not _is_flat(bounds) and Layout(bounds).discrete:
            raise ValueError(f"{name} has an Integer or a Choice, but the bounds have none.")
        return as_box(name, bounds)

    def _check_kind(self, name: str, place: int, part: Given) -> None:
        """Refuse a leaf whose kind differs from that of the bounds, or a narrowed `Choice`."""
        own = self._variables.get(place)
        given = as_variable(part)
        if (isinstance(own, Choice) or isinstance(given, Choice)) and own != given:
            raise ValueError(f"{name} must have each Choice of the bounds, with all its items.")
        if given is not None and own is None:
            raise ValueError(f"{name} has {given}, where the bounds have a real number.")

    def _as_numbers(self, name: str, place: int, part: Given) -> Given:
        """Return a point's value at a leaf, with a `Choice`'s item replaced by its index."""
        variable = self._variables.get(place)
        if isinstance(variable, Choice):
            return variables.index_of(name, variable, part)
        return part

    def flatten(self, name: str, point: Given, n: int, default: Given = None) -> Numbers:
        """Flatten a point to a vector. A single value stands for a whole leaf.

        With a `default`, the values are flags, and a dict may leave some out.
        """
        if hasattr(point, "to_dict") and isinstance(self._places, Mapping):  # a labelled Series
            point = point.to_dict()
        if isinstance(point, Mapping) and not self.structured:
            raise ValueError(f"{name} is a dict, but the bounds are not: give a list of {n}.")
        xp = namespace_for(point)
        parts: list[tuple[Given, tuple[int, ...]]] = [(point, (n,))]
        has_items = default is None and self._is_a_row and bool(self.choices)
        if has_items and isinstance(point, np.ndarray):
            point = list(point)
        if self.structured and (has_items or not _is_vector(point, n)):
            parts = self._parts(name, point, partial=default is not None)
            if default is None:
                parts = [
                    (self._as_numbers(name, place, part), shape)
                    for place, (part, shape) in enumerate(parts)
                ]
        elif getattr(point, "dtype", None) == np.dtype(object):  # a row of `Optimizer.ask`
            parts = [(list(point), (n,))]
        arrays = []
        for part, shape in parts:
            array = xp.asarray(default if part is _ABSENT else part)
            if array.shape not in ((), shape):
                raise ValueError(f"{name} must have shape {shape}, not {array.shape}.")
            if array.dtype.kind not in "biuf" or np.ma.is_masked(part):
                raise ValueError(f"{name} must hold numbers, not {part!r}.")
            arrays.append(xp.broadcast_to(array, shape).ravel())
        return xp.concatenate(arrays)

    def flags(self, name: str, given: Given, n: int) -> np.ndarray | None:
        """Convert an option such as `integrality` to a flag a variable; None if none is set."""
        if given is None or given is False:
            return None
        if isinstance(given, list | tuple | set | str) and isinstance(self._places, Mapping):
            listed = [given] if isinstance(given, str) else given
            if all(isinstance(item, str) for item in listed):  # the names of those that are True
                given = dict.fromkeys(listed, True)
        elif _is_row(given) and np.shape(given) == (1,) and np.asarray(given).dtype == bool:
            given = np.asarray(given)[0]  # one flag for all, as SciPy broadcasts it
        wanted = f"{name} must be True or False for each of the {n} variables, not their indices"
        try:
            flags = np.asarray(self.flatten(name, given, n, default=False))
        except ValueError as error:
            raise ValueError(f"{error} ({wanted}.)") from None
        if not np.isin(flags, (0, 1)).all():
            raise ValueError(f"{wanted}; it is {given!r}.")
        return flags.astype(bool) if flags.any() else None

    def flatten_rows(self, name: str, points: Given, n: int) -> np.ndarray:
        """Flatten a list of points, or the columns that `unflatten` gives, to a matrix."""
        if hasattr(points, "columns"):  # a DataFrame
            is_named = isinstance(self._places, Mapping)
            points = points.to_dict("records") if is_named else points.to_numpy()
        is_listed = type(points) in (list, tuple) or isinstance(points, np.ndarray | jax.Array)
        if self.structured and not (is_listed and self._holds_points(points, n)):
            points = self._points_from_columns(name, points)
        elif not is_listed:
            raise ValueError(f"{name} must be a list or an array of points, not {points!r}.")
        rows = []
        for point in points:
            if _is_scalar(point) and n > 1:
                raise ValueError(f"{name} must have a row of {n} for each point.")
            rows.append(self.flatten(name, point, n))
        return np.array(rows, float).reshape(-1, n)

    def _holds_points(self, listed: Given, n: int) -> bool:
        """Return True if a list holds points, and not one column for each leaf of the bounds."""
        if type(self._places) not in (list, tuple) or self._is_a_row:
            return True
        return not all(hasattr(part, "shape") for part in listed) or hasattr(listed, "shape")

    def _points_from_columns(self, name: str, columns: Given) -> list[PyTree]:
        leaves = [part for part, _ in self._parts(name, columns)]
        if any(map(_is_scalar, leaves)) or len(set(map(len, leaves))) != 1:
            raise ValueError(f"{name} must be a list of points, or columns of one length.")
        _, structure = _trees.flatten(self._places)
        return [structure.unflatten(row) for row in zip(*leaves, strict=True)]

    def _typed_leaf(self, place: int, leaf: Numbers, integers: bool) -> Given:
        """Convert a leaf to the type that its bounds declare: real, integer or a chosen item."""
        variable = self._variables.get(place)
        if variable is None or not integers:
            return leaf[()]  # a scalar, where the shape is ()
        whole = leaf.round().astype(int)
        if isinstance(variable, Choice):
            return variables.items_at(variable, np.asarray(whole))
        if isinstance(whole, np.generic):
            return int(whole)
        return whole

    def unflatten(self, x: Numbers, integers: bool = True) -> PyTree:
        """Convert a vector, or each row of a matrix, to the user's structure.

        Without `integers`, an `Integer` stays a whole float.
        """
        if not self.structured:
            return x
        if self._is_a_row and x.ndim > 1 and not isinstance(x, np.ndarray):
            return x
        leaves = []
        start = 0
        for place, shape in enumerate(self._shapes):
            stop = start + math.prod(shape)
            leaf = x[..., start:stop].reshape(x.shape[:-1] + shape)
            leaves.append(self._typed_leaf(place, leaf, integers))
            start = stop
        if self._is_a_row and x.ndim > 1:  # as with any list of bounds, a point is a row
            return np.stack([leaf.astype(object) for leaf in leaves], axis=-1)
        _, structure = _trees.flatten(self._places)
        return structure.unflatten(leaves)

    def describe(self) -> Json | None:
        """Return the structure as JSON values. Raise unless it is of dicts, lists and tuples."""

        def described(node: PyTree) -> Json:
            if isinstance(node, int) and node in self._variables:
                return variables.describe_variable(self._variables[node])
            if isinstance(node, int):
                return {"shape": self._shapes[node]}
            children = _children(node)
            plain_keys = all(type(key) in (str, int) for key in children)
            if type(node) not in (dict, list, tuple) or not plain_keys:
                raise ValueError(
                    f"a file cannot hold bounds that are a {type(node).__name__} with the keys "
                    f"{list(children)}: use dicts with text for keys, lists and tuples."
                )
            return {type(node).__name__: [[key, described(v)] for key, v in children.items()]}

        return described(self._places) if self.structured else None


def structured_bounds(description: Json | None, box: np.ndarray) -> PyTree:
    """Rebuild the bounds in the structure that `Layout.describe` recorded."""
    rows = iter(box)

    def build(node: Json) -> PyTree:
        ((kind, content),) = node.items()
        if kind in ("integer", "choice"):
            next(rows)
            return variables.restore_variable(node)
        if kind == "shape":
            pairs = np.reshape([next(rows) for _ in range(math.prod(content))], (*content, 2))
            return pairs[..., 0], pairs[..., 1]
        children = {key: build(child) for key, child in content}
        if kind == "dict":
            return children
        sequence = {"list": list, "tuple": tuple}[kind]
        return sequence(children.values())

    return box if description is None else build(description)
