"""A package of the user's travels and counts like a single file."""

import importlib
import sys
from dataclasses import replace

import numpy as np
import pytest

from nenkf_dask import Experiment, InputError
from nenkf_dask.compiled.layout import aligned_zeros, padded
from nenkf_dask.compiled.models.convention import C_STEP, NUMBERS
from nenkf_dask.compiled.models.numba_step import compile_step
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.document.written import MODEL
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.isolation import temporary_process
from nenkf_dask.methods.calls import BoundFunction
from nenkf_dask.methods.declared_files import DeclaredFiles
from nenkf_dask.methods.user_code import UserCode
from nenkf_dask.models.clock import clock_of
from nenkf_dask.models.interface import BoundModel
from nenkf_dask.store.editions import changed_meanings

LAKE = {
    "lake/__init__.py": "__all__ = ['physics']",
    "lake/physics.py": "import lake.deep.values, random\ndef gain(): return lake.deep.values.GAIN",
    "lake/random.py": "raise ImportError('This is not the standard module.')",
    "lake/deep/__init__.py": "",
    "lake/deep/values.py": "from ..units import ONE\nGAIN = ONE * @GAIN@",
    "lake/units.py": "ONE = 1.0",
    "lake/ice.py": "from . import physics\nclass Ice:\n    def gain(self): return physics.gain()",
    "lake/plots.py": "This file is not imported, so it need not even be Python.",
    "loose/inner/values.py": "GAIN = @GAIN@",
    "numpy/fft.py": "A folder without __init__.py does not hide a library.",
}
# Each has the lines above the function, the lines in it, and the value.
IMPORTS = [
    ("from lake.physics import gain", "pass", "gain()"),
    ("import lake.deep.values", "pass", "lake.deep.values.GAIN"),
    ("import lake.deep.values as v", "pass", "v.GAIN"),
    ("from lake import physics", "pass", "physics.gain()"),
    ("from lake import *", "pass", "physics.gain()"),
    ("from lake.ice import Ice", "pass", "Ice().gain()"),
    ("import loose.inner.values, numpy.fft", "pass", "loose.inner.values.GAIN"),
    ("", "from lake.physics import gain", "gain()"),
    ("", "def inner(): import lake.physics; return lake.physics.gain()", "inner()"),
    ("", "from loose.inner import values", "values.GAIN"),
]
TOML = """
cycles = 3
spinup = 0
model = { name = "mine.py:step", size = 1, dt = 1.0 }
initial = { mean = 0.0, std = 1e-9 }
truth = { spinup_time = 0.0 }
filter = { members = 4, initial_spread = 1e-9 }
output = { trajectory = true }
"""


def step_source(above, within, value):
    return f"{above}\ndef step(x, forcing, t, dt):\n    {within}\n    return x + {value}\n"


def write(folder, gain, files):
    for name, text in (LAKE | files).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text.replace("@GAIN@", repr(gain)))
    return folder


def find(folder, name, edition=3):
    place, _, function = name.rpartition(":")
    if place.endswith(".py"):
        return UserCode.from_file(folder / place, function, edition >= 3)
    return UserCode.from_module(place, function, folder, edition >= 3)


