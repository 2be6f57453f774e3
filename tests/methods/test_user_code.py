"""A user's model: from a file, a module or Python; compiled or not; and when it fails."""

import itertools
import json
import textwrap

import numpy as np
import pytest
import xarray as xr
from support import SWEEPS, nenkf, nenkf_here, small
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask import Experiment, InputError, RunError
from nenkf_dask.compiled.models.steps import compiled_step
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.views.summary import summarize

DECAY = "def step(x, forcing, t, dt, rate):\n    return rate * x + forcing\n"
# print() with a file can be neither traced nor compiled, so these models run in Python.
IN_PYTHON = "    print(end='', file=None)\n"
TOML = """
cycles = 20
[model]
name = "%s"
size = 2
dt = 1.0
rate = 0.5
[noise]
sigma = 1.0
[initial]
mean = 0.0
std = 1.0
[truth]
spinup_time = 0.0
[filter]
members = 10
"""


@pytest.fixture
def write(tmp_path):
    def write(source, name="mine.py:step", **others):
        for file, text in {"mine": source, **others}.items():
            (tmp_path / f"{file}.py").write_text(textwrap.dedent(text))
        (tmp_path / "a.toml").write_text(TOML % name)
        return tmp_path / "a.toml"

    return write


def in_python(source):
    return source.replace(":\n", f":\n{IN_PYTHON}", 1)


def test_the_truncated_model_as_a_file_gives_the_built_in_results(run):
    own = {"name": f"{SWEEPS / 'state_noise.py'}:step", "size": 8, "dt": 0.005, "gain": 0.0, "a0": 19.169}
    common = {"grid.model.a0": [19.0, 19.169], "output.trajectory": True, "noise.phi": 0.984, "observations.every": 10}
    experiment = small(common | {"model": own, "truth.model.name": "lorenz96-truncated"})
    assert "traced" in compiled_step(checked_plan(experiment).variants[0].system.model, 30).how
    xr.testing.assert_allclose(run(experiment), run(small(common)), rtol=0, atol=1e-9)


def test_numba_rolls_along_an_axis_as_numpy_does():
    import numba

    import nenkf_dask.compiled.models.numba_step  # noqa: F401

    roll, x = numba.njit(lambda x, shift, axis: np.roll(x, shift, axis=axis)), np.arange(12.0).reshape(3, 4)
    for shift, axis in itertools.product(range(-5, 6), (-2, -1, 0, 1)):
        np.testing.assert_array_equal(roll(x, shift, axis), np.roll(x, shift, axis=axis))


def test_file_module_and_function_compiled_or_not_agree(run, write):
    rate = 0.5

    def step(x, forcing, t, dt, **keywords):
        return rate * x + forcing

    expected = run(write(DECAY))
    with_helper = in_python("def step(x, forcing, t, dt, rate):\n    return helper.scaled(x, rate) + forcing\n")
    file = write(f"import helper\n{with_helper}", "mine:step", helper="def scaled(x, rate): return rate * x")
    xr.testing.assert_equal(run(file), expected)
    xr.testing.assert_equal(run(file, settings={"model.name": step}), expected)


def test_arguments_arrive_as_they_were_written(run, write):
    source = """
    def step(x, forcing, t, dt, rate, count, label, switch, matrix, unset=7):
        assert (type(rate), type(count), label, switch, matrix.shape, unset) == (float, int, "a'b", True, (2, 2), 7)
        assert x.shape == forcing.shape and x.shape[1] == 2 and x.flags.c_contiguous and t == round(t) >= 0
        return rate * x @ matrix / len(range(count)) + forcing
    """
    settings = {"model.count": 1, "model.label": "a'b", "model.switch": True, "model.matrix": [[1, 0], [0, 1]]}
    settings["grid.model.count"] = [1, 2]
    dataset = run(write(source), settings=settings | {"grid.model.matrix[0][1]": [0, 0.5]})
    assert (dataset["status"] == 1).all()
    assert len(np.unique(dataset["rmse"])) == 4
    row_by_row = run(write(source), settings=settings | {"grid.model.matrix[1]": [0, 0.5]})
    np.testing.assert_array_equal(row_by_row["rmse"], dataset["rmse"])
    assert "counted row by row" in str(summarize(row_by_row)["warnings"])


