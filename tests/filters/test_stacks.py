"""One call of a filter for many patches, against a plain loop over them and against the textbook."""

import tracemalloc
from functools import partial

import numpy as np
import oracle
import pytest
from support import analysis_means, batch_of, small
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask import InputError
from nenkf_dask.experiment.document.catalogue import FILTERS
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.filters import eakf, enkf, etkf
from nenkf_dask.filters import localization as localizing
from nenkf_dask.filters.calling import FilterCaller
from nenkf_dask.filters.localization import Localization, Patches, analyse_each_patch
from nenkf_dask.methods.calls import BoundFunction
from nenkf_dask.methods.user_code import UserCode
from nenkf_dask.space.grid import line, ring

SITES = np.array([0, 1, 2, 3, 4, 5, 6, 8, 11, 12, 22])  # The cells have from 0 to 7 of them within reach.
WEIGHTS = oracle.gaspari_cohn(oracle.distances(23, periodic=False)[:, SITES] / 2.0)


def uneven_problem(members):
    rng = np.random.default_rng(members)
    ensemble = 3 + rng.normal(size=(members, 23)) * rng.uniform(0.2, 3, 23)
    return ensemble, ensemble[:, SITES], rng.normal(3, 2, len(SITES))


def stacked_analysis(method, arrays, width=1):
    localization = Localization(Patches.of(line(23), width, 23, SITES[:, None]), 2.0, np.ones(len(SITES), bool))
    caller = FilterCaller(BoundFunction(FILTERS[method].analyse), stacked=FILTERS[method].stacked)
    return caller(*arrays, localization, np.zeros(0), 5, {}).ensemble


