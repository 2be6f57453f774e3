"""What the summary and ``check`` say of an estimate, and what they advise."""

import io

import numpy as np
import pandas as pd
import pytest
from support import PRIOR, SWEEPS, nenkf_here, small
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask.estimators.diagnostics import WORDINGS, Diagnosis
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.views.csv_files import runs_csv
from nenkf_dask.views.figures.result import Result
from nenkf_dask.views.figures.selection import charts_of
from nenkf_dask.views.recommendation import recommendation
from nenkf_dask.views.summary import summarize
from nenkf_dask.views.text import summary_text

NILE = SWEEPS / "nile-posterior.toml"


def test_a_posterior_leads_with_its_interval_and_names_the_sampling_noise(run):
    result = run(NILE, settings={"repeats": 4})
    summary = summarize(result)
    sigma = summary["estimates"][0]["parameters"]["noise.sigma"]
    draws = result["posterior"].sel(parameter="noise.sigma")
    np.testing.assert_allclose(sigma["interval"], draws.quantile([0.05, 0.95]), rtol=0.04)
    lower, upper = sigma["interval"]
    lines = summary_text(summary).splitlines()
    assert lines[2] == (
        f"  noise.sigma = {sigma['mean']:.0f} ± {sigma['estimate_std']:.0f}, 90% interval {lower:.0f} to {upper:.0f}"
        f"   (sampling noise {sigma['std']:.2g})"
    )
    assert lines[5].startswith("Scores of the filter at the posterior mean")
    assert pd.read_csv(io.StringIO(runs_csv(result)))["estimate_upper:noise.sigma"].mean() == pytest.approx(upper)

    chart = next(chart for chart in charts_of(Result("nile", result)) if chart.title.startswith("Prior and"))
    bars, prior, interval, _ = (layer.data for layer in chart.layers)
    np.testing.assert_allclose([*interval["x0"], *interval["x1"]], [lower, upper], rtol=0.04)
    assert bars["top"] @ (bars["right"] - bars["left"]) == pytest.approx(1)
    variance = np.log1p((30 / 50) ** 2)
    density = np.exp(-((np.log(prior["x"] / 50) + variance / 2) ** 2) / (2 * variance)) / prior["x"]
    known = np.isfinite(prior["y"])
    np.testing.assert_allclose(prior["y"][known], density[known] / (2 * np.pi * variance) ** 0.5, atol=3e-4)


def test_a_nested_estimate_on_a_short_record_points_to_the_posterior(run):
    text = summary_text(summarize(run(NILE, settings={"estimate.method": "likelihood", "filter.members": 100})))
    assert "Scores of the inner filters while they were learning" in text
    assert "The record is too short for the nested filters: one pass through 100 times" in text
    assert 'estimate.method = "posterior"' in text
    assert '"likelihood"' not in text


def test_runaways_are_flagged_and_left_out_of_the_mean(run):
    prior = {"noise.sigma": {"mean": 1000.0, "std": 3000.0, "distribution": "lognormal"}}
    settings = {"repeats": 60, "filter.members": 30, "estimate.method": "etkf", "estimate.prior": prior}
    result = run(NILE, settings=settings)
    estimates = result["estimate"].values[:, 0]
    flagged = result["diagnostics"].values[:, 0] == Diagnosis.RUNAWAY
    assert (estimates > 500).any()
    assert flagged[estimates > 500].all()
    assert not flagged[estimates < 70].any()
    summary = summarize(result)
    assert summary["estimates"][0]["parameters"]["noise.sigma"]["mean"] == pytest.approx(estimates[~flagged].mean())
    assert f"Warning: Ran away: noise.sigma ({flagged.sum()} of 60 runs)" in summary_text(summary)

    only_runaways = summary_text(summarize(result.isel(repeat=flagged)))
    assert "Estimate" not in only_runaways
    assert "Ran away" in only_runaways


def test_the_advice_that_a_posterior_can_get_names_no_method():
    for flag in (Diagnosis.AT_BOUND, Diagnosis.UNINFORMED):
        assert not WORDINGS[flag].is_cured_by_posterior
        assert "estimate.method" not in WORDINGS[flag].advice


def test_a_model_that_lacks_a_trend_is_told_by_its_innovations(run):
    settings = {"estimate": None, "noise.sigma": 0.01, "output.innovations": True, "filter.members": 100}
    result = run(NILE, settings=settings | {"spinup": 3})
    innovations = result["innovations"].values[0, :, 0]
    assert np.isnan(innovations[:3]).all()
    assert np.mean(innovations[3:] ** 2) == pytest.approx(result["normalized_innovation"].item())
    assert "from one time to the next" in summary_text(summarize(result))


@pytest.mark.parametrize(
    ("settings", "advised"),
    [
        ({"cycles": 1000}, "posterior"),
        ({"cycles": 1000, "estimate.method": "posterior"}, None),
        ({"cycles": 5000}, None),
        ({"cycles": 5000, "estimate.prior.model.a0": {"mean": 19.0, "std": 1.0}}, "likelihood"),
        ({"cycles": 5000, "noise": None, "estimate.prior": {"model.a0": {"mean": 19.0, "std": 1.0}}}, "posterior"),
    ],
)
def test_check_recommends_a_method(settings, advised):
    words = recommendation(checked_plan(small(PRIOR).with_settings(settings)))
    assert words.endswith(f'set estimate.method = "{advised}"' if advised else "suits this experiment")


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("estimate.draws=5", "estimate.draws should be at least 20"),
        ("estimate.max_runs=100", "cannot give an effective sample size of 400"),
        ("estimate.shared_noise=false", "chooses its runs' random numbers itself"),
        ("estimate.probe=0.3", 'choose "likelihood"'),
        ("grid.estimate.filters=[5,10]", "has no effect"),
    ],
)
def test_bad_input(assignment, message):
    checked = nenkf_here("check", NILE, "--set", assignment)
    assert checked.returncode == 2
    assert message in checked.stderr
