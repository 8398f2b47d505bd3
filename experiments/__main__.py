"""Reproduce a paper's tables and figures, or run a benchmark."""

import argparse
import importlib
import os
import re
import sys
from pathlib import Path

import pandas as pd

from experiments.lab import HERE, Lab

PAPERS = ("zaharie2003", "zaharie2007", "zaharie2009", "montgomery2010", "polakova2016")
QUALITY = ("quality", "default", "baselines", "workers", "components", "adapt_p_m", "tuning")
BENCHMARKS = (*QUALITY, "speed", "costs", "scale", "drop_in")
_ROMAN = {"i": "1", "ii": "2", "iii": "3"}


def _item_names(words: list[str]) -> list[str]:
    """Normalise the names of items, so that table2, Table 2, fig3 and table-II all work."""
    text = re.sub(
        r"\b(table|fig)(?:ure)?[-_ .]*(\d+|i{1,3})\b",
        lambda found: found[1].replace("fig", "figure") + _ROMAN.get(found[2], found[2]),
        " ".join(words).lower(),
    )
    return text.split()


def main() -> None:
    """Make the named items, or all of an experiment's."""
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("name", type=str.lower, choices=(*PAPERS, *BENCHMARKS, "score"))
    parser.add_argument("items", nargs="*", help="such as table2 or figure1; default: all")
    parser.add_argument("--quick", action="store_true", help="a small version, kept under --work")
    parser.add_argument(
        "--large-seeds", type=int, help="seeds for the largest problems; default: the paper's"
    )
    parser.add_argument(
        "--functions", type=int, nargs="+", default=(), help="only these, in montgomery2010"
    )
    parser.add_argument(
        "--jobs",
        type=lambda name: name.upper() if len(name) == 1 else name.lower(),
        nargs="+",
        default=(),
        help="only these, in `speed waits`; the table keeps its other rows",
    )
    parser.add_argument(
        "--work", type=Path, default=HERE / "work", help="the folder for checkpoints"
    )
    parser.add_argument(
        "--out", type=Path, help="the folder for results; default: experiments/results"
    )
    options = parser.parse_args()
    if options.large_seeds is not None and options.large_seeds < 2:
        parser.error("--large-seeds must be at least 2, so that a deviation can be shown")
    if options.jobs and (options.name, _item_names(options.items)) != ("speed", ["waits"]):
        parser.error("--jobs applies only to `speed waits`")
    work = options.work / "quick" if options.quick else options.work
    results = options.out or (work / "results" if options.quick else HERE / "results")
    lab = Lab(
        name=options.name,
        quick=options.quick,
        large_seeds=options.large_seeds,
        work=work,
        results=results,
        functions=tuple(options.functions),
        jobs=tuple(options.jobs),
    )

    package = "papers." if lab.name in PAPERS else "benchmarks." if lab.name in BENCHMARKS else ""
    items = importlib.import_module(f"experiments.{package}{lab.name}").ITEMS
    chosen = _item_names(options.items) or list(items)
    if unknown := [item for item in chosen if item not in items]:
        parser.error(f"{lab.name} has no {unknown[0]}; choose from {', '.join(items)}")
    if lab.name not in (*PAPERS, *QUALITY):  # these time compilation, unless they say otherwise
        os.environ["JAXDE_CACHE"] = "off"
    for item in chosen:
        try:
            result = items[item](lab)
        except (ValueError, OSError) as error:
            sys.exit(f"Error: {error}")
        if isinstance(result, pd.DataFrame):
            print(result.to_string(index=False, na_rep="", float_format="{:.6g}".format))
        print(f"{lab.name} {item}: wrote {lab.write(item, result)}\n", flush=True)


if __name__ == "__main__":
    main()
