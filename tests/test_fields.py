"""Fields with names, and with noise, errors and scores of their own."""

import json
import runpy

import numba
import numpy as np
import pytest
import xarray as xr
from support import ROOT, SWEEPS, batch_of, nenkf_here, own_model, small

from nenkf_dask import Experiment, InputError, objective
from nenkf_dask.compiled.between_fields import correlation_root
from nenkf_dask.experiment.document.catalogue import NOISES
from nenkf_dask.experiment.planning.doubts import doubts_about
from nenkf_dask.experiment.systems import assembly
from nenkf_dask.noise.dense import correlation_matrix, symmetric_root
from nenkf_dask.space.grid import Grid
from nenkf_dask.store.planning import plan_of
from nenkf_dask.views.declared_scores import ranked
from nenkf_dask.views.fields import mixed_scales_warnings
from nenkf_dask.views.summary import summarize

EXACT = runpy.run_path(ROOT / "benchmarks" / "exact_fields.py")
PRESET = Experiment.load(SWEEPS / "two-fields.toml")
TWIN = PRESET.with_settings({"estimate": None, "cycles": 12, "filter.initial_spread": 0.01, "truth.spinup_time": 5.0})
THREE = {"space.fields": 3, "model.size": 12, "noise.sigma": 1.0, "initial.std": 1.0, "observations.error_std": 1.0}
UNEVEN = {"observations.variables": [5, 0, 6]}
SITES = {"observations.locations": [0.5, 1.5, 2.5], "observations.field": ["salt", 0, "salt"]}


@numba.njit
def compiled_root(root, correlations):
    correlation_root(root, correlations, np.zeros((2, 3, 3)))


def variant_of(settings):
    (variant,) = plan_of(TWIN, settings).variants
    return variant


@pytest.mark.parametrize(("structure", "keys"), [("diagonal", {}), ("gaussian", {"length": 0.8})])
def test_the_covariance_is_a_kronecker_product(structure, keys):
    space = Grid((4,), (1.0,), (False,), fields=3)
    sigma = np.linspace(0.01, 2.0, 12)
    C = np.array([[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]])
    K = np.exp(-0.5 * (np.subtract.outer(range(4), range(4)) / 0.8) ** 2) if keys else np.eye(4)
    root = NOISES[structure].colour(np.eye(12), space, sigma, correlations=np.array([0.6, -0.3, 0.1]), **keys)
    np.testing.assert_allclose(root.T @ root, np.outer(sigma, sigma) * np.kron(C, K), atol=1e-12)


@pytest.mark.parametrize("correlations", [[0, 0, 0], [1, 1, 1], [0.9, 0.9, -0.9], [0.5, 1e-30, -0.2]], ids=str)
def test_the_kernels_root_is_numpys_even_for_a_singular_or_impossible_matrix(correlations):
    root = np.zeros((3, 3))
    compiled_root(root, np.array(correlations, float))
    np.testing.assert_allclose(root, symmetric_root(correlation_matrix(3, correlations)), atol=1e-7)


@pytest.mark.parametrize("extra", [{}, {"noise.structure": "gaussian", "noise.length": 0.01}], ids=["kernel", "NumPy"])
def test_the_likelihood_is_the_kalman_filters(extra):
    observations = EXACT["simulate"](0, cycles=15)
    correlations = np.array([-0.9, 0.0, 0.6])
    sweep = {"estimate": None, "noise.sampling": "exact", "grid.noise.correlations[0]": correlations.tolist()}
    batch = batch_of(plan_of(PRESET, EXACT["as_settings"](observations) | sweep | extra))
    batch.advance(0, 15)
    expected = EXACT["log_likelihood"](observations, EXACT["covariance"](np.ones(3), np.full(3, 0.005), correlations))
    np.testing.assert_allclose(batch.states.totals["log_likelihood"][0], expected, rtol=1e-9)


def test_the_posterior_of_both_sizes_and_their_correlation_is_the_exact_one(run):
    observations = EXACT["simulate"](0, cycles=40)
    mean, std = EXACT["exact_posterior"](observations, points=20)
    result = run(PRESET, settings=EXACT["as_settings"](observations)).isel(repeat=0)
    assert result["parameter"].values.tolist() == ["noise.sigma[0]", "noise.sigma[1]", "noise.correlations[0]"]
    assert (abs(result["estimate"].values - mean) < 0.25 * std).all()
    np.testing.assert_allclose(result["estimate_std"], std, rtol=0.2)
    assert result["spread_by_field"].notnull().all()


