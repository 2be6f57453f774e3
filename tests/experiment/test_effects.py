"""A sweep without effect is named by the summary or else refused, and one that has an effect anywhere is accepted."""

import math
from dataclasses import replace

import pytest
from support import PRIOR, SWEEPS, small
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask import Experiment, InputError
from nenkf_dask.experiment.document.paths import changed
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.views.summary import summarize

ERRORS = {"grid.observations.error_std": [0.2, 0.5, 2.0]}
ASSUMED = {"filter.observation_std": 0.7}
ESTIMATED = {"estimate.method": "likelihood", "estimate.prior.filter.observation_std": {"mean": 100, "std": 20}}
PERIODIC = {"grid.filter.periodic": [True, False]}
RANGE = {"lower": 0.1, "upper": 0.9}
PHI = {"grid.noise.phi": [0.0, 0.5]}


def nile(settings):
    """One variable, with observations from a file."""
    plain = {"grid": None, "noise.sigma": 38.0, "observations.error_std": 120.0, "filter.observation_std": None}
    plain |= {"cycles": 10, "compiled": False}
    return Experiment.load(SWEEPS / "nile.toml", plain).with_settings(settings)


@pytest.mark.parametrize(
    ("experiment", "settings", "paths"),
    [
        (nile, ERRORS | ESTIMATED, ["observations.error_std"]),
        (
            nile,
            ERRORS | {"grid.filter.observation_std": [1, 2], "grid.filter.members": [5, 9]},
            ["observations.error_std"],
        ),
        (nile, ERRORS | {"grid.filter.observation_std[0]": [1, 2]}, ["observations.error_std"]),
        (
            nile,
            ASSUMED | {"observations.error_std": None, "grid.observations.error_covariance": [[[1.0]], [[4.0]]]},
            ["observations.error_covariance"],
        ),
        (
            nile,
            ERRORS
            | ASSUMED
            | {"grid.filter.localization": [1, 2], "noise.structure": "exponential", "grid.noise.rho": [1, 2]},
            ["observations.error_std", "filter.localization", "noise.rho"],
        ),
        (small, PHI | {"noise.sigma": 0.0}, ["noise.phi"]),
        (small, {"grid.noise.sigma": [0], "grid.filter.update_noise": [True, False]}, ["filter.update_noise"]),
        (small, PERIODIC | {"filter.localization": math.inf, "compiled": False}, ["filter.periodic"]),
        (small, {"grid.noise.structure": ["isotropic", "diagonal"]}, ["noise.structure"]),
    ],
)
def test_the_summary_names_a_path_of_the_grid_with_no_effect(run, experiment, settings, paths):
    unranked = summarize(run(experiment(settings)))["unranked"]
    assert {path for path, reason in unranked.items() if "has no effect" in reason} == set(paths)


@pytest.mark.parametrize(
    ("experiment", "settings", "message"),
    [
        (small, {"grid.truth.shared": [True, False]}, "truth.shared has no effect with one repeat"),
        (small, {"grid.truth.spinup_time": [10.0, 10.001]}, "truth.spinup_time has no effect here"),
        (small, {"sample": {"points": 4, "range": {"noise.phi": RANGE}}, "noise.sigma": 0.0}, "with noise.sigma = 0"),
        (nile, {"sample": {"points": 4, "range": {"filter.localization": RANGE}}}, "no effect with one variable"),
        (small, PRIOR | {"estimate.method": "posterior", "grid.estimate.window": [1, 2]}, "no effect on a posterior"),
    ],
)
def test_what_the_summary_cannot_see_is_refused(experiment, settings, message):
    with pytest.raises(InputError, match=message):
        checked_plan(experiment(settings))


@pytest.mark.parametrize(
    ("experiment", "settings", "points"),
    [
        (nile, ERRORS, 3),
        (nile, ASSUMED, 1),
        (nile, ASSUMED | {"grid.observations.error_std": [0.2]}, 1),
        (nile, {"grid.cycles": [20, 50], "grid.seed": [1, 2], "grid.initial.std": [1, 2]}, 8),
        (small, ERRORS | ASSUMED, 3),  # a twin draws its observations with error_std
        (small, PHI | {"noise.sigma": 0.0, "grid.noise.sigma": [0, 1]}, 4),
        (small, PHI | {"noise.sigma": 0.0, "estimate.prior.noise.sigma": {"mean": 1, "std": 1}}, 2),
        (small, PHI | {"noise.structure": "diagonal", "noise.sigma": [0] * 8, "grid.noise.sigma[1]": [0, 1]}, 4),
        (small, PERIODIC | {"grid.filter.localization": [2, math.inf]}, 4),
        (small, {"grid.truth.shared": [True, False], "repeats": 2}, 2),
        (small, {"grid.truth.noise.sigma": [1, 2]}, 2),
        (small, {"sample": {"points": 4, "range": {"noise.phi": RANGE, "noise.sigma": RANGE}}, "noise.sigma": 0.0}, 4),
        (small, PRIOR | {"grid.estimate.prior.noise.sigma.std": [1, 2]}, 2),
    ],
)
def test_other_experiments_are_accepted(experiment, settings, points):
    assert checked_plan(experiment(settings)).points == points


def test_an_experiment_from_a_store_is_not_refused():
    plan = checked_plan(small())
    assert (
        Plan(changed(plan.resolved, {"grid.truth.shared": [True, False]}), replace(plan.inputs, folder=None)).points
        == 2
    )
