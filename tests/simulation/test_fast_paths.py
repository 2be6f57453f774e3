"""Every compiled path against the NumPy version that defines it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import PRIOR, compiled_step_of, small

from nenkf_dask.experiment.document.catalogue import MODELS
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.simulation.batch import Batch
from nenkf_dask.simulation.fast_paths import has_compiled_cycle, has_compiled_noise
from nenkf_dask.simulation.nature_run import run_nature
from nenkf_dask.simulation.repeat_data import RepeatData

CYCLES = 6
EVERYTHING = {"output": {"trajectory": True, "crps": True, "rank_histogram": True}}
CORRELATED = {"observations.variables": [1, 4, 6], "observations.error_covariance": (0.5 * np.eye(3) + 0.3).tolist()}


def large(size, members):
    return {"model.size": size, "filter.members": members, "filter.initial_spread": 0.3, "filter.inflation": 1.05}


CASES = {
    "paper": {},
    "no noise": {"noise": None},
    "diagonal": {"noise.structure": "diagonal", "noise.sigma": [2.5, 1.5, 0, 2.5, 1, 1.5, 3, 0.2]},
    "exponential, rotated": {"noise.structure": "exponential", "noise.rho": 0.3, "filter.rotate": True},
    "homogeneous": {"noise": {"structure": "homogeneous", "covariances": [4, -0.5, 0.7, 0.1, -0.2]}},
    "few members": {"filter.members": 5, "filter.inflation": 1.1, "filter.update_noise": True},
    "local": {"filter.localization": 0.9, "filter.inflation": 1.1, "observations.variables": [0, 1, 1]},
    "local, on a line": {"filter.localization": 2.0, "filter.periodic": False, "filter.update_noise": True},
    "gaussian noise": {"noise.structure": "gaussian", "noise.length": 1.0},
    "correlated fields": {
        "space": {"shape": [2], "fields": 4},
        "noise": {"structure": "diagonal", "sigma": [2, 1, 0.5, 3], "correlations": [0.6, -0.3, 0.2, 0, 0.4, -0.5]},
    },
    "bounded": {"filter.lower": 0.0, "filter.upper": 9.0, "filter.inflation": 1.1, "filter.rotate": True},
    "bounded, local": {"filter.lower": 0.0, "filter.localization": 2.0, "filter.update_noise": True},
    "interpolated": PRIOR | {"space": {"shape": [8], "periodic": True}, "observations.locations": [[0.5], [7.25]]},
    "on BLAS, few members": large(700, 170) | {"filter.rotate": True},
    "on BLAS, few observations": large(170, 700) | {"filter.update_noise": True},
    "on BLAS, local": large(170, 700) | {"filter.localization": 3.0},
    "by the series": large(100, 60) | {"filter.localization": 12.0, "filter.update_noise": True},
    "too precise for the series": large(60, 40) | {"filter.localization": 12.0, "observations.error_std": 0.01},
    "nested": PRIOR,
    "nested, diagonal": PRIOR | {"estimate.diagonal": True},
    "nested, correlated": PRIOR | CORRELATED,
    "nested, correlated, diagonal": PRIOR | CORRELATED | {"estimate.diagonal": True},
}


def assert_both_ways_agree(system, data, settings, identities=None):
    assert has_compiled_cycle(system)
    fast, plain = (Batch(system, data, settings, identities, numpy_only=flag) for flag in (False, True))
    found = fast.advance(0, CYCLES).arrays() | fast.states.totals
    expected = plain.advance(0, CYCLES).arrays() | plain.states.totals
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-9, atol=1e-10, err_msg=name)
    members = np.s_[..., : system.members]
    np.testing.assert_allclose(fast.states.ensembles[members], plain.states.ensembles[members], atol=1e-10)
    return found


@pytest.mark.parametrize("identities", [None, range(3, 5)], ids=["shared draws", "own draws"])
@pytest.mark.parametrize("case", CASES)
def test_the_compiled_cycle_is_the_numpy_cycle(case, identities):
    (variant,) = checked_plan(small({"cycles": CYCLES, "spinup": 1} | EVERYTHING | CASES[case])).variants
    system, nature = variant.system, variant.nature
    data = {repeat: RepeatData.twin(system, nature, run_nature(nature, repeat), repeat) for repeat in (0, 3)}
    data[3].observations[np.random.default_rng(0).random(data[3].observations.shape) < 0.3] = np.nan
    data[3].observations[2] = np.nan
    assert_both_ways_agree(system, data, np.outer([1.0, 0.97], variant.settings.values), identities)


def test_the_same_holds_with_a_users_observations():
    frame = pd.DataFrame(np.random.default_rng(0).normal(3, 4, (CYCLES, 8))).add_prefix("x")
    frame["time"] = 0.05 * np.arange(CYCLES)
    frame.loc[3, "x5"] = 60.0
    own = {"truth": None, "initial": {"mean": 3.0, "std": 4.0}, "observations": {"file": frame, "error_std": 2.0}}
    plan = checked_plan(small({"cycles": None, "spinup": 1} | EVERYTHING | own))
    (variant,) = plan.variants
    data = {0: RepeatData.measured(variant.system, plan.inputs.measurements)}
    found = assert_both_ways_agree(variant.system, data, variant.settings.values[None])
    assert found["wildest"][0, 0, 0, 1:].tolist() == [3, 5]


@pytest.mark.parametrize("name", [name for name in MODELS if name != "kuramoto-sivashinsky"])  # which has no such step
def test_a_models_compiled_step_is_its_numpy_step(name):
    (variant,) = checked_plan(small({"model": {"name": name}, "noise": None, "filter.initial_spread": 1.0})).variants
    model = variant.system.model
    x, values = run_nature(variant.nature, 0)[:11], variant.settings.values[model.function.places]
    noise = np.random.default_rng(0).normal(size=(11, model.size))
    expected = model.numpy_step()(x, noise, 0.0, model.dt, values, 0)
    np.testing.assert_allclose(compiled_step_of(model, x, noise, values), expected, atol=1e-11)


@pytest.mark.parametrize("case", ["diagonal", "exponential, rotated"])
def test_a_noise_without_a_kernel_gives_what_it_gives_with_one(case, monkeypatch):
    (variant,) = checked_plan(small({"cycles": CYCLES, "spinup": 1, "truth.spinup_time": 0.3} | CASES[case])).variants
    nature = replace(variant.nature, cycles=CYCLES)
    data = {0: RepeatData.twin(variant.system, variant.nature, run_nature(variant.nature, 0), 0)}

    def results():
        batch = Batch(variant.system, data, variant.settings.values[None])
        batch.advance(0, CYCLES)
        return batch.states.ensembles[..., :30], run_nature(nature, 0)

    expected = results()
    monkeypatch.setattr("nenkf_dask.simulation.fast_paths.STRUCTURES", {})
    assert not has_compiled_noise(variant.system.noise)
    for found, with_kernel in zip(results(), expected, strict=True):
        np.testing.assert_allclose(found, with_kernel, atol=1e-9)


def test_an_error_for_each_value():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"time": 0.05 * np.arange(CYCLES), "a": rng.normal(3, 2, CYCLES), "b": 4.0})
    frame["error"] = rng.uniform(0.2, 3.0, CYCLES)
    observations = {"file": frame, "columns": {"a": 0, "b": 5}, "error_columns": {"a": "error"}, "error_std": 2.0}
    own = {"truth": None, "initial": {"mean": 3.0, "std": 4.0}, "observations": observations}
    plan = checked_plan(small({"cycles": None, "spinup": 1} | EVERYTHING | own))
    (variant,) = plan.variants
    data = {0: RepeatData.measured(variant.system, plan.inputs.measurements)}
    assert_both_ways_agree(variant.system, data, variant.settings.values[None])


def test_an_error_within_the_large_analysis_is_raised_and_is_no_divergence(monkeypatch):
    (variant,) = checked_plan(small(large(700, 170) | {"cycles": 2, "spinup": 0, "truth.spinup_time": 0.1})).variants
    data = {0: RepeatData.twin(variant.system, variant.nature, run_nature(variant.nature, 0), 0)}

    def no_memory(*_):
        raise MemoryError

    monkeypatch.setattr(np.linalg, "eigh", no_memory)
    with pytest.raises(MemoryError):
        Batch(variant.system, data, variant.settings.values[None]).advance(0, 1)
