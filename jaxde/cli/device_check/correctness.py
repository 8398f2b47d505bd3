"""Check a device's answers against the CPU's, a paper's and NumPy's."""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jaxde
from jaxde import problems
from jaxde._types import Numbers
from jaxde.algorithms import ALGORITHMS
from jaxde.cli.device_check.common import Row, Subject, compilations
from jaxde.compilation import disk_cache

_SEEDS = 32
_GENERATIONS = 20
_TOLERANCE = {"float64": 1e-6, "float32": 1e-3}
# Now and then rounding decides a selection, and two runs part. A change in the problem's last digit
# does that to 0.4% of the default's runs in float64 and to 9% in float32, and to fewer of SHADE's.
_MOST_PARTED = {"float64": 1 / 16, "float32": 1 / 3}

# Zaharie 2007, Table 3: the mean evaluations that take Rastrigin's function to an error of 1e-6.
_PUBLISHED = {
    ("bin", 0.0): 45_400,
    ("bin", 0.1): 74_600,
    ("bin", 0.2): 182_800,
    ("exp", 0.0): 45_500,
    ("exp", 0.1): 46_000,
    ("exp", 0.2): 46_800,
}
_PAPER_TOLERANCE = 0.05  # about four standard errors of the difference, in the widest cell
_PRODUCT_TOLERANCE = 2e-5  # TF32 misses it by more than ten times


def _agree(ours: Numbers, theirs: Numbers, dtype: str) -> np.ndarray:
    return np.asarray(np.isclose(ours, theirs, _TOLERANCE[dtype], _TOLERANCE[dtype]))


def algorithm(name: str, subject: Subject) -> Iterator[Row]:
    """Compare an algorithm's runs on the device with those of the same seeds on the CPU."""
    grid = {"crossover": ["bin", "exp"]} if name == "DE" else None
    problem = problems.rastrigin(10, shift=True, rotate=True)
    arguments = (problem, ALGORITHMS[name](pop_size=40), grid, _SEEDS, 2000)
    ours = subject.sweep(*arguments, max_generations=_GENERATIONS)
    theirs = subject.sweep_on_cpu(*arguments, max_generations=_GENERATIONS)

    is_same = (ours.runs["nfev"] == theirs.runs["nfev"]).to_numpy()
    is_same = is_same & _agree(ours.runs["fun"], theirs.runs["fun"], subject.dtype)
    is_same = is_same & _agree(ours.x, theirs.x, subject.dtype).all(axis=1)
    details = f"{is_same.sum()} of {len(is_same)} runs equal the CPU's"
    with jax.default_device(subject.cpu):
        is_true = _agree(ours.runs["fun"], problem(ours.x), subject.dtype)
    if not is_true.all():
        details += f", and {np.sum(~is_true)} report a value that their point does not have"
    few_have_parted = (~is_same).mean() <= _MOST_PARTED[subject.dtype]
    yield Row(name, details, bool(few_have_parted and is_true.all()))


def paper(subject: Subject) -> Iterator[Row]:
    """Reproduce some cells of a published table."""
    rates = [0.0, 0.1] if subject.quick else [0.0, 0.1, 0.2]
    study = subject.sweep(
        problems.rastrigin(30),
        jaxde.DE(50, F=0.5),
        {"crossover": ["bin", "exp"], "CR": rates},
        seeds=10 if subject.quick else 30,
        max_evals=250_000,
        target=1e-6,
    )
    means = study.runs.groupby(["crossover", "CR"], observed=True)["nfev"].mean()
    worst = max(abs(mean / _PUBLISHED[cell] - 1) for cell, mean in means.items())
    details = f"{len(means)} cells of Table 3 of Zaharie 2007 are within {worst:.1%}"
    yield Row("paper", details, bool(worst <= _PAPER_TOLERANCE))


def products(subject: Subject) -> Iterator[Row]:
    """See that a user's float32 `x @ M` is compiled, and keeps its digits."""
    matrix = np.random.default_rng(0).normal(size=(32, 32)).astype(np.float32)

    def ripples(x: Numbers) -> Numbers:
        return jnp.sum(2 + jnp.cos(jnp.matmul(x, matrix)))

    problem = jaxde.Problem(ripples, [(-1, 1)] * 32)
    with warnings.catch_warnings(action="error", category=jaxde.FallbackWarning):
        study = subject._replace(dtype="float32").sweep(problem, jaxde.DE(32), None, _SEEDS, 320)
    exact = np.sum(2 + np.cos(study.x.astype(float) @ matrix), axis=1)
    worst = np.max(abs(study.runs["fun"].to_numpy() / exact - 1))
    details = f"a float32 x @ M is compiled, and within {worst:.0e} of NumPy's value"
    yield Row("products", details, bool(worst <= _PRODUCT_TOLERANCE))


def checkpoint(subject: Subject) -> Iterator[Row]:
    """Stop a run half-way, resume it, and compare it with one that was not stopped."""
    seen: list[int] = []

    def search(last: int, folder: str | None) -> jaxde.Result:
        def stops(so_far: jaxde.Result) -> bool:
            seen.append(int(so_far.nit))
            return seen[-1] >= last

        return jaxde.minimize(
            problems.rastrigin(10),
            algorithm=jaxde.DE(40),
            callback=stops,
            checkpoint=folder,
            dtype=subject.dtype,
            devices=subject.devices[0],
            progress=False,
        )

    whole = search(_GENERATIONS, None)
    with tempfile.TemporaryDirectory() as folder:
        search(_GENERATIONS // 2, folder)
        seen.clear()
        resumed = search(_GENERATIONS, folder)
    is_same = resumed.nfev == whole.nfev and _agree(resumed.x, whole.x, subject.dtype).all()
    details = (
        f"resumed at generation {seen[0]}, a run ends at {resumed.fun:.6g} for {whole.fun:.6g}"
    )
    yield Row("checkpoint", details, bool(is_same and seen[0] > _GENERATIONS // 2))


def _print_a_sweep(dtype: str | None) -> None:
    """Print how many programs a small sweep compiles in this process, and its values."""
    subject = Subject.choose(dtype, quick=True)
    with compilations() as compiled:
        study = subject.sweep(problems.sphere(10), jaxde.DE(40), None, _SEEDS, 800)
    print(json.dumps([len(compiled), study.runs["fun"].tolist()]))


def _sweep_in_a_new_process(dtype: str | None, folder: str) -> tuple[int, list[float]]:
    variables = os.environ | {"XDG_CACHE_HOME": folder, disk_cache.SWITCH: "on"}
    variables.pop("JAX_COMPILATION_CACHE_DIR", None)  # beside JAX's cache, ours is not written
    program = f"import {__name__} as checks; checks._print_a_sweep({dtype!r})"
    ended = subprocess.run(
        [sys.executable, "-c", program], env=variables, capture_output=True, text=True
    )
    if ended.returncode:
        last_words = ended.stderr.strip().rpartition("\n")[2]
        raise RuntimeError(f"a new process ended with code {ended.returncode}: {last_words}")
    compiled, values = json.loads(ended.stdout.splitlines()[-1])
    return compiled, values


def cache(dtype: str | None) -> Iterator[Row]:
    """See that a second process loads the first one's programs, and gets the same values."""
    with tempfile.TemporaryDirectory() as folder:
        first, values = _sweep_in_a_new_process(dtype, folder)
        second, again = _sweep_in_a_new_process(dtype, folder)
    details = f"a first process compiles {first} programs, and a second {second}"
    if again != values:
        details += ", but their values differ"
    yield Row("cache", details, first > 0 and second == 0 and again == values)
