"""A function that is given from Python counts by all the code and data that it reaches."""

import functools
import importlib
import sys

import pytest
from support import own_model

from nenkf_dask import InputError
from nenkf_dask.experiment.planning.doubts import doubts_about
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.methods.user_code import UserCode

SOURCE = """
RATE = {rate}

class Constants:
    rate = RATE

class Model:
    def step(self, x, forcing, t, dt):
        return {rate} * x
    __call__ = step

def step(x, forcing, t, dt, shift=0):
    return {rate} * x + shift

def with_constants(x, forcing, t, dt):
    return Constants.rate * x
"""
FORMS = {
    "partial": lambda module: functools.partial(module.step, shift=1),
    "method": lambda module: module.Model().step,
    "object": lambda module: module.Model(),
    "class of constants": lambda module: module.with_constants,
}


@pytest.mark.parametrize("form", FORMS)
def test_an_edit_changes_the_digest_and_nothing_else_does(form, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    codes = []
    for rate in (0.5, 0.5, 0.25):
        (tmp_path / "edited.py").write_text(SOURCE.format(rate=rate))
        importlib.invalidate_caches()
        codes.append(UserCode.from_function(FORMS[form](importlib.import_module("edited"))))
        del sys.modules["edited"]
    assert codes[0].digest == codes[1].digest != codes[2].digest
    assert [code.load()(8.0, 0, 0, 0) // 2 for code in codes] == [2, 2, 1]


def test_a_module_that_is_found_through_sys_path_gets_a_warning(tmp_path):
    (tmp_path / "src").mkdir()
    (tmp_path / "src" / "physics.py").write_text("RATE = 0.5")
    source = f"import sys\nsys.path.insert(0, {str(tmp_path / 'src')!r})\nfrom physics import RATE\n"
    (doubt,) = doubts_about(checked_plan(own_model(tmp_path, source + "def step(x, forcing, t, dt): return RATE * x")))
    assert "imports physics from elsewhere" in doubt


@pytest.fixture
def imported(tmp_path, monkeypatch):
    """Write files, and import the last of them."""
    monkeypatch.syspath_prepend(tmp_path)
    before = set(sys.modules)

    def imported(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text)
        importlib.invalidate_caches()
        return importlib.import_module(name.removesuffix(".py"))

    yield imported
    for name in set(sys.modules) - before:
        if str(tmp_path) in str(getattr(sys.modules[name], "__file__", "")):
            del sys.modules[name]


@pytest.mark.parametrize("decorator", ["numba.njit", "functools.cache"])
def test_a_decorated_helper_arrives_with_the_values_of_its_own_time(imported, decorator):
    source = f"import functools, numba\nK = 1\n@{decorator}\ndef rate(): return K\ndef step(): return rate()"
    module = imported({"decorated.py": source})
    first = UserCode.from_function(module.step).load()
    module.K = 5
    assert (first(), UserCode.from_function(module.step).load()()) == (1, 5)


def test_a_value_that_is_looked_up_by_a_text_counts(imported):
    source = "import constants\ndef step(): return getattr(constants, 'k'.upper())"
    module = imported({"constants.py": "K = 1", "looking.py": source})
    first = UserCode.from_function(module.step).digest
    assert UserCode.from_function(module.step).digest == first
    module.constants.K = 5
    assert UserCode.from_function(module.step).digest != first


def test_a_changed_constant_that_would_stay_behind_is_refused(imported):
    source = "def step():\n    from pond import rates\n    return rates.K"
    module = imported({"pond/__init__.py": "", "pond/rates.py": "K = 1.0", "late.py": source})
    module.step()
    UserCode.from_function(module.step)
    sys.modules["pond.rates"].K = 5.0
    with pytest.raises(InputError, match=r"pond\.rates\.K has another value"):
        UserCode.from_function(module.step)
