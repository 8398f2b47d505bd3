"""Tell whose code a frame runs, and which of a library's functions only compute.

A function of the standard library has side effects unless it is listed here.
"""

import enum
import functools
import sys
from pathlib import Path
from types import FrameType, FunctionType

from jaxde._jax_internals import JIT_AND_CALLBACK_MODULES

# The standard library. These modules only compute, or run the code that they are given.
_PURE_MODULES = """
    cmath contextlib copy dataclasses enum fractions itertools math numbers typing
""".split()
_PURE_FUNCTIONS = {
    "abc": "__instancecheck__ __subclasscheck__ abstractmethod",
    "array": "array",
    "bisect": "bisect_left bisect_right",
    "builtins": """
        __build_class__ __import__ abs all any ascii bin callable chr dir divmod format getattr
        hasattr hash hex isinstance issubclass iter len max min next oct ord pow repr round sorted
        sum
    """,
    "collections": "OrderedDict _make defaultdict deque namedtuple",
    "contextvars": "get",
    "datetime": "date datetime time timedelta",  # the classes, and not their clocks
    "decimal": "Decimal",
    "functools": """
        KeyWrapper __get__ __init__ __new__ __set_name__ _ge_from_gt _ge_from_le _ge_from_lt
        _gt_from_ge _gt_from_le _gt_from_lt _le_from_ge _le_from_gt _le_from_lt _lru_cache_wrapper
        _lt_from_ge _lt_from_gt _lt_from_le cache cmp_to_key decorating_function lru_cache partial
        reduce update_wrapper wrapper wraps
    """,
    "heapq": "merge nlargest nsmallest",
    "operator": """
        abs add and_ attrgetter concat contains countOf eq floordiv ge getitem gt index indexOf inv
        invert is_ is_none is_not is_not_none itemgetter le length_hint lshift lt matmul mod mul ne
        neg not_ or_ pos pow rshift sub truediv truth xor
    """,
    "statistics": """
        __add__ __eq__ __init__ __mul__ __neg__ __rsub__ __sub__ __truediv__ cdf correlation
        covariance fmean geometric_mean harmonic_mean inv_cdf linear_regression mean median
        median_grouped median_high median_low mode multimode overlap pdf pstdev pvariance quantiles
        stdev variance zscore
    """,
    "struct": "Struct calcsize iter_unpack pack unpack unpack_from",
    "threading": "RLock",  # NumPy's compiled code calls it, which looks like the caller's doing
    "types": "GenericAlias SimpleNamespace UnionType",
    "weakref": "ReferenceType proxy remove",  # `remove` is run when another object dies
    "weakrefset": "_remove",
}
# A method of these modules' classes acts on its own object at most, and those below only read.
_CONTAINER_MODULES = ("array", "builtins", "collections", "types", "weakref", "weakrefset")
_READING_METHODS = """
    __add__ __and__ __bool__ __call__ __class_getitem__ __contains__ __eq__ __ge__ __get__
    __getattribute__ __getitem__ __gt__ __hash__ __init__ __iter__ __le__ __len__ __lt__ __missing__
    __mul__ __ne__ __neg__ __new__ __or__ __pos__ __radd__ __repr__ __reversed__ __ror__ __str__
    __sub__ __subclasshook__ __xor__ copy count decode difference elements fromkeys get index
    intersection isdisjoint issubset issuperset items keys most_common new_child parents
    symmetric_difference tobytes tolist total union values
""".split()

# These libraries are written to be traced, so the check does not look into them.
_JAX_LIBRARIES = """
    chex diffrax distrax einops equinox flax haiku interpax jax jaxlib jaxopt jaxtyping lineax
    ml_dtypes numpyro opt_einsum optax optimistix quadax
""".split()
# These have thousands of functions that compute, so the tables name the few that do more.
_NUMERIC_LIBRARIES = ("beartype", "numpy", "pandas", "scipy", "typeguard", "typing_extensions")
_NUMERIC_EFFECTS = """
    at copyto dump eval fill_diagonal open place put put_along_axis putmask rvs sample save savetxt
    savez savez_compressed seed set_option set_printoptions seterr seterrcall tofile
""".split()
_NUMERIC_MUTATORS = """
    __delitem__ __iadd__ __imul__ __isub__ __itruediv__ __setitem__ byteswap clear fill insert
    partition pop put resize setfield setflags sort update
""".split()
# Their answer for a tracer is not their answer for a number.
TYPE_QUESTIONS = ("array_equal", "array_equiv", "is_scalar", "isscalar", "iterable")

