"""Predict a setting's loss from all runs so far, so that a race is spent on promising ones.

A race judges each setting by its own runs. A Gaussian process also pools those of its neighbours,
and so sees effects that are too small for any one test.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxde._types import Given
from jaxde.tuning.space import Space

_MOST_SETTINGS = 1500  # the best known, since a fit takes the cube of their number
_SWEEPS = 30  # of alternating least squares
_LENGTH = 0.35  # of a field's own effect, as a share of its range
_JOINT_DECAY = 2.0  # of the effect of all fields together, between settings with nothing in common
_NUGGET = 0.01  # of the effects' variance, for what no kernel explains


class BlockLosses(NamedTuple):
    """Holds the mean losses of the settings that have met one block."""

    settings: list[int]
    losses: np.ndarray
    pairs: int


class _Effects(NamedTuple):
    """Holds each setting's loss, less the difficulty of its blocks, and that loss's variance."""

    losses: np.ndarray
    variances: np.ndarray


def _effects(blocks: Sequence[BlockLosses]) -> _Effects:
    """Fit loss = setting + block, by least squares."""
    settings = np.concatenate([block.settings for block in blocks])
    of_block = np.repeat(np.arange(len(blocks)), [len(block.settings) for block in blocks])
    losses = np.concatenate([block.losses for block in blocks])
    pairs = np.array([block.pairs for block in blocks])[of_block]

    def means(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(groups, pairs * values) / np.bincount(groups, pairs)

    own = np.zeros(settings.max() + 1)
    for _ in range(_SWEEPS):
        difficulty = means(of_block, losses - own[settings])[of_block]
        own = means(settings, losses - difficulty)
    freedom = max(len(losses) - len(own) - len(blocks) + 1, 1)
    variance = np.sum(pairs * (losses - difficulty - own[settings]) ** 2) / freedom
    return _Effects(own, variance / np.bincount(settings, pairs))


class Surrogate:
    """Holds a Gaussian process over a space: an effect of each field, and one of all together."""

    def __init__(
        self, space: Space, settings: Sequence[Mapping[str, Given]], blocks: Sequence[BlockLosses]
    ) -> None:
        """Fit the losses of `settings`, every one of which has met a block."""
        self._space = space
        effects = _effects(blocks)
        kept = np.argsort(effects.variances, kind="stable")[:_MOST_SETTINGS]
        self._known = self._positions(settings[one] for one in kept)
        losses = effects.losses[kept] - effects.losses[kept].mean()
        noise = effects.variances[kept] / (losses.var() or 1) + _NUGGET
        self._weights = np.linalg.solve(self._kernel(self._known) + np.diag(noise), losses)

    def _positions(self, settings: Iterable[Mapping[str, Given]]) -> np.ndarray:
        fields = [(name, self._space.fields[name]) for name in self._space.varied]
        return np.array([[field.position(one[name]) for name, field in fields] for one in settings])

    def _kernel(self, positions: np.ndarray) -> np.ndarray:
        likeness = np.zeros((len(positions), len(self._known)))
        for new, known in zip(positions.T, self._known.T, strict=True):
            likeness += np.exp(-0.5 * ((new[:, None] - known) / _LENGTH) ** 2)
        likeness /= len(self._space.varied)
        return likeness + np.exp(_JOINT_DECAY * (likeness - 1))

    def predict(self, settings: Iterable[Mapping[str, Given]]) -> np.ndarray:
        """Return the expected losses, less a constant."""
        return self._kernel(self._positions(settings)) @ self._weights