def test_the_scores_of_each_field_leave_out_the_masked_cells(run):
    result = run(TWIN, settings={"space.mask": [1, 0, 1, 1], "spinup": 2, "output.trajectory": True}).isel(repeat=0)
    for field, variables in (("temp", [0, 2, 3]), ("salt", [4, 6, 7])):
        own = result.sel(field=field, variable=variables, cycle=slice(2, None))
        for name, values in (("rmse", own["analysis_mean"] - own["truth"]), ("spread", own["analysis_spread"])):
            expected = np.sqrt((values**2).mean("variable")).mean()
            assert own[f"{name}_by_field"].item() == pytest.approx(expected.item(), rel=1e-12)


def test_a_ranking_by_mixed_scales_warns_and_names_a_better_score(run, tmp_path):
    def summary(name, settings):
        run(TWIN, tmp_path / name, settings=settings)
        found = json.loads(nenkf_here("show", tmp_path / name, "--json").stdout)
        return found["scores"], [warning for warning in found["warnings"] if "mixes" in warning]

    sweep = {"grid.noise.sigma[1]": [0.001, 0.005]}
    scores, (warning,) = summary("mixed", sweep)
    assert 50 < scores["rmse_by_field[temp]"]["mean"] / scores["rmse_by_field[salt]"]["mean"] < 800
    assert 'in field salt, which hardly counts in the ranking. Set score = "log_likelihood"' in warning
    _, (warning,) = summary("networks", {"grid.observations.error_std[1]": [0.005, 0.01]})
    assert 'score = "rmse_by_field[salt]"' in warning
    scores, warnings = summary("alike", THREE | {"noise.correlations": 0.3, "grid.filter.inflation": [1.0, 1.1]})
    assert ("spread_by_field[2]" in scores, warnings) == (True, [])
    assert summary("unswept", {})[1] == []


@pytest.mark.parametrize(
    ("network", "warns"),
    [
        ({"columns": {"y": 3}}, True),
        ({"columns": {"y": 4}}, False),
        ({"locations": [0.5, 1.5], "field": [1, "temp"]}, True),
    ],
)
def test_without_a_truth_the_observed_fields_spreads_are_their_scales(run, network, warns):
    file = xr.DataArray(np.zeros((6, 2)), dims=("time", "x"), coords={"time": np.arange(6.0)}, name="y")
    own = {"estimate": None, "cycles": 6, "observations": {"file": file, "error_std": 0.5} | network}
    sweep = {"output.leads": [1], "score": "forecast_crps", "grid.noise.sigma[1]": [0.001, 0.005], "compiled": False}
    warnings = summarize(run(PRESET, settings=own | sweep))["warnings"]
    assert any('salt, which hardly counts in the ranking. Set score = "log_lik' in each for each in warnings) == warns


def test_a_sample_of_the_errors_is_not_ranked_by_their_likelihoods_and_an_adaptive_one_warns_of_scales(run):
    ranges = {"observations.error_std[1]": {"lower": 0.005, "upper": 0.01}}
    results = run(TWIN, settings={"sample": {"points": 2, "range": ranges}, "compiled": False})
    with pytest.raises(InputError, match="likelihoods are those of different observations"):
        ranked(results, "log_likelihood")
    proposed = results["rmse"].assign_attrs(proposed="noise.sigma[1]")  # An adaptive sample keeps its values so.
    adaptive = results.drop_vars(name for name in results.coords if "error_std" in name).assign(sigma=proposed)
    assert len(list(mixed_scales_warnings(adaptive, {"score": "rmse"}))) == 1


def test_an_objective_takes_the_element_of_a_field_or_a_lead(run):
    experiment = TWIN.with_settings({"output.leads": [1, 3], "compiled": False})
    results = run(experiment).squeeze("repeat")
    for score, expected in {
        "rmse_by_field[salt]": results["rmse_by_field"].sel(field="salt"),
        "forecast_crps[1]": results["forecast_crps"].sel(lead=1),
        "forecast_crps": results["forecast_crps"].sel(lead=3),
    }.items():
        assert objective(experiment, ["noise.sigma[1]"], score)([0.005]) == expected.item()


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, [1.0] * 4 + [0.005] * 4),
        ({"space.mask": [1, 0, 0, 1]}, [1.0, 1.0, 0.005, 0.005]),
        (UNEVEN, [0.005, 1.0, 0.005]),
        (SITES, [0.005, 1.0, 0.005]),
    ],
)
def test_each_observation_gets_the_errors_of_its_field(settings, expected):
    variant = variant_of(settings | {"filter.observation_std": [2.0, 0.01]})
    assert variant.system.network.errors.std.tolist() == expected
    assert (variant.system.assumed_errors(variant.settings.values).std / 2).tolist() == expected


@pytest.mark.parametrize("written", [None, [1.0, 0.005]])
def test_an_index_of_the_assumed_errors_counts_the_fields(written):
    plan = plan_of(TWIN, {"filter.observation_std": written, "grid.filter.observation_std[1]": [0.1, 0.2]})
    (variant,) = plan.variants
    (settings,) = plan.settings_at(variant, np.array([1]))
    assert variant.system.assumed_errors(settings).std.tolist() == [1.0] * 4 + [0.2] * 4
    assert plan.true_values() == {"filter.observation_std[1]": 0.005}


