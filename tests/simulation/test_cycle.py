"""The forecast and the analysis against the textbook, in NumPy and compiled."""

import numpy as np
import oracle
import pytest
from support import PRIOR, small

from nenkf_dask import streams
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.simulation.batch import Batch
from nenkf_dask.simulation.nature_run import run_nature
from nenkf_dask.simulation.repeat_data import RepeatData
from nenkf_dask.simulation.scoring import scores_of_filters

CYCLES = 6
CORRELATED = (0.5 * np.eye(3) + 0.3).tolist()
CASES = {
    "paper": {},
    "exponential": {"noise.structure": "exponential", "noise.rho": 0.3},
    "homogeneous": {"noise": {"structure": "homogeneous", "covariances": [4, -0.5, 0.7, 0.1, -0.2]}},
    "homogeneous, odd size": {"model.size": 5, "noise": {"structure": "homogeneous", "covariances": [4, -0.5, 0.7]}},
    "diagonal": {"noise.structure": "diagonal", "noise.sigma": [2.5, 1.5, 0, 2.5, 1, 1.5, 3, 0.2]},
    "few members": {"filter.members": 5, "model.size": 13, "filter.inflation": 1.1},
    "two members": {"filter.members": 2, "model.size": 4, "noise.phi": -0.5},
    "large": {"filter.members": 50, "model.size": 41, "observations.every": 3},
    "own errors": {"observations.error_std": [0.5, 1, 2, 3, 1, 1, 0.1, 1]},
    "subset": {"observations.variables": [5, 0, 2, 2], "observations.error_std": [0.5, 1, 2, 3]},
    "correlated": {"observations.variables": [1, 4, 6], "observations.error_covariance": CORRELATED},
    "update_noise": {"filter.update_noise": True, "filter.observation_std": 0.7},
    "local": {"filter.localization": 1.7, "model.size": 20, "filter.members": 7, "filter.update_noise": True},
    "local, sparse": {"filter.localization": 1.2, "model.size": 20, "observations.variables": [19, 3, 4, 4, 11]},
    "local, sparse, inflated": {
        "filter.localization": 1.0,
        "filter.inflation": 1.2,
        "model.size": 20,
        "observations.variables": [19, 3, 4, 11],
    },
    "local, on a line": {"filter.localization": 3.0, "filter.periodic": False, "filter.members": 6},
}


@pytest.fixture(params=["compiled", "NumPy"])
def start(request):
    def start(settings, gaps=False):
        plan = checked_plan(small({"cycles": CYCLES, "spinup": 1, **settings}))
        variant = plan.variants[0]
        data = RepeatData.twin(variant.system, variant.nature, run_nature(variant.nature, 0), 0)
        if gaps:
            data.observations[np.random.default_rng(0).random(data.observations.shape) < 0.3] = np.nan
            data.observations[3] = np.nan
        settings = variant.settings.values[None]
        return plan.resolved, data, Batch(variant.system, {0: data}, settings, numpy_only=start.numpy_only)

    start.numpy_only = request.param == "NumPy"
    return start


def members_of(batch):
    return batch.states.ensembles[0, 0, :, : batch.system.members].copy()


@pytest.mark.parametrize("gaps", [False, True], ids=["complete", "gaps"])
@pytest.mark.parametrize("case", CASES)
def test_cycles_match_the_oracle(start, case, gaps):
    document, data, batch = start(CASES[case], gaps)
    options, system, size = document["filter"], batch.system, batch.system.model.size
    root, key = (
        oracle.power(oracle.covariance(document["noise"], size), 0.5),
        streams.key(7, 0, streams.Purpose.FILTER_NOISE),
    )
    errors = np.diag(
        np.broadcast_to(options.get("observation_std", system.network.errors.std), len(system.network.sites)) ** 2.0
    )
    errors = np.array(document["observations"].get("error_covariance", errors))
    x, noise, likelihood, squares, spreads = members_of(batch)[:size], None, 0.0, [], []
    normalized = []
    for cycle, y in enumerate(data.observations):
        x, noise = oracle.forecast(x, noise, root, document["noise"]["phi"], key, cycle, data.steps[cycle])
        seen = ~np.isnan(y)
        observed, y, present = system.network.sites[seen], y[seen], errors[np.ix_(seen, seen)]
        if cycle and seen.any():
            likelihood += oracle.log_density(y - x[observed].mean(axis=1), np.cov(x[observed]) + present)
            variances = x[observed].var(axis=1, ddof=1) + present.diagonal()
            normalized.extend((y - x[observed].mean(axis=1)) ** 2 / variances)
        both, precision = np.vstack([x, noise]), np.linalg.inv(present)
        if "localization" in options:
            both = oracle.letkf(both, size, observed, y, precision, options["localization"], options["periodic"])
        else:
            both = oracle.etkf(both, x[observed], y, precision)
        mean = both[:size].mean(axis=1, keepdims=True)
        reach = 2 * options.get("localization", np.inf)
        touched = (oracle.distances(size, options.get("periodic", True))[:, observed] < reach).any(axis=1)
        inflation = np.where(touched, options["inflation"], 1.0)[:, None]
        x, noise = mean + inflation * (both[:size] - mean), both[size:] if options["update_noise"] else noise
        squares.append(np.mean((mean[:, 0] - data.truth[cycle]) ** 2))
        spreads.append(np.sqrt(x.var(axis=1, ddof=1).mean()))
        batch.advance(cycle, cycle + 1)
        np.testing.assert_allclose(members_of(batch), np.vstack([x, noise]), atol=1e-10, rtol=0)
    expected = [np.sqrt(squares[1:]).mean(), np.sqrt(np.mean(squares[1:])), np.mean(spreads[1:]), likelihood]
    found = scores_of_filters(system, batch.states[0])
    assert found["normalized_innovation"].item() == pytest.approx(np.mean(normalized), rel=1e-10)
    assert found["observation_count"].item() == len(normalized)
    assert [found[name].item() for name in ("rmse", "rmse_pooled", "spread", "log_likelihood")] == pytest.approx(
        expected, rel=1e-10
    )