@pytest.mark.parametrize("draw", ["rng.normal(size=x.shape)", "np.random.normal(size=x.shape)"])
def test_a_models_own_randomness_repeats(run, write, draw):
    arguments = "rate, rng" if draw.startswith("rng") else "rate"
    file = write(f"import numpy as np\ndef step(x, forcing, t, dt, {arguments}):\n    return rate * x + {draw}")
    first, second = (run(file, settings={"repeats": 2, "noise": None}, pack=pack) for pack in (1, "auto"))
    xr.testing.assert_equal(first, second)
    assert (first["spread"] > 0.5).all()


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return x[:, 0]", "mine.py, line 1: step returned float64 of shape (3,)"),
        ("return x.T", "of shape (2, 3)"),
        ("x += 1", "step returned nothing"),
        ("y = 1\n    return x / missing", "mine.py, line 3 (return x / missing): NameError"),
        ("raise SystemExit(3)", "mine.py, line 2"),
        ("return x +", "SyntaxError: invalid syntax (mine.py, line 2)"),
    ],
)
def test_check_names_the_users_line(write, body, message):
    result = nenkf_here("check", write(f"def step(x, forcing, t, dt, rate):\n    {body}\n"))
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
    assert message in result.stderr


FAILING = """def step(x, forcing, t, dt, rate):
    if rate > 0.7 and t > 5:
        raise ValueError('too fast')
    return rate * x + forcing
"""


def test_a_failure_marks_only_its_points_also_in_compiled_code(run, write):
    file = write(FAILING)
    assert "compiled by numba" in nenkf_here("check", file).stdout
    dataset = run(file, settings={"grid.model.rate": [0.9, 0.5, 0.8]}, pack=3)
    assert dataset["status"].values.ravel().tolist() == [3, 1, 3]
    assert dataset["reason"].values[0, 0] == "mine.py, line 3 (raise ValueError('too fast')): ValueError: too fast"


def test_a_copy_of_a_model_in_another_folder_is_compiled_too(tmp_path):
    """The copy is checked by another process, so that the two meet only in the cache on disk."""
    for folder, command in ((tmp_path / "original", nenkf_here), (tmp_path / "copy", nenkf)):
        folder.mkdir()
        (folder / "mine.py").write_text(FAILING)
        (folder / "a.toml").write_text(TOML % "mine.py:step")
        assert "compiled by numba" in command("check", folder / "a.toml").stdout


def test_a_failure_at_all_points_stops_early(run, write, tmp_path):
    grid = {"grid.model.rate": {"start": 0.8, "stop": 0.9, "step": 0.0001}}
    with pytest.raises(RunError, match=r"Stopped early.*too fast"):
        run(write(in_python(FAILING)), tmp_path / "a.zarr", settings=grid)
    assert (xr.open_zarr(tmp_path / "a.zarr", chunks=None)["status"] == 0).mean() > 0.9


def test_the_store_keeps_the_code_notices_a_change_and_does_not_run_it_when_read(run, write, tmp_path):
    mark, store = tmp_path / "ran", tmp_path / "a.zarr"
    source = f"open({str(mark)!r}, 'w').close()\n{in_python(DECAY)}"
    dataset = run(write(source), store)
    assert json.loads(dataset.attrs["models"])["mine.py:step"]["sources"] == {"mine": source}
    with pytest.raises(InputError, match=r"model.name: .step with code"):
        run(write(in_python(DECAY).replace("rate * x", "-rate * x")), store)
    mark.unlink()
    digest = json.loads(dataset.attrs["models"])["mine.py:step"]["digest"]
    for file in (store / "zarr.json", store / "work/metadata.json"):  # Under another digest, it is not yet loaded.
        file.write_text(file.read_text().replace(digest, digest[::-1]))
    assert (
        nenkf_here("show", store).returncode
        == nenkf_here("report", store, "--out", tmp_path / "r.html").returncode
        == 0
    )
    assert not mark.exists()


def test_a_function_is_compared_by_its_code_and_its_data(run, write, tmp_path):
    def model(gain):
        return lambda x, forcing, t, dt, **keywords: gain * x + forcing

    experiment = Experiment.load(write(DECAY))
    for _ in range(2):
        run(experiment, tmp_path / "a.zarr", settings={"model.name": model(0.5)})
    with pytest.raises(InputError, match=r"model\.name"):
        run(experiment, tmp_path / "a.zarr", settings={"model.name": model(0.6)})
