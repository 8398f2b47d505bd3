"""Whose code a frame runs, and what is known of the libraries that objectives call."""

import enum
import sys
import sysconfig
from types import FrameType

# They are written to be traced, so the watch does not look into them.
_FOR_JAX = """
    chex diffrax distrax einops equinox flax haiku interpax jax jaxde jaxlib jaxopt jaxtyping lineax
    ml_dtypes numpyro opt_einsum optax optimistix quadax
""".split()
# They compute and keep nothing, but for the functions in EFFECTFUL.
_FOR_NUMBERS = """
    abc beartype bisect cmath collections contextlib contextvars copy copyreg dataclasses enum
    fractions functools itertools math numbers numpy operator pandas scipy statistics struct types
    typeguard typing typing_extensions weakref weakrefset
""".split()
# What runs beneath these is the same whether or not we trace: a jitted function is traced anyway,
# a callback only ever gets numbers, and an import or a warning happens once.
_APART = (
    "jax._src.pjit",
    "jax._src.callback",
    "jax._src.debugging",
    "importlib._bootstrap",
    "_frozen_importlib",
    "warnings",
    "_py_warnings",
)

# Functions of Python's and of those libraries that act on more than their result.
EFFECTFUL = frozenset(
    """
    at breakpoint copyto delattr delitem dump eval exec fill_diagonal globals iadd id input insort
    locals open place print put put_along_axis putmask rvs sample save savetxt savez
    savez_compressed seed set setattr seterr setitem tofile vars
    """.split()
)
# Their answer for a tracer is not their answer for a number.
TYPE_QUESTIONS = frozenset(("array_equal", "array_equiv", "is_scalar", "isscalar", "iterable"))
# NumPy's compiled code calls this, which makes it look like the caller's doing.
HARMLESS_ELSEWHERE = frozenset(("RLock",))
# The methods by which Python's and NumPy's containers change.
MUTATORS = frozenset(
    """
    __delitem__ __iadd__ __setitem__ add append appendleft byteswap clear difference_update discard
    extend extendleft fill insert intersection_update move_to_end partition pop popitem popleft put
    remove resize reverse rotate setdefault sort symmetric_difference_update update
    """.split()
)

_STANDARD_LIBRARY = (sysconfig.get_path("stdlib"), "<frozen")


class Owner(enum.Enum):
    """Whose code it is."""

    USER = enum.auto()
    INSTALLED = enum.auto()  # a package that we do not know, which may be the user's own
    GENERATED = enum.auto()  # run by `exec` in no module, by the user or by a library
    STANDARD = enum.auto()  # the rest of Python's library: files, processes, logs, clocks
    NUMBERS = enum.auto()
    JAX = enum.auto()
    APART = enum.auto()


def package_of(module: str | None) -> str:
    """A module's top package. A C module such as `_operator` counts as its Python twin."""
    return str(module).partition(".")[0].lstrip("_")


def package_of_frame(frame: FrameType) -> str:
    """The package whose code a frame runs. Generated code is known by its made-up file."""
    if owner_of(frame) is Owner.GENERATED:
        return frame.f_code.co_filename
    return package_of(frame.f_globals.get("__name__"))


def is_harmless(module: str | None) -> bool:
    """Whether the module belongs to a library that only computes."""
    return package_of(module) in _FOR_JAX or package_of(module) in _FOR_NUMBERS


def owner_of(frame: FrameType) -> Owner:
    """Whose code the frame runs."""
    module = frame.f_globals.get("__name__")
    if not isinstance(module, str) or module == "builtins":
        return Owner.GENERATED
    # Code that a library generates, such as a dataclass's, has no file of its own.
    file = frame.f_globals.get("__file__") or frame.f_code.co_filename
    package = package_of(module)
    if package in _FOR_JAX:
        return Owner.APART if module.startswith(_APART) else Owner.JAX
    installed = "site-packages" in file or "dist-packages" in file
    standard = module.partition(".")[0] in sys.stdlib_module_names
    standard = standard and file.startswith(_STANDARD_LIBRARY)
    if standard and module.startswith(_APART):
        return Owner.APART
    # A script of the user's may bear a library's name. NumPy may also be run from its sources.
    built_here = package in ("numpy", "scipy") and "." in module
    if package in _FOR_NUMBERS and (installed or standard or built_here):
        return Owner.NUMBERS
    if installed:
        return Owner.INSTALLED
    return Owner.STANDARD if standard else Owner.USER
