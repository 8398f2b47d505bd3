"""Studies, checkpoints and optimizers come back whole, from files of every version."""

import dataclasses
import errno
import io
import json
import os
import shutil
import tracemalloc
import zipfile
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from saved_calls import (
    FIXTURES,
    bowl,
    edit_header,
    mixed,
    version_1_sweep,
    version_2_sweep,
    version_3_minimize,
    version_3_sweep,
    version_4_sweep,
)

import jaxde
from jaxde.files import storage

VERSION_1 = FIXTURES / "v1"
VERSION_2 = FIXTURES / "v2"
VERSION_3 = FIXTURES / "v3"
VERSION_4 = FIXTURES / "v4"


def resume(sweep, version, tmp_path):
    """Resume a fixture's checkpoint, and check that none of its runs starts afresh."""
    marked = shutil.copytree(version / "checkpoint", tmp_path / "marked")
    for path in [*marked.glob("state-*"), *marked.glob("runs-*")]:
        arrays = dict(np.load(path))
        name = "mutated" if "mutated" in arrays else "state/outcome/mutated"
        np.savez(path, **arrays | {name: arrays[name] * np.nan})  # a running mean stays NaN
    assert sweep(checkpoint=marked).runs["mutated"].isna().all()

    study = sweep(checkpoint=shutil.copytree(version / "checkpoint", tmp_path / "checkpoint"))
    assert study.runs["mutated"].notna().all()
    return study


def test_a_study_comes_back_whole(study, tmp_path):
    study.save(tmp_path / "study.npz")
    loaded = jaxde.load(tmp_path / "study.npz")
    for table in (lambda one: one.runs, lambda one: one.history, jaxde.Study.summary):
        pd.testing.assert_frame_equal(table(loaded), table(study), check_exact=True)
    np.testing.assert_array_equal(loaded.x, study.x)
    assert loaded.info == study.info
    assert loaded.info["settings"][-1]["algorithm"]["crossover"] == "exp"
    assert {"jaxde", "jax", "numpy"} <= set(loaded.info["versions"])


def test_labels_keep_their_types(tmp_path):
    algorithms = {name: jaxde.DE(8) for name in ("007", "nan", 7, "é\0")}
    study = jaxde.sweep(jaxde.problems.sphere(2), algorithms, {"lam": [None, 0.5]}, 1, 8)
    study.save(tmp_path / "study.npz")
    summary = jaxde.load(tmp_path / "study.npz").summary()
    assert summary["algorithm"][::2].tolist() == list(algorithms)
    assert summary["lam"][:2].tolist() == ["None", 0.5]
    assert summary["p_m_theory"].notna().all()


def test_a_filtered_study_keeps_its_rows_together(study, tmp_path):
    part = study.select(CR=0.9, seed=[1, 3])
    part = dataclasses.replace(part, runs=part.runs[1:])
    part.save(tmp_path / "part.npz")
    loaded = jaxde.load(tmp_path / "part.npz")
    np.testing.assert_allclose((loaded.x**2).sum(axis=1), loaded.runs["fun"])
    np.testing.assert_array_equal(loaded.history.groupby("run")["best"].last(), loaded.runs["fun"])


def test_existing_output_is_kept_unless_asked(study, tmp_path):
    path = tmp_path / "study.npz"
    path.write_text("precious")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        study.save(path)
    assert path.read_text() == "precious"
    study.save(path, overwrite=True)
    assert len(jaxde.load(path).runs) == 32


class Trap:
    def __reduce__(self):
        return pytest.fail, ("loading ran code",)


