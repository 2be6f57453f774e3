"""How often the summary misjudges a point, on simulated scores."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from nenkf_dask.experiment.document.catalogue import SCORE_OUTPUTS
from nenkf_dask.methods.declarations import DataMargin, PairedMargin
from nenkf_dask.scores.interface import ScoreOutput
from nenkf_dask.store.status import Status
from nenkf_dask.views.ranking import best_point
from nenkf_dask.views.rivals import as_good_as, paired_margins
from nenkf_dask.views.summary import summarize
from nenkf_dask.views.text import summary_text


def sweep(scores, score):
    """A store of scores (points, repeats), in which NaN is a pending run."""
    dimensions = ("x", "repeat")
    status = np.where(np.isnan(scores), Status.PENDING, Status.DONE)
    x = ("x", np.arange(len(scores)), {"path": "model.x"})
    return xr.Dataset({score: (dimensions, scores), "status": (dimensions, status)}, {"x": x}, {"score": score})


def judged(scores, score="rmse"):
    results = sweep(scores, score)
    return as_good_as(results, best_point(results))


def equal_scores(rng, kind, points, repeats):
    """Scores (points, repeats) with the same expectation, beside a part that a repeat's points share."""
    noise = rng.standard_normal((points, repeats))
    if kind == "unequal variances":
        noise *= np.geomspace(0.03, 3, points)[:, None]
    if kind == "one steady point":
        noise[0] = 0
    if kind == "skewed":
        noise = rng.exponential(size=noise.shape) - 1
    return 1 + 0.1 * rng.random(repeats) + 0.02 * noise


def called_worse(rng, kind, points, repeats, trials):
    """How often the first of the equal points is called worse, and how often one of them is on average."""
    differences = []
    winners = []
    for _ in range(trials):
        scores = equal_scores(rng, kind, points, repeats)
        if kind == "badly tuned neighbours":
            scores = np.vstack([scores, rng.uniform(2, 5, (20, repeats))])
        is_best = np.arange(len(scores)) == scores.mean(axis=1).argmin()
        differences.append(scores[~is_best] - scores[is_best])
        winners.append(is_best)
    differences = np.array(differences)  # (trials, rivals, repeats)
    verdicts = np.zeros(np.shape(winners))
    verdicts[~np.array(winners)] = (differences.mean(axis=-1) > paired_margins(differences)).ravel()
    return verdicts[:, 0].mean(), verdicts[:, :points].mean()


KINDS = ["equal variances", "unequal variances", "one steady point", "skewed", "badly tuned neighbours"]


@pytest.mark.parametrize("kind", KINDS)
def test_an_equal_point_is_seldom_called_worse(kind):
    rng = np.random.default_rng(0)
    for points in (2, 10, 300):
        for repeats in (2, 3, 5, 20):
            assert max(called_worse(rng, kind, points, repeats, 200)) <= 0.1, (points, repeats)


@pytest.mark.parametrize("repeats", [2, 5, 20])
def test_the_summary_counts_nearly_all_equal_points_as_good(repeats):
    rng = np.random.default_rng(0)
    found = [judged(equal_scores(rng, "equal variances", 50, repeats))["points"] for _ in range(20)]
    assert np.mean(found) >= 0.9 * 49


@pytest.mark.parametrize("repeats", [2, 3, 20])
def test_a_point_that_is_twice_as_bad_in_every_repeat_is_never_as_good(repeats):
    rng = np.random.default_rng(0)
    for points in (1, 5, 300) * 5:
        best = rng.lognormal(sigma=rng.choice([0.01, 1.0]), size=repeats)
        factors = 2 + rng.choice([0, 1, 30]) * rng.random((points, repeats))
        assert judged(np.vstack([best, best * factors]))["points"] == 0


def test_badly_tuned_points_do_not_widen_the_margin_of_a_steady_one():
    scores = np.array([[0.186, 0.169], [0.387, 0.376], *([[1.1, 1.6], [3.5, 2.3]] * 3)])
    found = judged(scores)
    assert (found["points"], found["undecided"]) == (0, 6)


def test_a_small_difference_shows_with_enough_repeats():
    scores = equal_scores(np.random.default_rng(0), "equal variances", 50, 20)
    scores[25:] += 0.05
    found = judged(scores)
    assert (found["values"]["model.x"][1] < 25, found["undecided"]) == (True, 0)


@pytest.mark.parametrize("repeats", [2, 3, 20])
def test_the_margin_of_a_single_rival_is_that_of_the_paired_t_test(repeats):
    differences = np.random.default_rng(0).standard_normal((1, repeats))
    low, high = stats.ttest_1samp(differences[0], 0).confidence_interval()
    assert paired_margins(differences) == pytest.approx([(high - low) / 2], rel=0.01)


def test_a_point_with_one_repeat_is_not_judged():
    assert judged(np.array([[1.0], [1.01]])) is None
    assert judged(np.array([[1.0, 1.1]])) is None
    found = judged(np.array([[1.0, 1.1], [1.01, 1.1], [1.001, np.nan]]))
    assert (found["points"], found["undecided"]) == (1, 1)


@pytest.mark.parametrize(("error", "as_good"), [(np.nan, 0), (0.1, 0), (1.0, 1)])
def test_the_error_of_the_evidence_widens_its_margin(error, as_good):
    results = sweep(np.array([[-10.0], [-15.0]]), "log_evidence")
    results["log_evidence_error"] = xr.full_like(results["log_evidence"], error)
    found = as_good_as(results, best_point(results))
    assert found["points"] == as_good
    assert found["undecided"] == (not as_good and not error > 0)
    assert found["margin"] == pytest.approx(3 + 2 * 2**0.5 * np.nan_to_num(error))


def test_a_noisy_likelihood_outside_the_ratio_region_is_undecided():
    scores = np.array([[-10.0, -10.0], [-11.0, -11.5], [-11.0, -19.0], [-30.0, -30.1]])
    found = judged(scores, "log_likelihood")
    assert (found["points"], found["undecided"], found["values"]) == (1, 1, {"model.x": [0, 1]})


@pytest.mark.parametrize(
    ("margin", "as_good", "sentence"),
    [
        (DataMargin(lambda tuned: 0.25 * tuned), [0, 2], "2 other points are as good within the error (0.25 in skill)"),
        (PairedMargin(), [0, 1], "1 other point is as good within the error"),
        (PairedMargin(near=0.001), [0], "For 1 point with a worse score"),
        (None, None, "Best point, by skill: model.x = 0"),
    ],
)
def test_an_added_score_has_its_own_margin_and_makes_no_claim_without_one(monkeypatch, margin, as_good, sentence):
    monkeypatch.setitem(SCORE_OUTPUTS, "skill", ScoreOutput("skill", "skill", better="higher", margin=margin))
    skill = np.array([[0.9, 0.8, 0.9, 0.8], [0.8, 0.85, 0.95, 0.75], [0.7, 0.6, 0.7, 0.61], [0.1, 0.0, 0.1, 0.01]])
    summary = summarize(sweep(skill, "skill"))
    text = summary_text(summary)
    assert sentence in text
    if as_good:
        assert summary["as_good"]["values"] == {"model.x": as_good}
    else:
        assert summary["as_good"] is None
        assert "as good" not in text


def test_a_margin_that_is_a_bare_number_is_refused():
    with pytest.raises(TypeError, match="DataMargin"):
        ScoreOutput("skill", "skill", margin=2.0)
