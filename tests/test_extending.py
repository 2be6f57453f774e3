"""The examples of docs/how-to/extending.md, run as they are written."""

import os
import re

import numpy as np
import pytest
import xarray as xr
from support import ROOT, nenkf, nenkf_here

PAGE = (ROOT / "docs" / "how-to" / "extending.md").read_text("utf-8")
BLOCKS = re.findall(r"```(?:python|toml)\n(.*?)```", PAGE, re.DOTALL)
DENKF, DENKF_EXPERIMENT, DENKF_DECLARATION = BLOCKS[:3]
PACKAGE_FILES = dict(re.findall(r"`nenkf_dask/(\w+/\w+\.py)`:\n\n```python\n(.*?)```", PAGE, re.DOTALL))

# Every process then finds the new files as if they lay in the package, which itself stays as it is.
SITE = """
import importlib, pathlib
for folder in pathlib.Path(__file__).with_name("added").iterdir():
    importlib.import_module(f"nenkf_dask.{folder.name}").__path__.append(str(folder))
"""

ALL_AT_ONCE = """
cycles = 300
spinup = 20
[model]
name = "double-well"
size = 3
[noise]
structure = "common"
sigma = 2.0
correlation = 0.6
[observations]
operator = "power"
exponent = 3
error_std = 0.3
[filter]
method = "denkf"
members = 20
[estimate]
method = "damped"
filters = 4
[estimate.prior]
"noise.correlation" = { mean = 0.3, std = 0.2 }
[grid]
"filter.share" = [0.4, 0.5]
[output]
mae = true
bias = true
trajectory = true
"""


def test_the_denkf_is_short_and_reaches_its_published_score(run, tmp_path):
    (tmp_path / "denkf.py").write_text(DENKF)
    (tmp_path / "denkf.toml").write_text(DENKF_EXPERIMENT)
    assert len(DENKF.splitlines()) <= 20
    assert run(tmp_path / "denkf.toml")["rmse"].median().item() == pytest.approx(0.18, rel=0.1)


@pytest.fixture
def extended(tmp_path):
    """The command line of a package that has the page's files."""
    assert len(PACKAGE_FILES) == 8
    for name, source in (PACKAGE_FILES | {"filters/denkf.py": DENKF + DENKF_DECLARATION}).items():
        (tmp_path / "added" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "added" / name).write_text(source, "utf-8")
    (tmp_path / "sitecustomize.py").write_text(SITE)
    (tmp_path / "a.toml").write_text(ALL_AT_ONCE)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])}
    return lambda *arguments: nenkf(*arguments, cwd=tmp_path, env=environment)


def test_one_file_adds_each_kind_of_method(extended, tmp_path):
    nested = extended("run", "a.toml", "--out", "nested.zarr", "--workers", 1, "--pack", "auto")
    assert nested.returncode == 0, nested.stderr
    assert re.search(r"noise.correlation = .*true 0.6.*\n(.*\n)*  mae = ", nested.stdout)
    assert "Warning: The filter" not in nested.stdout
    distance = abs(xr.open_zarr(tmp_path / "nested.zarr", chunks=None)["theta"].mean("member") - 0.6)
    assert (distance.isel(outer_cycle=-1) < distance.isel(outer_cycle=0)).all()

    plain = extended("run", "a.toml", "--out", "plain.zarr", "--workers", 1, "--set", "estimate=", "--set", "grid=")
    assert plain.returncode == 0, plain.stderr
    result = xr.open_zarr(tmp_path / "plain.zarr", chunks=None).isel(repeat=0, cycle=slice(20, None))
    assert result["mae"].item() == pytest.approx(abs(result["analysis_mean"] - result["truth"]).mean().item())
    correlation = np.corrcoef(np.diff(result["truth"], axis=0).T)[np.triu_indices(3, 1)]
    np.testing.assert_allclose(correlation, 0.6, atol=0.15)
    assert "mae" in extended("show", "plain.zarr", "--csv").stdout.partition("\n")[0]
    assert result["bias"].dims == ("observation",)
    assert (abs(result["bias"]) < 0.2).all()
    assert "mae = " in nenkf("show", tmp_path / "plain.zarr").stdout  # also where the files are not installed

    noise = tmp_path / "added" / "noise" / "common.py"
    noise.write_text(noise.read_text("utf-8").replace("return sigma *", "return 3 * sigma *"), "utf-8")
    for stores in (["--out", "nested.zarr"], ["--out", "new.zarr", "--reuse", "nested.zarr"]):
        refusal = extended("run", "a.toml", *stores)
        assert refusal.returncode == 2
        assert "nested.zarr was computed with another version of noise/common.py" in refusal.stderr