def test_cut_foreign_and_newer_files(study, tmp_path):
    path = tmp_path / "file.npz"

    def refused(message):
        with pytest.raises(ValueError, match=message):
            jaxde.load(path)

    study.save(path)
    whole, arrays = path.read_bytes(), dict(np.load(path))
    for size in (10, len(whole) // 2, len(whole) - 5):
        path.write_bytes(whole[:size])
        refused("cut off or damaged")
    path.write_text("seed,fun\n")
    refused("not a jaxde study")
    np.savez(path, weights=np.ones(3))
    refused("not a jaxde study")
    np.savez(path, **arrays | {"x": np.array([Trap()])})
    refused("damaged")
    np.savez(path, header=arrays["header"])
    refused("a part is missing")
    storage.write(path, "optimizer", {}, {}, overwrite=True)
    refused("but a jaxde optimizer")
    newer = json.dumps({"format": "jaxde study", "version": 99}).encode()
    np.savez(path, header=np.frombuffer(newer, np.uint8))
    refused("version 99.*upgrade jaxde")


def test_the_version_1_study_opens():
    study = jaxde.load(VERSION_1 / "study.npz")
    expected = pd.read_csv(VERSION_1 / "runs.csv")
    pd.testing.assert_frame_equal(study.runs, expected, rtol=1e-12, atol=0)
    np.testing.assert_allclose(bowl(study.x, [1, 2]), expected["fun"])
    assert (len(study.summary()), len(study.history)) == (2, 20)


@pytest.mark.optimised
def test_the_version_1_checkpoint_carries_on(tmp_path):
    runs = resume(version_1_sweep, VERSION_1, tmp_path).runs  # half of them are finished
    pd.testing.assert_frame_equal(runs, pd.read_csv(VERSION_1 / "runs.csv"), rtol=1e-6, atol=0)


@pytest.mark.optimised
def test_the_version_1_optimizer_carries_on():
    optimizer = jaxde.Optimizer.load(VERSION_1 / "optimizer.npz")
    assert optimizer.result.nit == 4
    while not optimizer.done:
        optimizer.tell(bowl(optimizer.ask(), [1, 2]))
    assert optimizer.result.fun == pytest.approx(
        pd.read_csv(VERSION_1 / "runs.csv")["fun"][0], rel=1e-6, abs=0
    )


@pytest.mark.optimised
def test_the_version_2_study_and_checkpoint(tmp_path):
    expected = pd.read_csv(VERSION_2 / "runs.csv")
    study = jaxde.load(VERSION_2 / "study.npz")
    pd.testing.assert_frame_equal(study.runs, expected, rtol=1e-12, atol=0, check_dtype=False)
    resumed = resume(version_2_sweep, VERSION_2, tmp_path)
    np.testing.assert_allclose(resumed.errors_at([50, 100]), study.errors_at([50, 100]), rtol=1e-4)


def test_the_version_2_optimizer_carries_on():
    optimizer = jaxde.Optimizer.load(VERSION_2 / "optimizer.npz")
    assert optimizer.result.nit == 4
    while not optimizer.done:
        points = optimizer.ask()
        optimizer.tell((points["z"] - 1) ** 2 + (points["a"] - 2) ** 2, points["z"] - 3)
    assert optimizer.result.x == pytest.approx({"z": 1, "a": 2}, abs=1e-5)


@pytest.mark.optimised
def test_the_version_3_study_and_checkpoint(tmp_path):
    expected = pd.read_csv(VERSION_3 / "runs.csv")
    study = jaxde.load(VERSION_3 / "study.npz")
    pd.testing.assert_frame_equal(study.runs, expected, rtol=1e-12, atol=0, check_dtype=False)
    assert [np.shape(members)[-1] for members in study.populations] == [22, 22]
    resumed = resume(version_3_sweep, VERSION_3, tmp_path)
    np.testing.assert_allclose(
        resumed.errors_at([24, 240]), study.errors_at([24, 240]), rtol=1e-4, atol=1e-12
    )


def test_the_version_3_optimizer_carries_on():
    optimizer = jaxde.Optimizer.load(VERSION_3 / "optimizer.npz")
    assert optimizer.result.nit == 4
    while not optimizer.done:
        points = pd.DataFrame(optimizer.ask()).to_dict("records")
        optimizer.tell([mixed(point) for point in points])
    assert optimizer.result.x == {"a": pytest.approx(2, abs=1e-4), "count": 3, "kind": "v"}


@pytest.mark.slow
@pytest.mark.optimised
def test_the_version_4_study_and_checkpoint(tmp_path):
    expected = pd.read_csv(VERSION_4 / "runs.csv")
    study = jaxde.load(VERSION_4 / "study.npz")
    runs = study.runs.astype({"pop_size": str})
    pd.testing.assert_frame_equal(runs, expected, rtol=1e-12, atol=0, check_dtype=False)
    assert study.traits["tilt"].tolist() == [0.5]
    assert study.settings["pop_size"].tolist() == ["5n", 12] * 2
    resumed = resume(version_4_sweep, VERSION_4, tmp_path)
    pd.testing.assert_frame_equal(resumed.runs, study.runs.drop(columns="first"), rtol=1e-6)


@pytest.mark.slow
def test_the_version_4_state_of_des_components_carries_on():
    saved = jaxde.Optimizer.load(VERSION_4 / "components.npz")
    components = {"archive": 1, "final_size": 4, "adapt_F": "shade", "adapt_CR": "cobide"}
    unbroken = jaxde.Optimizer(jaxde.DE(8, **components), [(-5, 5)] * 2, 100, seed=0)
    assert saved.result.nit == 4
    for optimizer in (saved, unbroken):
        while not optimizer.done:
            optimizer.tell(bowl(optimizer.ask(), [1, 2]))
    np.testing.assert_allclose(saved.result.x, unbroken.result.x, rtol=1e-6)


@pytest.mark.slow
def test_the_version_4_optimizer_carries_on():
    optimizer = jaxde.Optimizer.load(VERSION_4 / "optimizer.npz")
    assert optimizer.result.nit == 4
    while not optimizer.done:
        optimizer.tell(bowl(optimizer.ask(), [1, 2]))
    expected = pd.read_csv(VERSION_4 / "runs.csv")["fun"][0]
    assert optimizer.result.fun == pytest.approx(expected, rel=1e-6, abs=0)


def test_the_version_3_evaluations_are_not_repeated(tmp_path):
    folder = shutil.copytree(VERSION_3 / "minimize", tmp_path / "minimize")
    lines = (folder / "evaluations.log").read_text().splitlines()
    saved = [json.loads(line.split(" ", 1)[1]) for line in lines]
    values = [entry["value"] for entry in saved if "error" not in entry]
    calls = []

    def counted(point):
        calls.append(point)
        return mixed(point)

    result = version_3_minimize(counted, folder)
    assert result.evaluations["value"][:30].tolist() == values
    assert len(calls) < len(result.evaluations) - 20  # a few saved points are tried again
    assert result.fun < 1e-6


def npy_header(shape):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return header.getvalue()


@pytest.mark.parametrize("load", [jaxde.load, jaxde.Optimizer.load])
@pytest.mark.parametrize(
    ("shape", "size", "message"),
    [((3 * 10**6,), 24 * 10**6, "too large"), ((10**9,), 8, "damaged"), ((10**9, 0), 0, "damaged")],
)
def test_a_small_file_cannot_fill_the_memory(tmp_path, load, shape, size, message):
    name = "study.npz" if load is jaxde.load else "optimizer.npz"
    path = shutil.copy(VERSION_3 / name, tmp_path)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("foreign.npy", npy_header(shape) + bytes(size))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            load(path)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_a_study_that_another_tool_compressed_opens(tmp_path):
    np.savez_compressed(tmp_path / "study.npz", **np.load(VERSION_3 / "study.npz"))
    assert jaxde.load(tmp_path / "study.npz").runs.equals(jaxde.load(VERSION_3 / "study.npz").runs)


def test_a_count_that_the_arrays_do_not_bear_out_is_refused(tmp_path):
    def inflate(record):
        record.update({name: 10**7 for name in ("runs", "memory_size") if name in record})

    path = shutil.copy(VERSION_1 / "optimizer.npz", tmp_path)
    edit_header(path, inflate)
    with pytest.raises(ValueError, match=r"damaged.*memory_size"):
        jaxde.Optimizer.load(path)
    path = shutil.copy(next((VERSION_1 / "checkpoint").glob("state-*")), tmp_path)
    edit_header(path, inflate)
    with pytest.raises(ValueError, match=r"damaged.*runs"):
        storage.read(path, "checkpoint state")


def tiny_sweep(checkpoint):
    return jaxde.sweep(jaxde.problems.sphere(2), jaxde.DE(8), None, 2, 40, checkpoint=checkpoint)


@pytest.mark.skipif(os.name != "posix", reason="needs flock")
@pytest.mark.parametrize("number", [524, errno.ENOTSUP, errno.EINVAL])
def test_any_failure_to_lock_a_fresh_file_means_that_there_are_no_locks(
    tmp_path, monkeypatch, number
):
    monkeypatch.setattr("fcntl.flock", mock.Mock(side_effect=OSError(number, "no locks here")))
    with pytest.warns(jaxde.CheckpointWarning, match="without locks"):
        assert len(tiny_sweep(tmp_path).runs) == 2


@pytest.mark.parametrize("number", [errno.EACCES, errno.EROFS])
def test_a_read_only_checkpoint_is_named(tmp_path, monkeypatch, number):
    monkeypatch.setattr("pathlib.Path.mkdir", mock.Mock(side_effect=OSError(number, "refused")))
    with pytest.raises(PermissionError, match="work is read-only"):
        tiny_sweep(tmp_path / "work")
