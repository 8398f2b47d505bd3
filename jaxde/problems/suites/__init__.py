"""Look up the benchmark suites by name."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxde import _limits
from jaxde._checks import match_name
from jaxde.problems.problem import Problem
from jaxde.problems.suites import cec_2005_2008, cec_2015, cec_2017_2022, coco
from jaxde.problems.suites.data import Folder


class Suite(NamedTuple):
    """Holds a suite's constructor, its functions' numbers and its usual dimension."""

    make: Callable[..., Problem]
    functions: tuple[int, ...]
    dim: int


SUITES = {
    "cec2005": Suite(cec_2005_2008.cec2005, cec_2005_2008.FUNCTIONS_2005, 30),
    "cec2008": Suite(cec_2005_2008.cec2008, cec_2005_2008.FUNCTIONS_2008, 100),
    "cec2015": Suite(cec_2015.cec2015, cec_2015.FUNCTIONS, 30),
    "cec2017": Suite(cec_2017_2022.cec2017, cec_2017_2022.FUNCTIONS_2017, 30),
    "cec2022": Suite(cec_2017_2022.cec2022, cec_2017_2022.FUNCTIONS_2022, 10),
    "bbob": Suite(coco.bbob, coco.FUNCTIONS, 10),
}


def member(
    name: str,
    function: int,
    dim: int,
    data_dir: Folder,
    instance: int | None,
    release: str | None = None,
) -> Problem:
    """Return one problem of a suite. The default instance is the official one, or BBOB's first."""
    options: dict[str, Any] = {} if instance is None else {"instance": instance}
    if data_dir is not None:
        if name == "bbob":
            raise ValueError("BBOB has no data files: leave data_dir out.")
        options["data_dir"] = data_dir
    if release is not None:
        if name != "cec2015":
            raise ValueError(f"only cec2015 has releases, not {name}: leave release out.")
        options["release"] = release
    return SUITES[name].make(function, dim, **options)


def _listed(what: str, given: Any) -> list[Any]:
    is_several = np.iterable(given) and not isinstance(given, str)
    listed = _limits.PROBLEMS.listed(what, given) if is_several else [given]
    if not listed or len(set(listed)) < len(listed):
        raise ValueError(f"{what} must be a number, or a list of different ones; not {given!r}.")
    return listed


def suite(
    name: str,
    dim: int | Iterable[int] | None = None,
    data_dir: Folder = None,
    instance: int | Iterable[int] | None = None,
    *,
    functions: Iterable[int] | None = None,
    release: str | None = None,
) -> dict[str, Problem]:
    """Build a whole benchmark suite, for `sweep`.

    Args:
        name: "cec2005", "cec2008", "cec2015", "cec2017", "cec2022" or "bbob".
        dim: One dimension or several. Default: the suite's usual one.
        data_dir: The folder of the CEC organisers' files; see `cec2015`.
        instance: One instance or several. Default: the official data, or BBOB's first instance.
        functions: The numbers of the functions to keep. Default: all.
        release: The release of CEC 2015's program; see `cec2015`.

    Returns:
        The problems by name. A name gives the instance or dimension if there are several.

    Examples:
        >>> list(suite("bbob", dim=[2, 5], functions=[8]))
        ['bbob-f8 n=2', 'bbob-f8 n=5']
    """
    if str(name).lower().startswith("cec2015-2014"):
        raise ValueError(f"for {name!r}, use suite('cec2015', release={name[8:]!r}).")
    name = match_name("suite", str(name).replace("-", "").replace(" ", ""), SUITES)
    dims = _listed("dim", SUITES[name].dim if dim is None else dim)
    instances = _listed("instance", instance)
    numbers = SUITES[name].functions if functions is None else _listed("functions", functions)
    _limits.PROBLEMS.check("the suite", len(dims) * len(instances) * len(numbers))
    prefix = name
    if name == "cec2015" and release is not None:
        prefix = cec_2015.suite_name(release)
    return {
        f"{prefix}-f{number}"
        + f" i={i}" * (len(instances) > 1)
        + f" n={n}" * (len(dims) > 1): member(name, number, n, data_dir, i, release)
        for n in dims
        for number in numbers
        for i in instances
    }
