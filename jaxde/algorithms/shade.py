"""Define JADE and SHADE."""

from jax import Array

from jaxde import parts
from jaxde.operators import REPAIRS, draws
from jaxde.parts import Context, History, State, Trials


@parts.algorithm
class JADE(parts.PBest):
    """Runs current-to-pbest/1/bin with means of successful F and CR (Zhang and Sanderson 2009).

        mu_F = (1 - c) mu_F + c Lehmer(F),   mu_CR = (1 - c) mu_CR + c mean(CR)

    Args:
        pop_size: Default 100.
        p: The share of the population that x_pbest is drawn from.
        c: The learning rate.
        archive_rate: Archive entries per member; 0 for none.
    """

    p: float = parts.number(0.05, 0, 1)
    c: float = parts.number(0.1, 0, 1)
    archive_rate: float = parts.number(1.0, traced=False)
    repair: str = parts.choice("midpoint", REPAIRS)

    @property
    def ties(self) -> bool:
        return False

    def first_control(self) -> History:
        return History.filled(1, 0.5, 0.5)

    def pbest(self, key: Array, i: Array, state: State, context: Context) -> Array:
        return parts.among_best(key, state.population, self.p, least=1)

    def learn(self, control: History, trials: Trials, before: Array, after: Array) -> History:
        F, CR = trials.controls["F"], trials.controls["CR"]
        return parts.learn_as_jade(control, F, CR, before, after, self.c)


@parts.algorithm
class SHADE(parts.PBest):
    """Runs JADE with a ring of past successes in place of its means (Tanabe and Fukunaga 2013).

        M_F = Lehmer(F; w),   M_CR = sum(w CR),   w in proportion to the gain

    Polakova 2016, eqs. 5 to 7. Each trial draws its own p from [2 / pop_size, p_max].

    Args:
        pop_size: Default 100.
        memory_size: Slots in the ring. Default pop_size.
        p_max: The largest share of the population that x_pbest is drawn from.
        archive_rate: Archive entries per member; 0 for none.
    """

    memory_size: int = parts.count(None)
    p_max: float = parts.number(0.2, 0, 1)
    archive_rate: float = parts.number(1.0, traced=False)
    repair: str = parts.choice("midpoint", REPAIRS)

    def implied_settings(self) -> dict[str, float]:
        return {"memory_size": self.memory_size or self.pop_size}

    def first_control(self) -> History:
        return History.filled(self.memory_size or self.pop_size, 0.5, 0.5)

    def pbest(self, key: Array, i: Array, state: State, context: Context) -> Array:
        least = 2 / self.pop_size
        p = least + draws.unit(key, "p") * (self.p_max - least)
        return parts.among_best(key, state.population, p)

    def learn(self, control: History, trials: Trials, before: Array, after: Array) -> History:
        F, CR = trials.controls["F"], trials.controls["CR"]
        return parts.learn_as_shade(control, F, CR, before, after)
