"""A user's draws repeat, however they are made and whatever the source says, and leave the caller's own alone."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import analysis_means, own_model
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.methods.calls import BoundFunction, Caller
from nenkf_dask.methods.user_code import UserCode

GRID = {"grid.filter.inflation": [1.0, 1.1, 1.2]}
DRAWS = {
    "scipy": ("from scipy import stats", "stats.norm.rvs(size=x.shape)"),
    "hidden name": ("draw = getattr(np, 'ran' + 'dom').normal", "draw(size=x.shape)"),
    "python": ("import random", "np.array([[random.gauss(0, 1)] for _ in x])"),
    "only late": ("from scipy import stats", "(stats.norm.rvs(size=x.shape) if 20 < t < 23 else 0)"),
    "own generator": ("rng = np.random.default_rng()", "rng.normal(size=x.shape)"),
    "own legacy generator": ("state = np.random.RandomState(4)", "state.randn(*x.shape)"),
    "at import": ("SHIFT = np.random.normal(size=2)", "SHIFT"),
}


@pytest.mark.parametrize("how", DRAWS)
def test_a_models_draws_repeat_whether_it_is_packed_or_not(how, tmp_path):
    header, draw = DRAWS[how]
    source = f"{header}\ndef step(x, forcing, t, dt):\n    return 0.5 * x + {draw} * np.fft.fft([1]).real"
    plan, copy = (checked_plan(own_model(tmp_path, source, GRID, name)) for name in ("mine", "copy"))
    assert plan.inputs.doubts == []
    packed = analysis_means(plan)
    for point in range(3):
        np.testing.assert_array_equal(analysis_means(copy, [point])[0], packed[point])
    assert len(np.unique(packed[0, 20:24, 0])) == 4


def test_draws_are_new_at_each_step_and_have_the_right_spread(tmp_path):
    source = "from scipy import stats\ndef step(x, forcing, t, dt):\n    return stats.norm.rvs(size=x.shape)"
    settings = GRID | {"cycles": 300, "observations.error_std": 1e6}
    means = analysis_means(checked_plan(own_model(tmp_path, source, settings)))
    assert means[0, 1:].std() == pytest.approx(10**-0.5, rel=0.1)


def test_a_localized_filter_draws_the_same_in_every_patch(tmp_path):
    """With a half-width far beyond the system, the local analyses are then the global one."""
    source = """
    from scipy import stats
    def step(x, forcing, t, dt): return 0.9 * x + forcing
    def analyse(ensemble, predicted, observed):
        X, Y = ensemble - ensemble.mean(0), predicted - predicted.mean(0)
        gain = np.linalg.solve(Y.T @ Y + (len(X) - 1) * np.eye(len(observed)), Y.T @ X)
        return ensemble + (observed + stats.norm.rvs(size=Y.shape) - predicted) @ gain
    """
    experiment = own_model(tmp_path, source, {"filter.method": f"{tmp_path}/mine.py:analyse"})
    local = analysis_means(checked_plan(experiment.with_settings({"filter.localization": 1e9})))
    np.testing.assert_allclose(local, analysis_means(checked_plan(experiment)), atol=1e-9)


def caller_of(function):
    return Caller(BoundFunction(UserCode.from_function(function)))


def test_the_callers_own_generators_stay_as_they_were():
    callers = [caller_of(lambda: 0), caller_of(lambda: np.random.rand()), caller_of(lambda: random.random())]
    callers[2].run(lambda function: function(), np.zeros(0), seed=0)  # The first call is how its draws are found.
    found = []
    for calls in ([], callers):
        np.random.seed(1)
        random.seed(1)
        for caller in calls:
            caller.run(lambda function: function(), np.zeros(0), seed=5)
        found.append((np.random.rand(), random.random()))
    assert found[0] == found[1]


def test_threads_do_not_take_each_others_draws():
    def draw(seed):
        caller = caller_of(lambda: [np.random.normal(size=2000).sum() for _ in range(5)])
        return caller.run(lambda function: function(), np.zeros(0), seed)

    expected = [draw(seed) for seed in range(60)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(draw, range(60))) == expected


def test_functions_that_do_not_draw_run_side_by_side():
    both_inside = threading.Barrier(2, timeout=60)
    caller = caller_of(lambda: 0)
    with ThreadPoolExecutor(2) as pool:
        places = pool.map(lambda _: caller.run(lambda _: both_inside.wait(), np.zeros(0), 0), range(2))
        assert sorted(places) == [0, 1]


@pytest.mark.parametrize(
    "source",
    [
        "np.random.seed(42)\nB = np.random.rand()\ndef step(x, forcing, t, dt): return 0 * x + B",
        "def step(x, forcing, t, dt):\n    np.random.seed(42)\n    return 0 * x + np.random.rand()",
        "import functools\n@functools.cache\ndef terrain():\n    np.random.seed(42)\n    return np.random.rand()\n"
        "def step(x, forcing, t, dt): return 0 * x + terrain()",
    ],
    ids=["at import", "in each step", "in a cache"],
)
def test_a_seed_of_the_users_own_gives_what_it_gives_in_a_script(source, tmp_path):
    means = analysis_means(checked_plan(own_model(tmp_path, source, GRID)))
    np.testing.assert_allclose(means[:, 1:], np.random.RandomState(42).rand(), rtol=1e-12)


def test_a_draw_that_is_cached_does_not_depend_on_what_the_process_ran_before(tmp_path):
    source = "import functools\nterrain = functools.cache(lambda: np.random.normal())\n"
    source += "def step(x, forcing, t, dt): return 0 * x + terrain()"
    first, second = (analysis_means(checked_plan(own_model(tmp_path, source, name=name))) for name in ("a", "b"))
    np.testing.assert_array_equal(first, second)


def test_a_generator_in_a_file_beside_the_model_or_in_an_object_is_seeded(tmp_path):
    (tmp_path / "helper.py").write_text(
        "import numpy as np\nrng = np.random.default_rng()\nkick = lambda: rng.normal()"
    )
    source = """
    import helper
    class Model:
        def __init__(self):
            self.rng = np.random.default_rng()
        def __call__(self, x, forcing, t, dt):
            return 0.5 * x + self.rng.normal() + (helper.kick() if 10 < t < 12 else 0)
    step = Model()
    """
    plan = checked_plan(own_model(tmp_path, source, GRID))
    np.testing.assert_array_equal(analysis_means(plan)[2], analysis_means(plan, [2])[0])
