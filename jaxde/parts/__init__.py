"""Provide the parts of which algorithms are made.

Every published algorithm in jaxde is written on these parts and `operators` alone. The default,
`Auto`, also uses some of jaxde's internals.

- To declare settings: `number`, `count`, `flag`, `choice`, or `setting` with your own check.
- To draw the first population: `start=`, a function such as `operators.sobol`.
- To cross and repair a mutant: `breed`, and any of the operators.
- To keep a state: `init` and `tell`, with a `State`.
- To remember successes: `History`, `success_weights`, `lehmer_mean` and `compete`.
- To adapt F and CR by a published rule: `draw_as_jde`, `draw_as_cobide`, `learn_as_jade` and
  `learn_as_shade`; or `Modular`, for all of `DE`'s components as settings.
- To keep an archive, or pick among the best: `Archive` and `among_best`.
- To shrink the population: `linear_size`, `resize` and `stages`.
- To evaluate fewer or more points than there are members: your own `asks`.
- To search locally, within the bounds: `Descent` and `Fold`.

Examples:
    >>> import jax.numpy as jnp, jaxde
    >>> from jaxde import operators, parts
    >>> @parts.algorithm
    ... class Greedy(jaxde.Algorithm):
    ...     F: float = parts.number(0.7, 0, 2)
    ...
    ...     def trial(self, key, i, state, context):
    ...         target = state.population.x[i]
    ...         mutant = operators.best_1(key, state.population, i, self.F)
    ...         return parts.breed(key, target, mutant, "bin", "clip", context, F=self.F, CR=0.9)
    >>> jaxde.minimize(jaxde.problems.sphere(3), algorithm=Greedy(20), target=1e-8).success
    True
"""

from typing import TYPE_CHECKING

from jaxde._loops import stored
from jaxde.operators.archive import Archive
from jaxde.operators.population import Population, among_best
from jaxde.parts.adaptation import draw_as_cobide, draw_as_jde, learn_as_jade, learn_as_shade
from jaxde.parts.base import Algorithm
from jaxde.parts.control import (
    History,
    compete,
    improvement,
    lehmer_mean,
    ratio,
    shares,
    success_weights,
    tally,
)
from jaxde.parts.descent import Descent, Fold
from jaxde.parts.modular import Modular
from jaxde.parts.pbest import PBest
from jaxde.parts.populations import best_first, collapsed, linear_size, resize, stages
from jaxde.parts.settings import algorithm, choice, count, flag, number, setting
from jaxde.parts.state import (
    Context,
    State,
    Trials,
    breed,
    choose,
    for_each_member,
    inherit,
    rarely,
)

if TYPE_CHECKING:  # it runs an algorithm, so it lives above, and `jaxde/__init__.py` puts it here
    from jaxde.contract import check

__all__ = [
    "Algorithm",
    "Archive",
    "Context",
    "Descent",
    "Fold",
    "History",
    "Modular",
    "PBest",
    "Population",
    "State",
    "Trials",
    "algorithm",
    "among_best",
    "best_first",
    "breed",
    "check",
    "choice",
    "choose",
    "collapsed",
    "compete",
    "count",
    "draw_as_cobide",
    "draw_as_jde",
    "flag",
    "for_each_member",
    "improvement",
    "inherit",
    "learn_as_jade",
    "learn_as_shade",
    "lehmer_mean",
    "linear_size",
    "number",
    "rarely",
    "ratio",
    "resize",
    "setting",
    "shares",
    "stages",
    "stored",
    "success_weights",
    "tally",
]
