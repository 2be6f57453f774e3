"""Nested estimates find what they should, and say so when they cannot."""

import numpy as np
import pytest
from support import PRIOR, small

from nenkf_dask.estimators.diagnostics import Diagnosis
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.scheduling import nested_tasks, tasks
from nenkf_dask.simulation.batch import Window
from nenkf_dask.simulation.nature_run import run_nature
from nenkf_dask.simulation.outer_loop import OuterState, conclude
from nenkf_dask.views.summary import summarize
from nenkf_dask.views.text import summary_text

CASE_1 = PRIOR | {"cycles": 1500, "spinup": 200, "repeats": 2, "estimate.filters": 8}
LIKELIHOOD = CASE_1 | {"estimate.method": "likelihood"}


@pytest.mark.parametrize("settings", [CASE_1, LIKELIHOOD, LIKELIHOOD | {"estimate.shared_noise": False}])
def test_case_1_finds_the_best_sigma(run, settings):
    result = run(small(settings))
    assert (abs(result["estimate"] - 2.2) < 0.3).all()  # from a prior of 1.5, in less than a third of the paper's run
    assert ((result["estimate_std"] > 0.05) & (result["estimate_std"] < 0.2)).all()
    assert not result["diagnostics"].any()


def test_sigma_and_the_observation_error_together(run):
    result = run(small(LIKELIHOOD | {"estimate.prior.filter.observation_std": {"mean": 1.3, "std": 0.2}}))
    sigma, error = result["estimate"].mean("repeat").values
    assert (sigma, error) == (pytest.approx(2.2, abs=0.25), pytest.approx(1.0, abs=0.02))


@pytest.mark.parametrize(
    ("settings", "diagnosis", "words"),
    [
        (CASE_1 | {"estimate.shared_noise": False, "cycles": 5000}, Diagnosis.COLLAPSED, "Collapsed"),
        (CASE_1 | {"estimate.prior.noise.sigma.upper": 1.6}, Diagnosis.AT_BOUND, "Stuck at a bound"),
        (LIKELIHOOD | {"estimate.prior.noise.sigma.upper": 1.6}, Diagnosis.AT_BOUND, "Stuck at a bound"),
        (CASE_1 | {"estimate.prior.noise.sigma": {"mean": 0.8, "std": 0.03}}, Diagnosis.DRIFTING, "Still drifting"),
        (CASE_1 | {"estimate.prior.noise.sigma": {"mean": 2.2, "std": 0.01}}, Diagnosis.UNINFORMED, "Not informed"),
    ],
)
def test_diagnostics(run, settings, diagnosis, words):
    result = run(small(settings | {"repeats": 1}))
    assert result["diagnostics"].item() & diagnosis
    assert f"Warning: {words}" in summary_text(summarize(result))
    assert "seems to change with time" not in summary_text(summarize(result))
    assert np.nanmax(result["theta"]) <= settings.get("estimate.prior.noise.sigma.upper", np.inf)


@pytest.mark.parametrize("method", ["etkf", "likelihood"])
def test_a_large_localized_run_builds_no_square_matrix(method):
    import tracemalloc

    size, options = 3000, {"members": 6, "localization": 2.0, "initial_spread": 0.1}
    settings = {"model.size": size, "filter": options, "cycles": 2, "spinup": 0, "truth.spinup_time": 0.1}
    (variant,) = checked_plan(
        small(PRIOR | settings | {"estimate.method": method, "estimate.window": 2, "estimate.filters": 3})
    ).variants
    system, nature = variant.system, variant.nature
    first = nested_tasks.OuterStep(OuterState.at_prior(system.estimator, 0, 0))

    def run_once():
        inputs = tasks.twin_inputs(system, nature, [0], tasks.Truth(run_nature(nature, 0)))
        return nested_tasks.run_segment(inputs, variant.settings.values, [0], None, first, 1.0)[0]

    run_once()  # compiling takes memory too
    tracemalloc.start()
    last = run_once()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not np.array_equal(last.state.belief.theta, first.state.belief.theta)
    assert peak < size**2 * 8 / 10


@pytest.mark.parametrize("method", ["etkf", "likelihood"])
@pytest.mark.parametrize("poison", [np.nan, -5.0], ids=["not finite", "not positive definite"])
def test_a_repeat_whose_algebra_fails_keeps_its_belief_and_spares_the_others(method, poison):
    settings = PRIOR | {"estimate.method": method, "estimate.warmup": 0}
    outer = checked_plan(small(settings)).variants[0].system.estimator
    state = OuterState.concatenate([OuterState.at_prior(outer, 0, repeat) for repeat in range(3)])
    innovations = np.random.default_rng(0).normal(size=(3, 15, 5, 8))
    covariances = np.tile(np.eye(8), (3, 15, 5, 1, 1))
    covariances[1, :, 2, 0, 1] = covariances[1, :, 2, 1, 0] = poison
    no_trajectory = np.zeros((3, 15, 0, 8))
    window = Window(np.zeros((3, 15), np.int8), innovations, covariances, no_trajectory, no_trajectory)
    together, _ = conclude(outer, state, window)
    np.testing.assert_array_equal(together.belief.theta[1], state.belief.theta[1])
    for row in (0, 2):
        alone, _ = conclude(outer, state.of_repeat(row), window[row : row + 1])
        assert not np.array_equal(alone.belief.theta[0], state.belief.theta[row])
        np.testing.assert_array_equal(together.belief.theta[row], alone.belief.theta[0])