def from_python(folder, module, edition=3):
    """As a script in the folder would give it. Afterwards, this process can import none of the folder's modules."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.setattr(sys, "dont_write_bytecode", True)
        try:
            return UserCode.from_function(importlib.import_module(module).step, edition >= 3)
        finally:
            for name in [name for name in sys.modules if name.partition(".")[0] in ("mine", "lake", "loose")]:
                del sys.modules[name]


def assert_travels_and_counts(folder, files, read):
    codes = []
    for gain in (2.0, 3.0, 2.0):
        write(folder, gain, files)
        codes.append(read())
    folder.rename(folder.with_name(f"{folder.name}-gone"))
    assert [code.load()(1.0, 0, 0, 0) for code in codes] == [3.0, 4.0, 3.0]
    assert codes[0].digest == codes[2].digest != codes[1].digest


@pytest.mark.parametrize("lines", IMPORTS, ids=" ".join)
@pytest.mark.parametrize("given", ["file", "function"])
def test_every_kind_of_import(tmp_path, lines, given):
    files = {"mine.py": step_source(*lines)}
    read = {"file": lambda: find(tmp_path, "mine.py:step"), "function": lambda: from_python(tmp_path, "mine")}
    assert_travels_and_counts(tmp_path, files, read[given])


@pytest.mark.parametrize(
    ("name", "file", "above", "within"),
    [
        ("lake.model:step", "lake/model.py", "from .physics import gain", "pass"),
        ("lake/model.py:step", "lake/model.py", "from .physics import gain", "pass"),
        ("lake/deep/model.py:step", "lake/deep/model.py", "from ..physics import gain", "pass"),
        ("lake/deep/model.py:step", "lake/deep/model.py", "from lake.physics import gain", "pass"),
        ("lake:step", "lake/__init__.py", "from .physics import gain", "pass"),
        ("lake.py:step", "lake.py", "from lake.physics import gain", "pass"),
        ("version.2.py:step", "version.2.py", "from lake.physics import gain", "pass"),
        ("loose.inner.model:step", "loose/inner/model.py", "from lake.physics import gain", "pass"),
        ("from Python", "lake/model.py", "", "from .physics import gain"),
    ],
)
def test_a_model_that_lies_in_the_package(tmp_path, name, file, above, within):
    def read():
        return from_python(tmp_path, "lake.model") if name == "from Python" else find(tmp_path, name)

    assert_travels_and_counts(tmp_path, {file: step_source(above, within, "gain()")}, read)


def test_a_packages_data_lie_beside_it_and_a_computed_import_has_to_be_declared(tmp_path):
    source = "import importlib, importlib.resources\ndef step(x, forcing, t, dt):\n"
    source += "    table = importlib.resources.files(__package__).joinpath('table.txt').read_text()\n"
    source += "    return float(table) + importlib.import_module('.deep.values', __package__).GAIN"
    write(tmp_path, 2.0, {"lake/model.py": source, "lake/table.txt": "5"})
    code = find(tmp_path, "lake.model:step")
    with pytest.raises(ImportError, match=r"No import statement names .*deep.*model\.files"):
        code.load()(0, 0, 0, 0)
    files = {file.relative_to(tmp_path).as_posix(): file.read_bytes() for file in tmp_path.glob("lake/**/*.*")}
    (tmp_path / "lake" / "table.txt").write_text("6")
    assert replace(code, files=DeclaredFiles(files)).load()(0, 0, 0, 0) == 7.0


def test_a_model_a_filter_and_an_operator_follow_an_edit_on_the_same_workers(run, tmp_path):
    model = "from lake.deep.values import GAIN\ndef step(x, forcing, t, dt):\n    return x + GAIN\n"
    model += "def observe(x, t):\n    return 0 * x + GAIN\n"
    model += "def analyse(ensemble, predicted, observed):\n    return ensemble + predicted\n"
    settings = {"filter.method": "mine.py:analyse", "observations.operator": "mine.py:observe"}
    write(tmp_path, 1.0, {"mine.py": model, "a.toml": TOML})
    first = run(tmp_path / "a.toml", tmp_path / "a.zarr", settings=settings)
    write(tmp_path, 10.0, {})
    with pytest.raises(InputError, match=r"(?s)model\.name: .step with code"):
        run(tmp_path / "a.toml", tmp_path / "a.zarr", settings=settings)
    second = run(tmp_path / "a.toml", settings=settings)
    for gain, result in ((1.0, first), (10.0, second)):
        np.testing.assert_allclose(result["truth"][0, :, 0], gain * np.arange(3), atol=1e-6)
        np.testing.assert_allclose(result["analysis_mean"][0, :, 0], gain * np.array([1, 3, 5]), atol=1e-6)


def test_an_error_names_the_packages_line_and_module(tmp_path):
    write(tmp_path, 1.0, {"mine.py": "import lake.physics", "lake/units.py": "\nimport lake.lost"})
    message = r"units.py, line 2 \(import lake.lost\): ModuleNotFoundError: No module named 'lake.lost'"
    with pytest.raises(InputError, match=message), temporary_process():
        Inputs(tmp_path).find_code("mine.py:step", MODEL, "model.name")


def test_the_digests_of_store_format_2_stay_for_single_files_and_in_its_edition(tmp_path):
    """The expected digests are those that the release with that format computes."""
    files = {"one.py": "import a, b, numpy.fft\nfrom .c import C", "a.py": "import c", "b.py": "B = 1", "c.py": "C = 2"}
    write(tmp_path, 1.0, files | {"mine.py": "import a, lake.physics"})
    assert find(tmp_path, "one.py:step").digest[:12] == "91fc75b36115"
    assert find(tmp_path, "mine.py:step", edition=2).digest[:12] == "f66c62bd97a4"
    assert not find(tmp_path, "one.py:step").uses_packages


@pytest.mark.parametrize("edition", [2, 3])
def test_a_package_has_changed_its_meaning(tmp_path, monkeypatch, edition):
    write(tmp_path, 1.0, {"mine.py": step_source(*IMPORTS[0]), "a.toml": TOML})
    monkeypatch.syspath_prepend(tmp_path)  # Edition 2 finds a package as Python does.
    with temporary_process():
        plan = Plan(Experiment.load(tmp_path / "a.toml").to_dict(), Inputs(tmp_path, edition=edition))
    assert "the packages or classes that mine.py:step uses" in changed_meanings(plan)[0]


@pytest.mark.parametrize("given", ["file", "function"])
def test_compiled_code_is_not_taken_from_the_cache_after_an_edit(tmp_path, given):
    model = step_source("from lake.fast import gain", "pass", "gain()")
    files = {"mine.py": model, "lake/fast.py": "from .deep.values import GAIN\ndef gain(): return GAIN"}
    for gain in (2.0, 3.0):
        write(tmp_path, gain, files)
        code = find(tmp_path, "mine.py:step") if given == "file" else from_python(tmp_path, "mine")
        bound = BoundModel("mine", BoundFunction(code), 1, 1, 1.0, clock_of(0.0, 1.0))
        arrays = [aligned_zeros(1, padded(1)) for _ in range(4)]
        compiled, _ = compile_step(bound)
        assert C_STEP(compiled.address)(*(array.ctypes.data_as(NUMBERS) for array in arrays), 1, 0.0, 1.0, 0) == 0
        assert arrays[0][0, 0] == gain