@pytest.mark.parametrize("numbers", [2**17, 150], ids=["whole", "in pieces"])
@pytest.mark.parametrize("members", [4, 15])
def test_the_localized_enkf_is_the_textbooks_with_one_perturbation_for_all_cells(members, numbers, monkeypatch):
    monkeypatch.setattr(localizing, "_NUMBERS_AT_ONCE", numbers)
    ensemble, predicted, observed = arrays = uneven_problem(members)
    errors = np.random.default_rng(5).standard_normal(predicted.shape)
    errors -= errors.mean(axis=0)
    expected = ensemble.copy()
    for cell, weights in enumerate(WEIGHTS):
        near = weights > 0
        if near.any():
            R = np.diag(1 / weights[near])
            P = np.cov(ensemble[:, cell], predicted[:, near].T)
            gain = P[0, 1:] @ np.linalg.inv(P[1:, 1:] + R)
            expected[:, cell] += (observed[near] + errors[:, near] @ np.sqrt(R) - predicted[:, near]) @ gain
    np.testing.assert_allclose(stacked_analysis("enkf", arrays), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("method", ["etkf", "enkf-n"])
def test_each_patch_of_a_stack_gets_its_own_analysis(method, width):
    ensemble, predicted, observed = arrays = uneven_problem(6)
    expected = ensemble.copy()
    for cells in np.split(np.arange(23), range(width, 23, width)):
        scale = np.sqrt(np.maximum(oracle.gaspari_cohn(abs(cells.mean() - SITES) / 2.0), 0))
        near = scale > 1e-6
        if near.any():
            local = (ensemble[:, cells], (scale * predicted)[:, near], (scale * observed)[near])
            expected[:, cells] = FILTERS[method].analyse(*local)
    np.testing.assert_allclose(stacked_analysis(method, arrays, width), expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("error", [1e-2, 1e-4, 1e-8])
@pytest.mark.parametrize("members", [4, 15])
def test_the_enkf_takes_a_precise_observation_among_ordinary_ones(members, error):
    rng = np.random.default_rng(0)
    ensemble, observed = rng.normal(size=(members, 6)), rng.normal(size=6)
    std = np.array([error, 1, 1, 1, 1, 1])
    new = enkf.analyse(ensemble, ensemble / std, observed / std, rng)
    P = np.cov(ensemble.T)
    mean = ensemble.mean(axis=0)
    expected = mean + P @ np.linalg.solve(P + np.diag(std**2), observed - mean)
    np.testing.assert_allclose(new.mean(axis=0), expected, rtol=0, atol=1e-6)
    assert abs(new[:, 0] - observed[0]).max() < 4 * error


def test_the_eakfs_tapers_are_the_same_in_blocks_and_follow_the_gaps(monkeypatch):
    monkeypatch.setattr(localizing, "_NUMBERS_AT_ONCE", 100)
    patches = Patches.of(line(23), 1, 23, SITES[:, None])
    for missing in (1, 8):
        present = missing != SITES
        tapers = list(Localization(patches, 2.0, present).tapers_of_observations())
        np.testing.assert_allclose(tapers, WEIGHTS[np.r_[:23, SITES[present]]][:, present].T, atol=1e-14)


@pytest.mark.parametrize("method", ["etkf", "eakf"])
def test_a_large_system_needs_little_memory(method):
    """All its patches in one stack would take 10 MB for each array, and all its tapers 36 MB."""
    ensemble = np.random.default_rng(0).normal(size=(4, 1500))
    localization = Localization(Patches.of(ring(1500), 1, 1500, np.arange(1500)[:, None]), 50.0, np.ones(1500, bool))
    assert localization.reached.all()
    letkf = partial(analyse_each_patch, etkf.analyse, keep_far_observations=False, stacked=True)
    tracemalloc.start()
    (letkf if method == "etkf" else eakf.analyse)(ensemble, ensemble, ensemble[0], localization)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16e6


SOURCE = """
import numpy as np

def analyse(ensemble, predicted, observed, rng):
    X = ensemble - ensemble.mean(axis=-2, keepdims=True)
    Y = predicted - predicted.mean(axis=-2, keepdims=True)
    errors = rng.standard_normal(Y.shape[-2:])
    innovations = observed[..., None, :] + errors - errors.mean(axis=-2, keepdims=True) - predicted
    system = Y.mT @ Y + (Y.shape[-2] - 1) * np.eye(Y.shape[-1])
    return ensemble + innovations @ np.linalg.solve(system, Y.mT @ X)

analyse.stacked = True
"""
SHORT = {"cycles": 4, "spinup": 0, "truth.spinup_time": 1.0, "compiled": False, "output.trajectory": True}


def plan_with(folder, source, settings=None):
    (folder / "mine.py").write_text(source)
    own = {"filter.method": f"{folder / 'mine.py'}:analyse", "filter.localization": 1.5}
    return checked_plan(small(SHORT | own | (settings or {})))


def test_a_users_filter_gets_stacks_and_agrees_with_the_built_in_one(tmp_path):
    built_in = analysis_means(plan_with(tmp_path, SOURCE, {"filter.method": "enkf"}))
    np.testing.assert_allclose(analysis_means(plan_with(tmp_path, SOURCE)), built_in, atol=1e-9)


@pytest.mark.parametrize(
    ("right", "wrong", "words"),
    [
        ("ensemble.mean(axis=-2, keepdims=True)", "ensemble.mean(axis=0)", "differs by"),
        ("Y.shape[-2:]", "Y.shape", "differs by"),
        ("Y.shape[-2] - 1", "len(Y) - 1", "differs by"),
        ("Y.mT @ Y", "Y.T @ Y", "mine.py"),
    ],
)
def test_a_false_claim_is_refused_before_the_run(tmp_path, right, wrong, words):
    with pytest.raises(InputError, match=f"declared stacked, but fails.*{words}"):
        plan_with(tmp_path, SOURCE.replace(right, wrong))


def test_a_difference_that_the_trial_cannot_see_fails_the_run(tmp_path):
    """The trial's ensemble lies between 1 and 2."""
    source = SOURCE.replace("return ensemble +", "return max(1, ensemble.max() / 2) ** 0.01 * ensemble +")
    batch = batch_of(plan_with(tmp_path, source))
    batch.advance(0, 4)
    assert "In a stack, a patch's analysis differs" in batch.states.reason.item()


def test_the_claim_is_a_part_of_a_functions_identity():
    def analyse(ensemble, predicted, observed):
        return ensemble

    before = UserCode.from_function(analyse)
    analyse.stacked = True
    after = UserCode.from_function(analyse)
    assert after.digest != before.digest
    assert FilterCaller(BoundFunction(after)).stacked