@pytest.mark.parametrize("rotate", [False, True])
@pytest.mark.parametrize("case", ["paper", "few members", "subset", "correlated"])
def test_analysis_has_the_kalman_mean_and_covariance(start, case, rotate):
    document, data, batch = start(CASES[case] | {"filter.inflation": 1.0, "filter.rotate": rotate})
    size, observed = batch.system.model.size, batch.system.network.sites
    before = members_of(batch)[:size]
    batch.advance(0, 1)
    after, prior, operator = members_of(batch)[:size], np.cov(before), np.eye(size)[observed]
    errors = document["observations"].get("error_covariance", np.diag(batch.system.network.errors.std**2))
    gain = prior @ operator.T @ np.linalg.inv(operator @ prior @ operator.T + errors)
    mean = before.mean(axis=1) + gain @ (data.observations[0] - operator @ before.mean(axis=1))
    np.testing.assert_allclose(after.mean(axis=1), mean, atol=1e-10)
    np.testing.assert_allclose(np.cov(after), prior - gain @ operator @ prior, atol=1e-10)


def test_rotation_mixes_the_members_and_takes_their_noise_along(start):
    plain, rotated = (start({"filter.rotate": rotate})[2] for rotate in (False, True))
    plain.advance(0, 1), rotated.advance(0, 1)
    assert abs(members_of(plain) - members_of(rotated)).mean() > 0.3
    np.testing.assert_allclose(np.cov(members_of(plain)), np.cov(members_of(rotated)), atol=1e-10)


@pytest.mark.parametrize("members", [6, 30])
def test_unbounded_letkf_is_the_etkf(start, members):
    plain, local = (start({"filter.members": members, "filter.localization": width})[2] for width in (None, np.inf))
    plain.advance(0, CYCLES), local.advance(0, CYCLES)
    np.testing.assert_allclose(members_of(local), members_of(plain), atol=1e-12, rtol=0)


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("case", ["subset", "correlated"])
def test_the_barrier_gets_the_forecast_of_the_observations(start, case, diagonal):
    document, data, batch = start(CASES[case] | PRIOR | {"estimate.diagonal": diagonal})
    observed = batch.system.network.sites
    predicted, window = members_of(batch)[observed], batch.advance(0, 1)[0]
    errors = document["observations"].get("error_covariance", np.diag(batch.system.network.errors.std**2))
    expected = np.cov(predicted) * (np.eye(len(observed)) if diagonal else 1) + errors
    found = window.covariances[0, 0]
    np.testing.assert_allclose(np.diag(found) if found.ndim == 1 else found, expected, atol=1e-12)
    np.testing.assert_allclose(window.innovations[0, 0], data.observations[0] - predicted.mean(axis=1), atol=1e-12)


def test_a_root_outside_the_positive_cone_is_clipped(start):
    _, _, batch = start(CASES["homogeneous"])
    covariances = [1.0, 0.9, -0.8, 0.0, 0.0]
    batch.settings[0, 0, batch.system.noise.function.places] = covariances
    first, key = members_of(batch)[:8], streams.key(7, 0, streams.Purpose.FILTER_NOISE)
    batch.advance(0, 1)
    root = oracle.power(oracle.covariance({"structure": "homogeneous", "covariances": covariances}, 8), 0.5)
    np.testing.assert_allclose(
        members_of(batch)[8:], oracle.forecast(first, None, root, 0.984, key, 0, 0)[1], atol=1e-12
    )


def test_a_filter_that_blows_up_leaves_its_neighbours_alone(start):
    _, data, alone = start({})
    vectors = np.tile(alone.settings[0], (3, 1))
    vectors[1, alone.system.noise.function.places] = 1e9
    batch = Batch(alone.system, {0: data}, vectors, numpy_only=start.numpy_only)
    alone.advance(0, CYCLES)
    assert batch.advance(0, CYCLES).status.tolist() == [[0, 1, 0]]
    assert np.isnan(scores_of_filters(batch.system, batch.states[0])["rmse"][1])
    np.testing.assert_array_equal(batch.states.ensembles[0, 2], alone.states.ensembles[0, 0])