# An import or a warning happens once, whether or not we trace.
_RUN_ONCE = ("importlib._bootstrap", "_frozen_importlib", "warnings", "_py_warnings")

# `sysconfig` may name another path to this folder, as under Homebrew.
_STANDARD_LIBRARY = Path(enum.__file__).parent.resolve()
_JAXDE = Path(__file__).parents[2].resolve()


class Owner(enum.Enum):
    """Says whose code a function is."""

    USER = enum.auto()
    INSTALLED = enum.auto()  # a package that we do not know, which may be the user's own
    GENERATED = enum.auto()  # run by `exec` in no module, by the user or by a library
    STANDARD = enum.auto()
    NUMERIC = enum.auto()
    JAX = enum.auto()  # JAX, a library on top of it, or jaxde
    IGNORED = enum.auto()  # all that runs beneath it is the same whether or not we trace


# The owners whose bytecode is read. The others' functions are judged by their names.
UNKNOWN_OWNERS = (Owner.USER, Owner.INSTALLED, Owner.GENERATED)


def package_of(module: str | None) -> str:
    """Return a module's top package. A C module such as `_operator` counts as its Python twin."""
    return str(module).partition(".")[0].lstrip("_")


def is_pure(module: str | None, name: str) -> bool:
    """Return True if a library's function, class or method is known to have no side effect."""
    package = package_of(module)
    if package in _NUMERIC_LIBRARIES:
        return name not in _NUMERIC_EFFECTS
    if package in _JAX_LIBRARIES or package in _PURE_MODULES:
        return True
    if package in _CONTAINER_MODULES and name in _READING_METHODS:
        return True
    return name in _PURE_FUNCTIONS.get(package, "").split()


def changes_only_self(module: str | None, method: str) -> bool:
    """Return True if a library's method may change its own object, and nothing else."""
    package = package_of(module)
    if package in _NUMERIC_LIBRARIES:
        return method in _NUMERIC_MUTATORS
    return package in _CONTAINER_MODULES and method not in _READING_METHODS


@functools.lru_cache(maxsize=4096)
def _owner(module: str, file: str) -> Owner:
    """Find a module's owner. Its name is not enough, since a user's script may have any name."""
    folder = Path(file).parent.resolve() if Path(file).is_absolute() else Path()
    package = module.partition(".")[0]
    if folder.is_relative_to(_JAXDE):
        return Owner.JAX

    is_installed = "site-packages" in file or "dist-packages" in file
    is_standard = file.startswith("<frozen") or folder.is_relative_to(_STANDARD_LIBRARY)
    if is_standard and not is_installed and package in sys.stdlib_module_names:
        return Owner.IGNORED if module.startswith(_RUN_ONCE) else Owner.STANDARD

    is_library = is_installed or hasattr(sys.modules.get(package), "__path__")  # or its sources
    if is_library and package in _JAX_LIBRARIES:
        return Owner.IGNORED if module.startswith(JIT_AND_CALLBACK_MODULES) else Owner.JAX
    if is_library and package in _NUMERIC_LIBRARIES:
        return Owner.NUMERIC
    return Owner.INSTALLED if is_installed else Owner.USER


def owner_of(code: FrameType | FunctionType) -> Owner:
    """Return the owner of a frame's or a function's code, whatever its `__module__` says."""
    if isinstance(code, FrameType):
        namespace = code.f_globals
        file = code.f_code.co_filename
    else:
        namespace = code.__globals__
        file = code.__code__.co_filename
    module = namespace.get("__name__")
    if not isinstance(module, str) or module == "builtins":
        return Owner.GENERATED
    # Code that a library generates, such as a dataclass's, has no file of its own.
    return _owner(module, str(namespace.get("__file__") or file))


def is_known_library(module: str | None) -> bool:
    """Return True if a loaded module is a part of Python, of jaxde or of a library that we know."""
    file = getattr(sys.modules.get(str(module)), "__file__", None)
    if not isinstance(file, str):
        return module in sys.builtin_module_names
    return _owner(str(module), file) not in UNKNOWN_OWNERS


def package_of_frame(frame: FrameType) -> str:
    """Return the package whose code a frame runs. Generated code is known by its made-up file."""
    if owner_of(frame) is Owner.GENERATED:
        return frame.f_code.co_filename
    return package_of(frame.f_globals.get("__name__"))