def test_one_file_adds_a_strategy(extended, tmp_path):
    flags = ["--workers", 1, "--pack", "auto", "--set", "grid=", "--set", "cycles=40", "--set", "estimate.method=elite"]
    result = extended("run", "a.toml", "--out", "elite.zarr", *flags, "--set", "estimate.generations=3")
    assert result.returncode == 0, result.stderr
    assert re.search(r"strategy elite\):\n  noise.correlation = 0.\d+ +\(true 0.6\)\n", result.stdout)
    assert "nested" not in result.stdout
    assert nenkf_here("report", tmp_path / "elite.zarr", "--out", tmp_path / "elite.html").returncode == 0
    assert "Late estimates of noise.correlation" in (tmp_path / "elite.html").read_text("utf-8")
    store = xr.open_zarr(tmp_path / "elite.zarr", chunks=None)
    grid = ["--set", "estimate=", "--set", "grid={'noise.correlation' = {start = 0.0, stop = 0.95, step = 0.05}}"]
    assert extended("run", "a.toml", "--out", "grid.zarr", *flags[:-2], *grid).returncode == 0
    peak = xr.open_zarr(tmp_path / "grid.zarr", chunks=None)["log_likelihood"].max().item()
    assert store["log_likelihood"].item() == pytest.approx(peak, abs=0.2)


DRAWN = "    tell=tell, outputs=(__import__('nenkf_dask').methods.declarations.Output('all', '', ('draw',)),),"
ELITE = ["--set", "estimate.method=elite"]
BELL = ["--set", "noise={structure='bell', sigma=1.0, length=3.0}", "--set", "estimate=", "--set", "model.size=8"]


@pytest.mark.parametrize(
    ("file", "old", "new", "flags", "message"),
    [
        (
            "noise/common.py",
            "",
            "",
            ["--set", "noise.correlation=1.5"],
            "should be at least 0 and less than 1, not 1.5",
        ),
        ("noise/bell.py", "", "", BELL, "noise.length = 3 is too long for a ring of 8"),
        ("noise/common.py", "COMMON = ", "", [], "noise.structure should be 'bell', 'diagonal'"),
        ("noise/common.py", '"common"', '"diagonal"', [], r"common.py and .*diagonal.py both declare 'diagonal'"),
        ("noise/common.py", "import numpy as np", "", [], r"fails on trial numbers. common.py, line \d+ .*NameError"),
        ("noise/common.py", "(draws - mean))", "(draws - mean)).T", [], r"should be \(rows, size\) = \(4, 3\)"),
        ("noise/common.py", '"sigma", NOT_NEGATIVE', '"sigma", 2.0', [], r"common.py, line \d+ .*Write default="),
        ("scores/mae.py", 'Output("mae"', 'Output("rmse"', [], "both have an output 'rmse'"),
        ("scores/mae.py", 'Output("mae"', 'Output("status"', [], "the store both have an output 'status'"),
        ("scores/mae.py", '"lower"),)', '"lower"))', [], "A tuple of one item needs a comma"),
        ("scores/mae.py", '"truth"', '"truht"', [], "needs should be one of"),
        ("scores/mae.py", "truth).mean(axis=1)", "truth).mean()", [], r"terms gives the shape \(\)"),
        ("scores/bias.py", "sizes.observations", "sizes.members", [], r"should be \(cycles, \*total_shape\)"),
        ("scores/bias.py", 'dimensions=("observation",), ', "", [], "one for each of its dimensions"),
        ("strategies/elite.py", "theta(population.z)", "theta(population.z)[:, 0]", ELITE, r"should be \(runs, 1\)"),
        ("strategies/elite.py", '{"estimate":', '{"estimat":', ELITE, 'the answer has no "estimate"'),
        ("strategies/elite.py", "generation + 1, z", "generation, z", ELITE, "no answer after the 6 generations"),
        ("strategies/elite.py", "    tell=tell,", DRAWN, ELITE, r"draw with Budget\(draws=...\)"),
        ("observations/power.py", "x[:, sites]", "x[sites]", [], r"should be \(rows, observations\)"),
        ("models/double_well.py", "x**3", "x[0] ** 3", [], "double-well mixes the members"),
        ("filters/denkf.py", "Y @ gain\n", "gain\n", [], r"first analysis. denkf.py, line \d+"),
    ],
)
def test_a_mistake_in_an_added_method_is_one_message(extended, tmp_path, file, old, new, flags, message):
    path = tmp_path / "added" / file
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")
    result = extended("check", "a.toml", *flags)
    assert (result.returncode, result.stderr.count("\n")) == (2, 1), result.stderr
    assert re.search(message, result.stderr), result.stderr
