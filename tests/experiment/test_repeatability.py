"""A function whose result depends on its earlier calls is refused, and one with a harmless cache is not."""

import shutil
import subprocess

import pytest
from support import own_model

from nenkf_dask import InputError
from nenkf_dask.experiment.planning.trial import checked_plan

STEP = "def step(x, forcing, t, dt, rate=0.5):\n"
CACHED_GAIN = STEP + "    return kept.setdefault('gain', np.exp(-rate)) * x"
KEEPS_STATE = {
    "a leapfrog's last step": (STEP + "    old = kept.get('x', 0); kept['x'] = x.mean(); return x + old", {}),
    "a counter": (STEP + "    kept['n'] = kept.get('n', 0) + 1; return x + (kept['n'] % 6 == 0)", {}),
    "a default": ("def step(x, forcing, t, dt, seen=[]):\n    seen.append(t); return x * len(seen)", {}),
    "a cache that ignores a swept parameter": (CACHED_GAIN, {"grid.model.rate": [0.1, 0.2]}),
    "or an estimated one": (CACHED_GAIN, {"estimate.prior.model.rate": {"mean": 0.5, "std": 0.1}}),
    "or the truth's": (CACHED_GAIN, {"truth.model.rate": 0.7}),
    "an adaptive filter": (
        STEP + "    return x\ndef analyse(ensemble, predicted, observed):\n"
        "    kept['size'] = 0.99 * kept.get('size', 1) + 0.01 * np.clip(abs(observed).max(), 1, 1.5)\n"
        "    return kept['size'] * ensemble",
        {"filter.method": "mine.py:analyse"},
    ),
    "an operator": (
        STEP + "    return x\ndef observe(x, t):\n    return x + kept.setdefault('t', t)",
        {"observations.operator": "mine.py:observe"},
    ),
}


@pytest.mark.parametrize("case", KEEPS_STATE)
def test_a_function_that_keeps_state_is_refused(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source, settings = KEEPS_STATE[case]
    with pytest.raises(InputError, match=r"keeps something between calls.*further variables of x"):
        checked_plan(own_model(tmp_path, "kept = {}\n" + source, settings))


def test_so_is_a_closure_from_python(tmp_path):
    calls = []

    def step(x, forcing, t, dt):
        calls.append(t)
        return x / len(calls)

    with pytest.raises(InputError, match="keeps something between calls"):
        checked_plan(own_model(tmp_path, "", {"model.name": step}))


@pytest.mark.skipif(not shutil.which("gfortran"), reason="needs gfortran")
def test_so_is_a_library_with_a_saved_variable(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    library = "integer function calls() bind(c)\n integer :: n = 0\n n = n + 1\n calls = n\nend\n"
    (tmp_path / "saved.f90").write_text(library)
    subprocess.run(["gfortran", "-shared", "-fPIC", "saved.f90", "-o", "saved.so"], check=True)
    source = "import ctypes\nsaved = ctypes.CDLL(__file__.replace('mine.py', 'saved.so'))\n"
    with pytest.raises(InputError, match="keeps something between calls"):
        checked_plan(own_model(tmp_path, source + STEP + "    return x + saved.calls()", {"model.files": ["saved.so"]}))


@pytest.mark.parametrize(
    ("source", "settings"),
    [
        (CACHED_GAIN, {"grid.noise.sigma": [0.1, 0.2]}),
        (STEP + "    return kept.setdefault(rate, np.exp(-rate)) * x", {"grid.model.rate": [0.1, 0.2]}),
        (STEP + "    kept[len(kept)] = t; return x", {}),
    ],
    ids=["a cache of a fixed parameter", "a cache by the parameter", "a log"],
)
def test_what_changes_no_result_may_be_kept(source, settings, tmp_path):
    assert checked_plan(own_model(tmp_path, "kept = {}\n" + source, settings)).inputs.doubts == []


@pytest.mark.parametrize(
    "source",
    [
        STEP + "    return x + np.random.default_rng().normal(size=x.shape)",
        "SHIFT = np.random.default_rng().normal()\n" + STEP + "    return x + SHIFT",
    ],
    ids=["in each call", "at import"],
)
def test_randomness_that_cannot_be_seeded_gets_a_warning(source, tmp_path):
    (doubt,) = checked_plan(own_model(tmp_path, source)).inputs.doubts
    assert "do not repeat" in doubt


@pytest.mark.parametrize(("condition", "warns"), [("x.max() > 100", True), ("not heating", False)])
def test_a_global_that_no_trial_call_assigned_to_gets_a_warning(condition, warns, tmp_path):
    source = f"heating = False\n{STEP}    global heating\n    if {condition}:\n        heating = True\n"
    source += "    return x + heating"
    doubts = checked_plan(own_model(tmp_path, source)).inputs.doubts
    assert ["global variable heating" in doubt for doubt in doubts] == [True] * warns
