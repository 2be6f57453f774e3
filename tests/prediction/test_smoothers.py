"""The arithmetic of the smoothers and the mixture, without a cluster."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nenkf_dask.experiment.data.extending import extended, spliced
from nenkf_dask.experiment.data.input_table import InputTable
from nenkf_dask.experiment.data.measurements import Measurements
from nenkf_dask.filters import etkf
from nenkf_dask.prediction import fixed_lag, mixture, rts
from nenkf_dask.prediction.ancestors import Ancestors
from nenkf_dask.prediction.interface import Record, Step


def smoother_of(kind, **sizes):
    record = Record(**{"window": 1, "masked": np.zeros(0, int), "columns": sizes["size"]} | sizes)
    return kind(record, {name: np.zeros(shape) for name, shape in kind.shapes(record).items()})


def smooth(smoother, M, first, y):
    """Run an ETKF of a model without noise, whose first variable is observed with an error of 1."""
    x, states = first, {}
    for k, value in enumerate(y):
        forecast = x @ M.T if k else x
        past = smoother.past(k)
        wide = forecast if past is None else np.hstack([forecast, past])
        x, past = np.hsplit(etkf.analyse(wide, forecast[:, :1], np.array([value])), [len(M)])
        states |= {each.cycle: each.members for each in smoother.add(Step(k, True, x, forecast, x, past))}
    states |= {each.cycle: each.members for each in smoother.finish(x)}
    return np.array([states[k] for k in range(len(y))])


@pytest.mark.parametrize("seed", range(3))
def test_without_noise_the_first_state_is_that_of_one_regression_on_all_the_observations(seed):
    rng = np.random.default_rng(seed)
    units = np.array([1.0, 1e-7, 1e6])
    M = np.linalg.qr(rng.normal(size=(3, 3)))[0] * np.outer(units, 1 / units)
    first, y = rng.normal(size=(12, 3)) * units, rng.normal(size=8)
    states = smooth(smoother_of(rts.RauchTungStriebel, cycles=8, members=12, size=3), M, first, y)

    H = np.array([np.linalg.matrix_power(M, k)[0] for k in range(8)])
    P = np.cov(first.T)
    gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.eye(8))
    np.testing.assert_allclose(states[0].mean(0), first.mean(0) + gain @ (y - H @ first.mean(0)), rtol=1e-7)
    np.testing.assert_allclose(np.cov(states[0].T), P - gain @ H @ P, rtol=1e-7)
    np.testing.assert_allclose(states[1], states[0] @ M.T, rtol=1e-6)


def test_with_many_members_a_fixed_lag_gives_what_the_backward_pass_does():
    rng = np.random.default_rng(0)
    M, first, y = np.linalg.qr(rng.normal(size=(2, 2)))[0], rng.normal(size=(5000, 2)), rng.normal(size=8)
    sizes = {"cycles": 8, "members": 5000, "size": 2, "window": 9}
    lagged, exact = (
        smooth(smoother_of(kind, **sizes), M, first, y) for kind in (fixed_lag.FixedLag, rts.RauchTungStriebel)
    )
    np.testing.assert_allclose(lagged, exact, atol=0.03)


def test_the_backward_step_passes_over_a_constant_and_a_conserved_sum():
    rng = np.random.default_rng(0)
    a = rng.normal(size=(20, 1))
    analysis = np.hstack([a, 763 - a, np.full((20, 1), 0.1)])
    later = analysis + np.array([0.5, -0.5, 0.0])
    np.testing.assert_allclose(rts.smoothed(analysis, analysis, later, 1.0, 1), later, atol=1e-9)


def test_a_gap_does_not_use_up_the_lag():
    has_observations = np.array([True] * 3 + [False] * 20 + [True] * 15)
    window = fixed_lag.window_for(has_observations)
    smoother = smoother_of(fixed_lag.FixedLag, cycles=38, members=2, size=1, window=window)
    finished_at = {}
    for k, observed in enumerate(has_observations):
        step = Step(k, observed, np.array([[k], [-k]]), past=smoother.past(k))
        for state in smoother.add(step):
            assert state.members[0, 0] == state.cycle
            finished_at[state.cycle] = k
    assert [finished_at[k] for k in (0, 2, 22, 23)] == [30, 32, 32, 33]


def test_a_past_state_never_widens():
    before = np.array([[1.0, 1.0], [-1.0, -1.0]])
    np.testing.assert_allclose(fixed_lag.real_part(before, before * [2, 0.5] + 3, 0.0), before * [1, 0.5] + 3)


def test_particles_are_traced_to_their_ancestors():
    smoother = smoother_of(Ancestors, cycles=3, members=4, size=1)
    x = np.arange(4.0)
    for k, ancestors in enumerate([[0, 1, 2, 3], [1, 1, 2, 3], [0, 1, 2, 2]]):
        x = (x + 10 * (k > 0) * np.arange(1, 5))[ancestors]
        smoother.add(Step(k, True, x[:, None], ancestors=np.array(ancestors)))
    states = list(smoother.finish(x[:, None]))[::-1]
    assert [state.members.ravel().tolist() for state in states] == [[1, 1, 2, 2], [21, 21, 32, 32], [31, 41, 62, 62]]
    assert [state.effective_ancestors for state in states] == pytest.approx([2, 2, 8 / 3])


def test_a_mixture_has_the_moments_and_the_quantiles_of_all_its_members():
    rng = np.random.default_rng(0)
    members = np.exp(rng.normal(size=(400, 1, 1)) + 0.5 * rng.normal(size=(400, 300, 1)))
    samples = [mixture.values_at(each, mixture.sample_levels(400, 10, rng)) for each in members]
    runs = mixture.Marginals(members.mean(1)[:, None], members.var(1)[:, None], np.array(samples)[:, None])
    is_alive = np.arange(400)[:, None] > 0
    runs.mean[0] = np.nan
    mean, std, quantiles = mixture.mixed(runs, is_alive)
    assert (mean.item(), std.item()) == pytest.approx((members[1:].mean(), members[1:].std()))
    levels = stats.ecdf(members[1:].ravel()).cdf.evaluate(quantiles.ravel())
    np.testing.assert_allclose(levels, mixture.QUANTILES, atol=0.005)


def test_the_quantiles_of_few_members_hold_their_share_of_further_ones():
    draws = np.random.default_rng(0).normal(size=(25, 20_000))
    lowest, *_, highest = mixture.quantiles_of_members(draws[1:])
    assert np.mean((lowest < draws[0]) & (draws[0] < highest)) == pytest.approx(0.9, abs=0.01)


@pytest.mark.parametrize(
    ("dates", "elapsed", "model", "later"),
    [
        (["2001-01-31", "2001-02-28"], [0, 1], {"time_unit": "1 month", "dt": 1}, ["2001-03-31", "2001-04-30"]),
        (["2001-01-30", "2001-02-28"], [0, 1], {"time_unit": "1 month", "dt": 0.5}, ["2001-03-30", "2001-04-30"]),
        (["2001-07-15", "2001-08-15"], [0, 1 / 12], {"dt": 1 / 12}, ["2001-09-15", "2001-10-15"]),
        (["2002-01-01", "2003-01-01"], [0, 1], {"dt": 1}, ["2004-01-01", "2005-01-01"]),
        (["2001-01-15", "2001-02-14"], [0, 30], {"time_unit": "1D", "dt": 1}, ["2001-03-16", "2001-04-15"]),
        (
            ["2004-02-01", "2004-02-08", "2004-02-15", "2004-02-18"],
            [0, 7, 14, 17],
            {"time_unit": "1D", "dt": 0.5},
            ["2004-02-25", "2004-03-03"],
        ),
        (["2001-01-01", "2001-02-01"], [0, 31], {"time_unit": "1D", "dt": 1}, ["2001-03-01", "2001-04-01"]),
        (["2003-01-01", "2004-01-01"], [0, 365], {"time_unit": "1D", "dt": 1}, ["2005-01-01", "2006-01-01"]),
        (["2001-01-01T06"], [0], {"time_unit": "1h", "dt": 6}, ["2001-01-01T12", "2001-01-01T18"]),
    ],
)
def test_dates_go_on_at_the_usual_spacing(dates, elapsed, model, later):
    times = np.array(elapsed, float)
    record = Measurements(["y"], [0], times, times, np.ones((len(times), 1)), np.array(dates, "datetime64[us]"))
    longer = extended(record, 2, model)
    np.testing.assert_array_equal(longer.dates, np.array(dates + later, "datetime64[us]"))
    if model.get("time_unit") == "1D":
        np.testing.assert_array_equal(longer.times, (longer.dates - longer.dates[0]) / np.timedelta64(1, "D"))


@pytest.mark.parametrize("zone", ["UTC", "Europe/London", "Europe/Berlin", "Asia/Tokyo", "America/Chicago"])
@pytest.mark.parametrize("frequency", ["MS", "ME", "QS"])
@pytest.mark.parametrize("count", [14, 18])
def test_monthly_dates_with_a_zone_keep_their_local_day(zone, frequency, count):
    local = pd.date_range("2019-01-01", periods=count + 12, freq=frequency, tz=zone)
    dates = local.tz_convert(None).as_unit("us").values
    days = (local.tz_localize(None) - local[0].tz_localize(None)).days.values.astype(float)
    record = Measurements(["y"], [0], days[:count], days[:count], np.ones((count, 1)), dates[:count])
    longer = extended(record, 12, {"time_unit": "1D", "dt": 1})
    np.testing.assert_array_equal(longer.times, days)
    assert abs(longer.dates - dates).max() <= np.timedelta64(1, "h")


def test_a_new_value_has_the_median_of_its_columns_own_errors():
    times = np.arange(4.0)
    values, errors = np.array([[1, np.nan, 1, 1.0], [2, 1, 4, 9]])[..., None]
    record = extended(Measurements(["y"], [0], times, times, values, None, errors), 1, {"dt": 1})
    assert record.errors.ravel().tolist() == [2, 4, 4, 9, 4]


def test_spliced_inputs_change_at_their_time_and_end_with_the_later_ones():
    earlier = InputTable(["rain"], np.array([0.0, 4, 8]), np.array([[1.0], [2], [3]]))
    later = InputTable(["rain"], np.array([0.0, 10]), np.array([[7.0], [8]]))
    table = spliced(earlier, later, 6.0, 1.0)
    series = table.series({"model.rain": slice(0, 1)}, 1.0)
    assert series.at(np.array([3, 5, 6, 9, 10, 19])).ravel().tolist() == [1, 2, 7, 7, 8, 8]
    assert table.end(1.0) == 20
