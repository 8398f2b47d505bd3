import numpy as np
import optax
import pytest

import jaxde
from jaxde import DE, Optimizer

BOX = [(-5, 5)] * 3


def finish(optimizer):
    while not optimizer.done:
        optimizer.tell((optimizer.ask() ** 2).sum(axis=1))
    return optimizer.result


@pytest.mark.optimised
def test_it_makes_the_same_run_as_minimize():
    told = finish(Optimizer(jaxde.LSHADE(20), BOX, max_evals=500, seed=3))
    direct = jaxde.minimize(
        lambda x: (x**2).sum(), BOX, jaxde.LSHADE(20), max_evals=500, seed=3, tol=0
    )
    assert (told.nfev, told.nit) == (direct.nfev, direct.nit)
    np.testing.assert_allclose(told.x, direct.x, rtol=1e-6)


def test_misuse_is_refused_and_loses_nothing():
    optimizer = Optimizer(DE(10), BOX, max_evals=25)
    with pytest.raises(RuntimeError, match="needs an ask"):
        optimizer.tell(np.zeros(10))
    points = optimizer.ask()
    for wrong in (np.zeros(9), np.zeros((10, 2)), [None] * 10, ["1"] * 10):
        with pytest.raises(ValueError, match="must be 10 numbers"):
            optimizer.tell(wrong)
    np.testing.assert_array_equal(optimizer.ask(), points)
    optimizer.tell(range(10))
    with pytest.raises(RuntimeError, match="needs an ask"):
        optimizer.tell(np.zeros(10))
    assert finish(optimizer).nfev == 25
    with pytest.raises(RuntimeError, match="has ended"):
        optimizer.ask()


@pytest.mark.parametrize(
    ("algorithm", "dtype"),
    [(jaxde.LSHADE(20), "float64"), (jaxde.Islands(DE(5, F=(0.4, 0.9)), 2), "float32")],
)
def test_it_resumes_between_an_ask_and_its_tell(tmp_path, algorithm, dtype):
    optimizer = Optimizer(
        algorithm, BOX, 500, seed=3, dtype=dtype, integrality=[True, False, False]
    )
    optimizer.tell(optimizer.ask()[:, 0])
    values = optimizer.ask()[:, 1] + 99
    optimizer.save(tmp_path / "state.npz")
    with pytest.raises(FileExistsError):
        optimizer.save(tmp_path / "state.npz")
    loaded = Optimizer.load(tmp_path / "state.npz")
    for one in (optimizer, loaded):
        one.tell(values)
    np.testing.assert_array_equal(loaded.ask(), optimizer.ask())
    assert finish(loaded).x.tolist() == finish(optimizer).x.tolist()
    assert loaded.result.nit == optimizer.result.nit


def test_a_schedule_must_be_given_again(tmp_path):
    algorithm, path = DE(10, F=optax.linear_schedule(0.9, 0.4, 10)), tmp_path / "state.npz"
    Optimizer(algorithm, BOX, 100).save(path)
    with pytest.raises(ValueError, match="algorithm="):
        Optimizer.load(path)
    with pytest.raises(ValueError, match=r"differs .* in F"):
        Optimizer.load(path, DE(10, F=optax.linear_schedule(0.9, 0.3, 10)))
    assert finish(Optimizer.load(path, algorithm)).nfev == 100
