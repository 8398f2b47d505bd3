"""Declare the options that several commands have."""

import os
from pathlib import Path
from typing import Annotated

from typer import Option

from jaxde.files import storage

Text = str | None
DataDir = Annotated[Path | None, Option(help="The CEC organisers' files.")]
Dtype = Annotated[Text, Option(help="float64 or float32.")]
MaxMemory = Annotated[Text, Option(help="A size such as 2GB.")]
Devices = Annotated[int | None, Option(help="How many local devices to use.")]
Problem = Annotated[Text, Option(help="Names from `jaxde list`, or FILE.py:FUNCTION.")]
Dim = Annotated[Text, Option(help="The number of variables.")]
Shift = Annotated[bool, Option("--shift", help="Move the optimum.")]
Rotate = Annotated[bool, Option("--rotate", help="Rotate the function.")]
Instance = Annotated[Text, Option(help="Seeds the shift and the rotation. It may be a list.")]
Bounds = Annotated[Text, Option(help="low:high, or one such for each variable.")]
StartBounds = Annotated[Text, Option(help="Where the first population lies.")]
FOpt = Annotated[float | None, Option(help="Your function's least value.")]
Host = Annotated[bool, Option("--host", help="Call your function from Python.")]
Vectorized = Annotated[bool, Option("--vectorized", help="It takes a whole population.")]
Workers = Annotated[int | None, Option(help="Processes that call your function.")]
Timeout = Annotated[float | None, Option(help="The seconds that a call may take.")]
OnError = Annotated[Text, Option(help="raise, or nan to go on after a call fails.")]
Retries = Annotated[int | None, Option(help="How often a failed call is tried again.")]
Algorithm = Annotated[str, Option(help="Names from `jaxde list`, or FILE.py:CLASS.")]
PopSize = Annotated[Text, Option(help="The population's size, such as 50 or 5n.")]
F = Annotated[Text, Option("--F", help="The scale factor; low..high dithers.")]
CR = Annotated[Text, Option("--CR", help="The crossover rate.")]
PM = Annotated[Text, Option(help="The share of components to mutate, in place of CR.")]
Mutation = Annotated[Text, Option(help="Names from `jaxde list`.")]
Crossover = Annotated[Text, Option(help="Names from `jaxde list`.")]
Repair = Annotated[Text, Option(help="Names from `jaxde list`.")]
Other = Annotated[list[str] | None, Option("--set", help="Any setting: name=values.")]
MaxEvals = Annotated[float | None, Option(help="Each run's budget. Default 10,000 n.")]
MaxGenerations = Annotated[int | None, Option(help="A limit on generations.")]
Target = Annotated[float | None, Option(help="The error at which a run succeeds.")]
MinVariance = Annotated[float | None, Option(help="Stop a run below this variance.")]
Patience = Annotated[
    float | None, Option(help="Stop a run after so many evaluations without a better value.")
]
Aocc = Annotated[bool, Option("--aocc", help="Score each run's whole course.")]
AoccLimits = Annotated[Text, Option(help="The errors that aocc spans: 1e-8:1e2.")]
Checkpoint = Annotated[Path | None, Option(help="A folder to save to and carry on from.")]
Batching = Annotated[str, Option(help="wide: an accelerator's plan. tiles: a CPU's.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the files in --out.")]


def check_folder(out: Path, overwrite: bool, files: tuple[str, ...]) -> None:
    """Refuse, before any work is done, a folder that could not take the results."""
    nearest = next(folder for folder in (out, *out.absolute().parents) if folder.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise ValueError(f"--out must be a folder that can be written, but {nearest} is not.")
    for name in files:
        storage.refuse_existing(out / name, overwrite)
