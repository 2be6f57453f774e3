"""A store that has lost files, or was copied while it was written, says so and is computed again.

The suite harms a seeded few of each store's files. With NENKF_EVERY_FILE set, it deletes and cuts each of them.
"""

import json
import os
import random
import shutil
from collections import Counter

import numpy as np
import pytest
import xarray as xr
from support import PRIOR, nenkf_here, small

import nenkf_dask
from nenkf_dask import Experiment, InputError
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.store import layout, reading
from nenkf_dask.store.checksums import checksums
from nenkf_dask.store.contents import Contents
from nenkf_dask.store.damage import lost_fixed_arrays, lost_runs
from nenkf_dask.store.reading import open_store
from nenkf_dask.store.results import Results
from nenkf_dask.store.writer import Writer

pytestmark = pytest.mark.filterwarnings("ignore:.*damaged")

HARMS = {
    "delete": lambda file: file.unlink(),
    "halve": lambda file: file.write_bytes(file.read_bytes()[: file.stat().st_size // 2]),
}
GRID = {"repeats": 2, "grid.noise.sigma": [1.0, 2.0, 1e9], "output.trajectory": True}
NESTED = PRIOR | {"repeats": 2, "estimate.filters": 4, "output.trajectory": True}
POSTERIOR = PRIOR | {"estimate.method": "posterior", "estimate.draws": 20, "cycles": 20}


@pytest.fixture(scope="module")
def finished(client, tmp_path_factory):
    """A function from a kind to its experiment and its finished store, which is made on first use."""
    folder = tmp_path_factory.mktemp("finished")
    (folder / "spread.txt").write_text("3.0\n" * 8)
    rows = np.random.default_rng(0).normal(2, 3, (30, 2))
    lines = [f"{0.05 * number:.2f},{first:.3f},{second:.3f}" for number, (first, second) in enumerate(rows)]
    (folder / "seen.csv").write_text("\n".join(["time,a,b", *lines]))
    measured = Experiment(
        compiled=False,
        repeats=2,
        model={"name": "lorenz96-truncated"},
        initial={"mean": 2.0, "std": folder / "spread.txt"},
        observations={"file": folder / "seen.csv", "columns": {"a": 1, "b": 4}, "error_std": 3.0},
        grid={"noise.sigma": [1.0, 4.0, 1e9], "filter.members": [10, 20]},
        output={"trajectory": True},
    )
    experiments = {"grid": measured, "twin": small(GRID), "nested": small(NESTED), "posterior": small(POSTERIOR)}

    def store(kind):
        out = folder / f"{kind}.zarr"
        if not out.exists():
            nenkf_dask.run(experiments[kind], out, client=client, pack="auto", progress=False)
        return experiments[kind], out

    return store


def assert_same_bits(found, whole, runs=...):
    for name, variable in whole.variables.items():
        rows = runs if name != "repeat" and "repeat" in variable.dims else ...
        actual = found[name].values[rows]
        expected = variable.values[rows]
        assert actual.tolist() == expected.tolist() or actual.tobytes() == expected.tobytes(), name


def read_harmed(store, whole, summary):
    """What the commands that read make of a harmed store. Any error but a refusal fails the test."""
    shown = nenkf_here("show", store, "--json")
    if shown.returncode == 0:
        found = open_store(store)
        assert_same_bits(found, whole, runs=found["status"].values != 0)
        if json.loads(shown.stdout) == summary:
            return "unharmed"
    assert "damaged" in shown.stdout + shown.stderr or "not finished" in shown.stdout
    assert nenkf_here("show", store, "--csv").returncode == shown.returncode
    assert nenkf_here("report", store, "--out", store.with_name("report.html")).returncode == shown.returncode
    return {0: "warned", 2: "refused"}[shown.returncode]


@pytest.mark.timeout(3600)
@pytest.mark.parametrize("kind", ["grid", "nested", "posterior"])
def test_a_lost_or_cut_file_gives_no_wrong_number_and_is_restored(finished, run, tmp_path, kind):
    experiment, original = finished(kind)
    whole = xr.open_zarr(original, chunks=None).load()
    summary = json.loads(nenkf_here("show", original, "--json").stdout)
    files = sorted(file.relative_to(original) for file in original.rglob("*") if file.is_file())
    cases = [(file, harm) for file in files for harm in HARMS]
    if not os.environ.get("NENKF_EVERY_FILE"):
        cases = random.Random(0).sample(cases, 3)
    outcomes = Counter()
    for file, harm in cases:
        print(file, harm)
        store = shutil.copytree(original, tmp_path / "harmed.zarr")
        HARMS[harm](store / file)
        outcomes[read_harmed(store, whole, summary)] += 1
        run(experiment, store)
        assert_same_bits(xr.open_zarr(store, chunks=None, consolidated=False), whole)
        assert json.loads(nenkf_here("show", store, "--json").stdout) == summary
        assert all((store / file).exists() for file in files)
        shutil.rmtree(store)
    print(f"{kind}: {len(files)} files, {len(cases)} cases, {dict(outcomes)}")


@pytest.mark.parametrize(
    ("kind", "file", "harm", "words"),
    [
        ("grid", "log_likelihood/c.0.0.0", "delete", "8 of the finished runs have lost values, in log_likelihood"),
        ("grid", "noise_sigma/c.0", "delete", "the values of noise_sigma are lost or changed"),
        ("grid", "observations/c.0.0", "halve", "the values of observations are lost or changed"),
        ("grid", "work/inputs.npz", "halve", "work/inputs.npz is lost or cut"),
        ("twin", "work/checksums/c.0.0.0", "delete", "6 of the finished runs have lost values, in work/checksums"),
        ("twin", "work/checksums/c.0.0.0", "halve", "6 of the finished runs have lost values, in work/checksums"),
        ("twin", "status/c.0.0", "halve", "6 runs are pending"),
        ("twin", "zarr.json", "halve", "Runs: 4 done, 2 diverged"),
        ("posterior", "converged/c.0", "delete", "lost values, in converged"),
    ],
)
def test_show_names_what_is_missing(finished, run, tmp_path, kind, file, harm, words):
    experiment, original = finished(kind)
    store = shutil.copytree(original, tmp_path / "a.zarr")
    HARMS[harm](store / file)
    shown = nenkf_here("show", store)
    assert words in " ".join((shown.stdout + shown.stderr).split())
    xr.testing.assert_identical(run(experiment, store), open_store(original))


@pytest.mark.parametrize("has_checksums", [True, False])
def test_reuse_leaves_the_runs_that_have_lost_values(finished, run, tmp_path, has_checksums):
    experiment, original = finished("twin")
    store = shutil.copytree(original, tmp_path / "a.zarr")
    (store / "rmse/c.0.0").unlink()
    if not has_checksums:
        shutil.rmtree(store / "work")
    with pytest.warns(UserWarning, match="4 of the finished runs have lost values, in rmse. They are not copied"):
        xr.testing.assert_identical(run(experiment, reuse=store), open_store(original))


def test_a_copy_whose_status_is_newer_than_its_values(finished, run, tmp_path):
    experiment, original = finished("twin")
    whole = open_store(original).load()
    copy = tmp_path / "copy.zarr"
    with Writer.create(copy, checked_plan(experiment)) as writer:
        values = {name: variable.values[0] for name, variable in whole.data_vars.items()}
        writer.put(Results(np.arange(2), values))
        writer.flush()
    for late in ("status", "work"):
        shutil.copytree(original / late, copy / late, dirs_exist_ok=True)
    assert open_store(copy)["status"].values.tolist() == [[1, 1], [0, 0], [0, 0]]
    xr.testing.assert_identical(run(experiment, copy), whole)


def test_a_reader_checks_only_the_files_of_a_large_variable(run, tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "_CHUNK_BYTES", 2000)
    monkeypatch.setattr(reading, "_CHECKED_BYTES", 1000)
    whole = run(small(GRID), tmp_path / "a.zarr")
    (tmp_path / "a.zarr/analysis_mean/c.0.1.1.0").unlink()
    HARMS["halve"](tmp_path / "a.zarr/truth/c.1.0.0.0")
    assert open_store(tmp_path / "a.zarr")["status"].values.tolist() == [[1, 0], [1, 1], [2, 2]]
    with pytest.warns(UserWarning, match="2 of the finished runs have lost values, in analysis_mean, truth"):
        xr.testing.assert_identical(run(small(GRID), tmp_path / "a.zarr"), whole)


def test_a_cut_chunk_of_runs_that_are_pending_is_written_again(finished, run, tmp_path):
    experiment, original = finished("twin")
    store = shutil.copytree(original, tmp_path / "a.zarr")
    (store / "status/c.0.0").unlink()
    (store / "spread/c.0.0").write_bytes(b"")
    xr.testing.assert_identical(run(experiment, store), open_store(original))


def test_a_lost_status_does_not_bring_a_samples_invalid_points_to_life(run, tmp_path):
    noise = {"structure": "homogeneous", "covariances": [4.0, 1.0, 0, 0, 0]}
    experiment = small(
        {"noise": noise, "sample.points": 4, "sample.range.noise.covariances[1]": {"lower": 0, "upper": 4}}
    )
    whole = run(experiment, tmp_path / "a.zarr")
    assert set(whole["status"].values.ravel()) == {1, 4}
    (tmp_path / "a.zarr/status/c.0.0").unlink()
    xr.testing.assert_identical(run(experiment, tmp_path / "a.zarr"), whole)


def test_a_search_computes_its_lost_runs_again(finished, client, tmp_path):
    options = {"step": 1.0, "client": client, "progress": False}
    whole = nenkf_dask.refine(finished("nested")[1], tmp_path / "a.zarr", **options)
    (tmp_path / "a.zarr/status/c.0.0").unlink()
    assert "lost values, in status" in " ".join(nenkf_here("show", tmp_path / "a.zarr").stdout.split())
    xr.testing.assert_identical(nenkf_dask.refine(finished("nested")[1], tmp_path / "a.zarr", **options), whole)


def test_an_offline_fit_that_has_lost_a_file_is_refused(tmp_path):
    nenkf_dask.offline(tmp_path / "a.zarr", time=5.0, settings={"truth.spinup_time": 1.0})
    (tmp_path / "a.zarr/a1/c").unlink()
    with pytest.raises(InputError, match="the values of a1 are lost"):
        open_store(tmp_path / "a.zarr")


@pytest.mark.parametrize(
    "settings",
    [
        GRID | {"grid.cycles": [20, 40], "grid.filter.rotate": [False]},
        NESTED | {"cycles": 43},
        NESTED | {"grid.estimate.window": [4, 8], "grid.estimate.filters": [3, 4]},
        NESTED | {"estimate.filters": 12, "estimate.prior.noise.sigma": {"mean": 20.0, "std": 300.0}},
        PRIOR | {"cycles": 20, "grid.estimate.method": ["etkf", "posterior"]},
    ],
)
def test_the_rule_without_checksums_doubts_no_good_run(run, tmp_path, settings):
    assert (run(small(settings), tmp_path / "a.zarr")["status"] == 1).any()
    shutil.rmtree(tmp_path / "a.zarr/work")
    store = Contents(tmp_path / "a.zarr")
    assert (lost_runs(store).sentence(), lost_fixed_arrays(store)) == ("", [])


def test_the_checksums_of_pieces_add_up_and_padding_counts_for_nothing():
    values = np.random.default_rng(0).standard_normal((3, 50, 4))
    assert (checksums(values[:, :20]) + checksums(values[:, 20:], 20) == checksums(values)).all()
    assert (checksums(np.concatenate([values, -values * np.nan], axis=1)) == checksums(values)).all()
    assert (checksums(values[:, ::-1]) != checksums(values)).all()
    assert checksums(np.zeros((1, 2**15)))[0] != checksums(np.full((1, 2**15), np.nan))[0]