def test_as_many_observations_as_fields_keep_their_own_errors_with_a_warning():
    plan = plan_of(TWIN, {"observations.variables": [5, 0]})
    assert plan.variants[0].system.network.errors.std.tolist() == [1.0, 0.005]
    assert "is read as a value for each observation" in doubts_about(plan)[0]
    assert doubts_about(plan_of(TWIN, {"observations.variables": [0, 5]})) == []


def test_errors_by_field_need_no_order_of_the_stations(tmp_path):
    (tmp_path / "sites.csv").write_text("name,x\nA,0.5\nB,1.5\nC,2.5\n")
    (tmp_path / "record.csv").write_text("time,C,A,B\n0,1,1,1\n1,1,1,1\n")
    files = {"observations.file": str(tmp_path / "record.csv"), "observations.locations": str(tmp_path / "sites.csv")}
    settings = files | {"cycles": 2, "observations.field": ["temp", "temp", "salt"]}
    network = plan_of(PRESET, settings).variants[0].system.network
    errors = dict(zip(network.locations.ravel().tolist(), network.errors.std.tolist(), strict=True))
    assert errors == {0.5: 1.0, 1.5: 1.0, 2.5: 0.005}
    with pytest.raises(InputError, match="different orders"):
        plan_of(PRESET, settings | {"observations.error_std": [1.0, 1.0, 0.005]})


def test_the_truth_inherits_correlations_only_with_their_meaning():
    smooth = {"truth.noise": {"structure": "gaussian", "length": 1.0}}
    assert variant_of(smooth).true_value("noise.correlations[0]") == 0.6
    full = {"noise.structure": "full", "noise.correlations": 0.3, "truth.noise.structure": "diagonal"}
    assert not variant_of(full).nature.noise.has("correlations")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"space.fields": ["temp", "temp"]}, "distinct names"),
        ({"space.fields": ["temp", " "]}, "distinct names"),
        ({"space.fields": ["u", "v", "w"], "observations.error_std": 1.0}, "space.fields has 3 names"),
        (SITES | {"observations.field": "sallt"}, "Did you mean 'salt'"),
        (SITES | {"space.fields": 2}, "the fields have no names"),
        (SITES | {"observations.field": 2}, "names field 2, but there are 2"),
        ({"observations.error_std": [1.0] * 3}, "or 2 for the fields"),
        ({"filter.observation_std": [1.0, -1.0], "observations.variables": [0]}, "greater than 0"),
        (UNEVEN | {"grid.filter.observation_std[1]": [1.0, 2.0]}, "field after field"),
        (
            UNEVEN | {"estimate": {"method": "posterior", "prior.filter.observation_std": {"mean": [1, 2], "std": 1}}},
            "field after field",
        ),
        ({"noise.correlations": [0.1, 0.2]}, "should have 1 values"),
        ({"noise.correlations": 1.5}, "at most 1"),
        (THREE | {"noise.correlations": [0.9, 0.9, -0.9]}, "contradict each other"),
        (THREE | {"noise.correlations": 0.0, "grid.noise.correlations": [0.0, -0.9]}, "contradict each other"),
        (THREE | {"space": None}, "there is only one field"),
    ],
)
def test_bad_input(settings, message):
    with pytest.raises(InputError, match=message):
        plan_of(TWIN, settings)


def test_an_operators_outputs_have_no_field(tmp_path):
    source = "def step(x, forcing, t, dt):\n    return forcing\ndef observe(x, t):\n    return x[:, [0, 1, 1]]"
    settings = {"space": {"shape": [1], "fields": 2}, "observations.error_std": [1.0, 2.0]}
    with pytest.raises(InputError, match="belong to no field"):
        plan_of(own_model(tmp_path, source, settings | {"observations.operator": f"{tmp_path}/mine.py:observe"}))


def test_a_store_without_the_scores_by_field_is_continued_and_reused(run, tmp_path, monkeypatch):
    experiment = small({"space": {"shape": [4], "fields": 2}, "filter.initial_spread": 1.0})
    with monkeypatch.context() as patch:
        patch.setattr(assembly, "field_count", lambda document: 1)
        old = run(experiment, tmp_path / "old.zarr").load()
    assert "field" not in old
    more = run(experiment, reuse=tmp_path / "old.zarr", settings={"repeats": 2})
    assert more["rmse_by_field"].isnull().all("field").values.tolist() == [True, False]
    xr.testing.assert_equal(more[list(old)].sel(repeat=[0]), old)
    xr.testing.assert_equal(run(experiment, tmp_path / "old.zarr")[list(old)], old)
