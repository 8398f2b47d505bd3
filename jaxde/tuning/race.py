"""Find the best setting by elitist iterated racing (López-Ibáñez et al. 2016)."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxde.tuning.blocks import Block
from jaxde.tuning.runner import Runner
from jaxde.tuning.sampling import START, Sampler
from jaxde.tuning.space import Focus
from jaxde.tuning.surrogate import BlockLosses

LEAST_BLOCKS = 12  # the least runs of a race, as blocks of one setting

_LEVEL = 0.05
_LEAST_PAIRS = 5  # in a block, and so before the first test
_PAIRS_PER_ROOT = 1 / 14  # a block's pairs, for each unit of the runs' square root
_BLOCKS_FOR_EACH = 10  # that the runs must buy for each setting, before blocks grow beyond that
_AMPLE_PAIRS = 50
_BLOCK_SHARE = 0.5  # of the runs that a race has to spare, the most that one block takes
_FIRST_WEIGHT = 2  # of the first race's runs, whose sample also gives the importance
_FINAL_SHARE = 0.1  # of all runs, to separate the last elites
_FINISHERS = 2  # the newcomers for which a race keeps the runs to meet all the elites' pairs
_WIDEST = Focus(spread=0.5, inheritance=0.0)
_MOST_INHERITED = 0.2  # the chance that k choices are all copied, for a space of k fields
_EXTRA_RACES = 2  # beyond the number of elites, which is irace's count


def pairs_per_block(runs: int, settings: float = math.inf) -> int:
    """Return the size of a block, for a space of so many settings.

    A larger budget buys both more settings and more pairs. What a small space cannot spend on
    settings goes to surer tests.
    """
    for_a_small_space = min(runs / (_BLOCKS_FOR_EACH * (settings + 1)), _AMPLE_PAIRS)
    return round(max(_LEAST_PAIRS, _PAIRS_PER_ROOT * math.sqrt(runs), for_a_small_space))


def worse_than_the_best(losses: np.ndarray) -> np.ndarray:
    """Flag the columns that are worse than the best, at 5%, in a table with a row for each pair.

    If a two-way analysis of variance finds a difference, a column is worse when its mean exceeds
    the least by Fisher's least significant difference. On ranks, that is Friedman's test in its F
    form, with Conover's (1999) rule.
    """
    pairs, settings = losses.shape
    centred = losses - losses.mean(axis=1, keepdims=True)
    means = centred.mean(axis=0)
    freedom = (pairs - 1) * (settings - 1)
    variance = np.sum((centred - means) ** 2) / freedom
    between = pairs * np.sum(means**2) / (settings - 1)
    if between <= special.fdtri(settings - 1, freedom, 1 - _LEVEL) * variance:
        return np.zeros(settings, bool)
    least_difference = special.stdtrit(freedom, 1 - _LEVEL / 2) * math.sqrt(2 * variance / pairs)
    return means - means.min() > least_difference


class Step(NamedTuple):
    """Holds the state of a race after one block."""

    race: int
    runs: int  # spent so far, in all races
    pairs: int  # that this race has compared
    settings: int
    survivors: int
    leader: int
    score: float  # the leader's, on those pairs


class Racing:
    """Holds the races of one tuning. Every elite has met every block that has been dealt.

    Attributes:
        steps: What has happened, block by block.
    """

    def __init__(
        self, sampler: Sampler, runner: Runner, blocks: Iterator[Block], rng: np.random.Generator
    ) -> None:
        self.steps: list[Step] = []
        self._sampler = sampler
        self._runner = runner
        self._source = blocks
        self._rng = rng
        self._blocks: list[Block] = []
        self._upcoming = next(blocks)
        self._outcomes: list[dict[int, np.ndarray]] = []  # of each block, by setting
        self._fields = max(len(sampler.space.varied), 1)
        self._most_elites = math.floor(2 + math.log2(self._fields))
        self._races = 0

    def _deal(self) -> int:
        """Take a new block, and return its number."""
        self._blocks.append(self._upcoming)
        self._outcomes.append({})
        self._upcoming = next(self._source)
        return len(self._blocks) - 1

    def _meet(self, block: int, settings: list[int]) -> None:
        """Run those of the settings that have not yet met this block."""
        known = self._outcomes[block]
        new = {one: self._sampler.settings[one] for one in sorted(settings) if one not in known}
        if new:
            outcomes = self._runner.run(f"race {self._races}", self._blocks[block], new)
            known.update(zip(new, outcomes.T, strict=True))

    def _table(self, blocks: list[int], settings: list[int]) -> np.ndarray:
        """Return the outcomes, with a row for each pair and a column for each setting."""
        parts = [[self._outcomes[block][one] for one in settings] for block in blocks]
        return np.concatenate([np.array(part).T for part in parts])

    def _survivors(self, met: list[int], alive: list[int], safe: list[int]) -> list[int]:
        """Drop the settings that the test finds worse, and sort the others with the best first."""
        if len(alive) == 1:
            return alive
        losses = self._runner.criterion.losses(self._table(met, alive))
        is_worse = worse_than_the_best(losses)
        order = np.lexsort((alive, losses.mean(axis=0)))  # in a tie, the oldest leads
        return [alive[place] for place in order if alive[place] in safe or not is_worse[place]]

    def _record(self, met: list[int], entered: int, alive: list[int]) -> None:
        outcomes = self._table(met, alive[:1])
        score = self._runner.criterion.score(outcomes)
        spent = self._runner.spent
        step = Step(self._races, spent, len(outcomes), entered, len(alive), alive[0], score)
        self.steps.append(step)

    def _paid_for(self, runs: int, block: Block) -> int:
        """Count the settings that may meet a block, if a race has so many runs to spare."""
        return int(_BLOCK_SHARE * runs / block.pairs)

    def _reserve(self, blocks: Iterable[int]) -> int:
        """Count the runs that take the best newcomers through these blocks."""
        return _FINISHERS * sum(self._blocks[block].pairs for block in blocks)

    def _race(self, elites: list[int], newcomers: list[int], runs: int, wanted: int) -> list[int]:
        """Race until so many settings are left or the runs are spent, and return the best first.

        The race begins on a new block, since the elites were chosen for their luck on the old
        ones. They are safe until the newcomers have met those too. Where the tests leave more
        settings than the runs can pay for, the last are dropped.
        """
        self._races += 1
        end = self._runner.spent + runs
        old = self._rng.permutation(len(self._blocks)).tolist()
        met = [] if newcomers else old
        waiting = [self._deal(), *(old if newcomers else [])]
        alive = [*elites, *newcomers]
        while waiting:
            met.append(waiting.pop(0))
            entered = len(alive)
            self._meet(met[-1], alive)
            alive = self._survivors(met, alive, safe=elites if waiting else [])

            left = end - self._runner.spent
            if waiting:
                more = self._paid_for(left - self._reserve(waiting), self._blocks[waiting[0]])
                last = [one for one in alive if one not in elites][_FINISHERS + more :]
                alive = [one for one in alive if one not in last]
            else:
                alive = alive[: wanted + self._paid_for(left, self._upcoming)]
                if len(alive) * self._upcoming.pairs > left:
                    alive = alive[:wanted]
                if len(alive) > wanted:
                    waiting.append(self._deal())
            self._record(met, entered, alive)
        return alive

    def _newcomers(self, elites: int, runs: int) -> int:
        """Count the newcomers that a race of so many runs can take."""
        spare = runs - elites * self._upcoming.pairs - self._reserve(range(len(self._blocks)))
        return self._paid_for(spare, self._upcoming)

    def _losses(self) -> list[BlockLosses]:
        """Return all that has been learned, block by block."""
        found = []
        for number, block in enumerate(self._blocks):
            settings = list(self._outcomes[number])
            losses = self._runner.criterion.losses(self._table([number], settings))
            found.append(BlockLosses(settings, losses.mean(axis=0), block.pairs))
        return found

    def _narrowed(self, focus: Focus, newcomers: int, progress: float) -> Focus:
        """Bring the next race's draws closer to their parents."""
        spread = focus.spread * newcomers ** (-1 / self._fields)
        inheritance = focus.inheritance + (1 - focus.inheritance) * progress
        return Focus(spread, min(inheritance, _MOST_INHERITED ** (1 / self._fields)))

    def _iterate(self, runs: int) -> list[int]:
        """Hold races with new settings until the runs or the settings are used up."""
        most_races = runs // (2 * LEAST_BLOCKS * self._upcoming.pairs)
        planned = max(min(self._most_elites + _EXTRA_RACES, most_races), 1)
        share = _FIRST_WEIGHT * runs // (_FIRST_WEIGHT + planned - 1)
        elites = [START]
        focus = _WIDEST
        newcomers = self._sampler.draw(self._newcomers(len(elites), share))
        while newcomers:
            elites = self._race(elites, newcomers, share, wanted=self._most_elites)
            left = runs - self._runner.spent
            share = left // max(planned - self._races, 1)
            if self._newcomers(len(elites), share) < _FINISHERS:
                share = left
            count = self._newcomers(len(elites), share)
            if count < _FINISHERS:
                break
            focus = self._narrowed(focus, count, self._races / planned)
            newcomers = self._sampler.draw(count, elites, focus, self._losses())
        return elites

    def winner(self, runs: int) -> int:
        """Race with at most so many runs, and return the number of the best setting."""
        elites = self._iterate(runs - round(_FINAL_SHARE * runs))
        # Where a small space has run out, more runs than these would only separate equals.
        left = min(runs - self._runner.spent, runs // 3)
        if len(elites) > 1 and len(elites) * self._upcoming.pairs <= left:
            elites = self._race(elites, [], left, wanted=1)
        return elites[0]
