import inspect

import numpy as np
import pytest
import scipy.optimize
from scipy import stats

import jaxde
from jaxde.scipy import differential_evolution

BOX = [(-2, 2)] * 3


def valley(x):
    return 5 + (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def test_the_signature_is_scipys():
    ours, theirs = (
        [(one.name, one.kind, one.default) for one in inspect.signature(call).parameters.values()]
        for call in (differential_evolution, scipy.optimize.differential_evolution)
    )
    assert ours[: len(theirs)] == theirs


def test_a_traceable_function_is_compiled_and_any_other_is_called_from_python():
    calls = []
    result = differential_evolution(
        lambda x: calls.append(1) or valley(x), BOX, rng=1, polish=False
    )
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert len(calls) < 10 < result.nit
    assert result.nfev == 45 * (result.nit + 1)
    with pytest.warns(jaxde.FallbackWarning):
        same = differential_evolution(lambda x: float(valley(x)), BOX, rng=1, polish=False)
    assert result.keys() == same.keys()
    assert same.fun == pytest.approx(5, abs=0.1)


@pytest.mark.parametrize(
    ("strategy", "updating"), [("best1bin", "immediate"), ("randtobest1exp", "deferred")]
)
def test_values_and_counts_have_scipys_distribution(strategy, updating):
    options = {"strategy": strategy, "updating": updating, "popsize": 4, "polish": False}
    ours, theirs = (
        [call(valley, BOX, rng=seed, **options) for seed in range(50)]
        for call in (differential_evolution, scipy.optimize.differential_evolution)
    )
    for name in ("fun", "nfev"):
        samples = ([result[name] for result in results] for results in (ours, theirs))
        assert stats.mannwhitneyu(*samples).pvalue > 0.001


@pytest.mark.filterwarnings("ignore::jaxde.FallbackWarning")
def test_lmfit_gets_the_same_parameters(monkeypatch):
    lmfit = pytest.importorskip("lmfit")
    t = np.linspace(0, 5, 50)
    y = 3 * np.exp(-0.4 * t) + np.random.default_rng(0).normal(0, 0.05, 50)

    def fit():
        given = lmfit.create_params(
            height={"value": 1, "min": 0, "max": 10}, decay={"value": 1, "min": 0, "max": 2}
        )
        misfit = lambda p: p["height"] * np.exp(-p["decay"] * t) - y  # noqa: E731
        return lmfit.minimize(misfit, given, "differential_evolution", seed=1)

    theirs = fit()
    monkeypatch.setattr(lmfit.minimizer, "differential_evolution", differential_evolution)
    ours = fit()
    assert ours.nfev != theirs.nfev
    assert ours.params.valuesdict() == pytest.approx(theirs.params.valuesdict(), rel=1e-5)
