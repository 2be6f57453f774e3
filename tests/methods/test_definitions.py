"""A function from Python travels as its source, but only if that is the source of what is in memory."""

import importlib
import sys
from dataclasses import replace

import cloudpickle
import numpy as np
import pytest
from IPython.core.compilerop import CachingCompiler
from kinds_of_functions import MODELS
from support import ROOT

from nenkf_dask.errors import InputError
from nenkf_dask.methods import user_code
from nenkf_dask.methods.bytecode import THIS_PYTHON, holds_bytecode, pythons_for
from nenkf_dask.methods.user_code import UserCode

ARGUMENTS = (np.linspace(0.0, 1.0, 4), 0, 1.0, 0.5)
STEP = "def step(x):\n    return 2 * x\n"


@pytest.fixture
def imported(tmp_path, monkeypatch):
    """Return a function that writes a module's file, and returns the ``step`` of a fresh import."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def imported(source):
        sys.modules.pop("edited", None)
        (tmp_path / "edited.py").write_text(source)
        importlib.invalidate_caches()
        return importlib.import_module("edited").step

    yield imported
    sys.modules.pop("edited", None)


def from_a_cell(source):
    """Run a text as IPython runs a notebook's cell, and return its variables."""
    variables = {"__name__": "__main__"}
    exec(compile(source, CachingCompiler().cache(source), "exec"), variables)
    return variables


@pytest.mark.parametrize("kind", sorted(MODELS.keys() - {"numba"}))
def test_a_modules_function_travels_as_source(kind):
    expected = MODELS[kind](*ARGUMENTS)
    code = UserCode.from_function(MODELS[kind])
    assert not code.without_source
    assert not holds_bytecode(code.pickled)
    assert np.array_equal(code.load()(*ARGUMENTS), expected)


def test_a_notebooks_function_travels_as_source_and_keeps_its_digest_when_its_cell_moves():
    cell = (ROOT / "tests" / "kinds_of_functions.py").read_text()
    first = from_a_cell(cell)["MODELS"]
    moved = from_a_cell(f"# A comment.\n{cell}")["MODELS"]
    edited = from_a_cell(cell.replace("RATE = 0.5", "RATE = 0.25"))["MODELS"]
    for kind in MODELS:
        codes = [UserCode.from_function(models[kind]) for models in (first, moved, edited)]
        assert not codes[0].without_source, kind
        assert codes[0].digest == codes[1].digest != codes[2].digest, kind


@pytest.mark.parametrize("edit", ["3 * x", "2.0 * x", "2 + x", "2 * x +"])
def test_a_file_that_was_edited_after_the_import_does_not_stand_in(imported, tmp_path, edit):
    step = imported(STEP)
    (tmp_path / "edited.py").write_text(STEP.replace("2 * x", edit))
    code = UserCode.from_function(step)
    assert code.without_source == "step"
    assert code.sources == {"<python>": ""}
    assert repr(code.load()(5)) == "10"


def test_a_function_in_a_set_counts_by_its_code(imported):
    source = "TERMS = {lambda x: %d * x}\ndef step(x): return sum(term(x) for term in TERMS)"
    first, same, other = (UserCode.from_function(imported(source % factor)).digest for factor in (2, 2, 30))
    assert first == same != other


def test_an_object_keeps_its_digest_after_it_was_loaded_in_its_own_process():
    """cloudpickle then puts the loaded methods into the user's own class."""
    lake = from_a_cell("class Lake:\n    def __call__(self, x):\n        return 2 * x")["Lake"]()
    before = UserCode.from_function(lake)
    before.load()
    after = UserCode.from_function(lake)
    assert (after.digest, after.without_source) == (before.digest, "")


def test_bytecode_of_another_python_is_refused_before_it_is_loaded(monkeypatch):
    code = UserCode.from_function(eval("lambda x: abs(x)"))
    assert code.load()(-1) == 1
    with pytest.raises(InputError, match=r"only the bytecode of <lambda>, which is for Python 3\.9.*in a file"):
        replace(code, python="3.9").load()
    earlier = UserCode("<python>", "step", {}, "", pickled=cloudpickle.dumps(lambda x: abs(x)))
    assert pythons_for(earlier.pickled) == [THIS_PYTHON]
    monkeypatch.setattr(user_code, "THIS_PYTHON", "3.9")
    with pytest.raises(InputError, match="An earlier release kept only the bytecode of step"):
        earlier.load()
