"""Two stores side by side."""

import io
import json
import zipfile

import pandas as pd
import pytest
from scipy import stats
from support import PRIOR, ROOT, nenkf_here, own_model, small

from nenkf_dask import report
from nenkf_dask.store.reading import open_store
from nenkf_dask.views.csv_files import runs_csv

BASE = {"repeats": 4, "filter.members": 20}


@pytest.fixture
def compared(run, tmp_path):
    def compared(first, second):
        run(first, tmp_path / "a.zarr", overwrite=True)
        run(second, tmp_path / "b.zarr", overwrite=True)
        return json.loads(nenkf_here("show", tmp_path / "a.zarr", tmp_path / "b.zarr", "--json").stdout)

    return compared


def test_the_difference_is_a_paired_t_test_at_the_best_point(compared, tmp_path):
    found = compared(small(BASE | {"filter.inflation": 2.0}), small(BASE | {"grid": {"noise.sigma": [2.5, 30.0]}}))
    assert found["settings"] == {"filter.inflation": [2.0, 1.0], "noise.sigma": [2.0, 2.5]}
    stores = [tmp_path / "a.zarr", tmp_path / "b.zarr"]
    a, b = (open_store(store)["rmse"] for store in stores)
    interval = stats.ttest_rel(b.sel(noise_sigma=2.5), a).confidence_interval()
    assert found["scores"]["rmse"]["difference"]["interval"] == pytest.approx(list(interval))
    assert "flatters" in found["doubts"][0]

    (line,) = (line for line in nenkf_here("show", *stores).stdout.splitlines() if line.startswith("  rmse "))
    assert line.endswith(" b")
    assert "Settings that differ" in report(*stores)._html
    table = pd.read_csv(io.StringIO(nenkf_here("show", *stores, "--csv").stdout))
    assert table.groupby("store")["filter.inflation"].agg(["max", "size"]).values.tolist() == [[2, 4], [1, 8]]
    alone = pd.read_csv(io.StringIO(nenkf_here("show", stores[1], "--csv", "--settings").stdout))
    assert (set(alone["noise.sigma"]), set(alone["filter.members"])) == ({2.5, 30.0}, {20})
    assert set(alone["truth.noise.sigma"]) == {2.0}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"noise.sigma": 3.0}, "truth.noise.sigma"),  # The truth inherits it.
        ({"grid": {"seed": [8]}}, "seed"),
        ({"observations.every": 5}, "the time between analyses"),
        ({"spinup": 5}, "spinup"),
    ],
)
def test_scores_of_other_truths_are_not_paired(compared, change, cause):
    found = compared(small(), small(change))
    assert found["unpaired"].endswith(f"by {cause}")
    assert found["scores"]["rmse"]["difference"] is None


def test_a_store_whose_runs_all_diverged_is_not_paired(compared):
    found = compared(small(), small({"grid": {"model.a0": [1e200, 1e201]}}))
    assert (found["unpaired"], found["doubts"]) == ("b has no run that is done at its point", [])


def test_likelihoods_of_other_observations_get_no_difference(compared):
    found = compared(small(), small(PRIOR | {"estimate.filters": 3, "observations.error_std": 0.5}))
    assert found["settings"]["noise.sigma"] == [2.0, "estimated"]
    assert found["scores"]["rmse"]["difference"]["mean"] < 0
    assert found["scores"]["log_likelihood"]["difference"] is None


def test_the_csv_keeps_a_list_of_which_one_element_is_swept(run):
    sigma = [2.0] * 7 + [3.0]
    results = run(small({"noise": {"structure": "diagonal", "sigma": sigma}, "grid": {"noise.sigma[0]": [1.0]}}))
    row = pd.read_csv(io.StringIO(runs_csv(results, with_settings=True))).iloc[0]
    assert row["noise.sigma[0]"] == 1.0
    assert json.loads(row["noise.sigma"]) == json.loads(row["truth.noise.sigma"]) == sigma


def test_a_function_counts_by_its_code_and_not_by_its_name(compared, run, tmp_path):
    source = "def step(x, forcing, t, dt):\n    return 0.5 * x + forcing\n"
    assert compared(own_model(tmp_path, source), own_model(tmp_path, source, name="copy"))["settings"] == {}
    run(own_model(tmp_path, source.replace("0.5", "0.6")), tmp_path / "b.zarr", overwrite=True)
    assert "by truth.model.name" in nenkf_here("show", tmp_path / "a.zarr", tmp_path / "b.zarr").stdout


def test_the_stores_of_earlier_releases_can_be_compared(tmp_path):
    for number in (1, 2):
        zipfile.ZipFile(ROOT / "tests" / "store" / f"format-{number}.zip").extractall(tmp_path / str(number))
    stores = [store for store in sorted(tmp_path.rglob("*.zarr")) if "status" in open_store(store)]
    for store in stores[1:]:
        shown = nenkf_here("show", stores[0], store)
        assert shown.stdout.startswith("Settings that differ"), shown.stderr
        assert runs_csv(open_store(store), with_settings=True)


def test_forecasts_of_different_stretches_of_a_record_have_no_difference(compared, tmp_path):
    (tmp_path / "y.csv").write_text("time,a,b\n" + "".join(f"{t},{t % 3},{t % 2}\n" for t in range(12)))
    observations = {"file": str(tmp_path / "y.csv"), "error_std": 1.0}
    own = {"truth": None, "filter.initial_spread": None, "observations": observations, "cycles": 12, "compiled": False}
    experiment = own_model(tmp_path, "def step(x, forcing, t, dt):\n    return x + forcing\n", own)
    scores = compared(*(experiment.with_settings({"output.leads": [1, longest]}) for longest in (2, 6)))["scores"]
    assert scores["forecast_rmse[1]"]["values"][0] != scores["forecast_rmse[1]"]["values"][1]
    assert scores["forecast_rmse[1]"]["difference"] is None
    assert scores["log_likelihood"]["difference"]["mean"] == 0
