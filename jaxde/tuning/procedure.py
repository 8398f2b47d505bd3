"""Carry out a tuning: share out the runs, race, validate, and sum up."""

import contextlib
import dataclasses
import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxde._types import Given
from jaxde._warnings import warn
from jaxde.parts import Algorithm
from jaxde.runtime.progress import progress_bar
from jaxde.study.importance import importance
from jaxde.study.report import warnings_as_notes
from jaxde.study.results import Study
from jaxde.tuning import race, validation
from jaxde.tuning.blocks import Seeds, blocks, largest_block
from jaxde.tuning.caveats import Sets, caveats
from jaxde.tuning.criterion import Criterion
from jaxde.tuning.result import Tuning
from jaxde.tuning.runner import Runner, Sweep
from jaxde.tuning.sampling import START, Sampler, examples
from jaxde.tuning.series import SweepSeries
from jaxde.tuning.source import source_of
from jaxde.tuning.space import read_space
from jaxde.tuning.validation import TRAINING


def _validation_runs(runs: int, sets: Sets) -> int:
    return sum(validation.size_for(runs, len(one), len(sets)).runs for one in sets.values())


def _check_enough(runs: int, sets: Sets) -> None:
    block = largest_block(len(sets[TRAINING]), race.pairs_per_block(0))
    least = race.LEAST_BLOCKS * block + _validation_runs(0, sets)
    if runs < least:
        raise ValueError(
            f"runs = {runs} is too few for one race and the validation: give at least {least}."
        )


def _importance(
    study: Study, first: Sweep, varied: list[str], on: str, problems: int
) -> tuple[pd.DataFrame, list[str]]:
    """Analyse the first sweep, where no setting has yet been dropped. Return the notes too."""
    runs = study.runs.iloc[: first.runs]
    sample = dataclasses.replace(study, runs=runs[runs["algorithm"] != START])
    try:
        with warnings_as_notes() as doubts:
            table = importance(sample, varied, on=on)
    except ValueError as reason:
        empty = pd.DataFrame({"field": pd.Series(dtype=str), "share": pd.Series(dtype=float)})
        return empty, [f"The importance is left out: {reason}"]
    notes = [f"In the importance, {doubt}" for doubt in doubts]
    if not table["share"].any():
        notes.append(
            f"The first sample of {len(first.settings) - 1} settings shows no field's effect "
            "beyond chance. More runs make it larger."
        )
    if len(first.block.problems) < problems:
        notes.append(
            f"The importance rests on {len(first.block.problems)} of the {problems} training "
            "problems, which all of the first sample met."
        )
    return table, notes


def _close(stack: contextlib.ExitStack) -> list[str]:
    """End the series, and return its warnings as notes too."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        stack.close()
    for one in caught:
        warn(str(one.message), one.category)
    return [str(one.message) for one in caught if issubclass(one.category, UserWarning)]


def run_tuning(
    sets: Sets,
    start: Algorithm,
    given_space: Mapping[str, Given],
    log_scale: Given,
    runs: int,
    criterion: Criterion,
    seed: int,
    progress: bool | None,
    options: Mapping[str, Given],
) -> Tuning:
    """Tune with checked arguments. `options` are those of each sweep."""
    space = read_space(start, given_space, log_scale)
    _check_enough(runs, sets)
    rng = np.random.default_rng(seed)
    seeds = Seeds(rng)
    training = sets[TRAINING]
    problems = {label: one for members in sets.values() for label, one in members.items()}

    series = SweepSeries(problems, examples(start, space, rng), runs, options)
    with contextlib.ExitStack() as stack:
        stack.enter_context(series)
        sampler = Sampler(start, space, series.check, rng)
        bar = progress_bar(progress, runs, 0, "runs")
        if bar is not None:
            stack.callback(bar.close)
        runner = Runner(series, criterion, bar)

        dealt = blocks(training, race.pairs_per_block(runs, space.size), seeds, rng)
        racing = race.Racing(sampler, runner, dealt, rng)
        winner = racing.winner(runs - _validation_runs(runs, sets))
        rivals = {one: sampler.settings[one] for one in (START, winner)}
        trials = []
        for name, members in sets.items():
            size = validation.size_for(runs, len(members), len(sets))
            trials.append(validation.run_trial(name, members, size, rivals, runner, seeds, rng))
        study = series.study()
        warned = _close(stack)

    purposes = [sweep.purpose for sweep in runner.sweeps]
    study = study.assign(race=np.repeat(purposes, [sweep.runs for sweep in runner.sweeps]))
    shares, doubts = _importance(study, runner.sweeps[0], space.varied, criterion.on, len(training))
    notes = caveats(study, sets, criterion.on, trials, warned)
    leaders = {START, *(step.leader for step in racing.steps)}
    return Tuning(
        best=rivals[winner],
        study=study,
        validation=validation.validation_table(trials, criterion, is_same=winner == START),
        importance=shares,
        races=pd.DataFrame(racing.steps),
        notes=(*notes, *sampler.notes(), *doubts),
        _source=source_of(rivals[winner], given_space),
        _sources={one: source_of(sampler.settings[one], given_space) for one in leaders},
        _space=space.described(),
        _score_name=criterion.score_name,
    )
