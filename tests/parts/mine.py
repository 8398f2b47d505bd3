"""Algorithms as a user would write them."""

import jax
import jax.numpy as jnp

import jaxde
from jaxde import operators, parts


@parts.algorithm
class TowardsBest(jaxde.Algorithm):
    F: float = parts.number(0.5, 0, 2)

    def ask(self, keys, state, context):
        population = state.population

        def trial(key, i):
            a, b = operators.donors(key, len(population.x), 2, exclude=i)
            step = population.best - population.x[i] + population.x[a] - population.x[b]
            return jnp.clip(population.x[i] + self.F * step, context.lower, context.upper)

        return parts.Trials(jax.vmap(trial)(keys, jnp.arange(len(keys))))


@parts.algorithm
class LastWinners(parts.PBest):
    """Runs JADE that remembers only the last generation's successes."""

    p: float = parts.number(0.1, 0, 1)

    def first_control(self):
        return parts.History.filled(1, 0.5, 0.5)

    def learn(self, control, trials, before, after):
        weights = parts.success_weights(before, after, after < before)
        F, CR = (parts.lehmer_mean(trials.controls[name], weights, 0.5) for name in ("F", "CR"))
        return control.write(F, CR, weights.sum() > 0)
