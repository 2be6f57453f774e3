"""Each mistake gets one message that names its cause, exit code 2, and nothing on the disk."""

import re

import pytest
from support import SWEEPS, nenkf_here, small

from nenkf_dask import InputError
from nenkf_dask.errors import MissingKeyError, NoColumnError, NotANumberError
from nenkf_dask.experiment.planning.trial import checked_plan

ESTIMATE, GRID, NILE = "case1-estimate", "case1-grid", "nile"
HOMOGENEOUS = "noise={structure='homogeneous', covariances=[%s]}"
MISTAKES = [
    (GRID, ["filter.membres=20"], "filter.membres is not a setting. Did you mean 'members'"),
    (GRID, ["members=20"], "Did you mean 'filter.members'"),
    (GRID, ["filter.cycles=20"], "Did you mean 'cycles'"),
    (GRID, ["nosie.sigma=2"], "Did you mean 'noise'"),
    (GRID, ["grid.noise.sgima=[1]"], "noise.sgima is not a setting. Did you mean 'noise.sigma'"),
    (GRID, ["grid.inflation=[1]"], "Did you mean 'filter.inflation'"),
    (GRID, ["grid.model.a2=[1.0]"], "model.a2 is not a parameter"),
    (GRID, ["grid.noise.sigma={start=1, stop=2, stpe=1}"], "Did you mean 'stop' or 'step'"),
    (GRID, ["model.name=lorenz69"], "Did you mean 'lorenz63' or 'lorenz96'"),
    (GRID, ["model.name="], "model.name is missing"),
    (GRID, ["noise.structure=iso"], "should be 'diagonal', 'exponential'"),
    (ESTIMATE, ["estimate.prior.noise.sigm={mean=1, std=1}"], "Did you mean 'noise.sigma'"),
    (ESTIMATE, ["estimate.prior.noise.sigma={mean=1, sd=1}"], "Did you mean 'std'"),
    (ESTIMATE, ["estimate.prior.noise.sigma=2"], "should be a table, such as { mean"),
    (GRID, ["filter.members=many"], "filter.members should be a whole number, not 'many'"),
    (GRID, ["filter.members=2.5"], "filter.members should be a whole number, not 2.5"),
    (GRID, ["repeats=true"], "repeats should be a whole number, not True"),
    (GRID, ["noise.sigma=nan"], "noise.sigma should be a number, a list of numbers or a file's name, not nan"),
    (GRID, ["model.a0='1'"], "model.a0 should be a number"),
    (GRID, ["filter=3"], "filter should be a table"),
    (GRID, ["filter.members=1"], "filter.members should be at least 2, not 1"),
    (GRID, ["noise.phi=1"], "noise.phi should be between -1 and 1"),
    (GRID, ["noise.phi=-1.5"], "noise.phi should be between -1 and 1"),
    (GRID, ["noise.sigma=[1, 2]"], 'A list needs structure = "diagonal"'),
    (GRID, ["noise.sigma="], "noise.sigma is missing. Add it to the experiment. The nature run"),
    (GRID, ["observations.error_std=0"], "observations.error_std should be greater than 0"),
    (GRID, ["observations.variables=[0, 8]"], "names variable 8, but the model has 8"),
    (GRID, ["grid.noise.sigma=[]"], "grid.noise.sigma is empty"),
    (GRID, ["grid={}"], "[grid] is empty"),
    (GRID, ["grid.noise.sigma.step=0"], "step is 0"),
    (GRID, ["grid.noise.sigma.step=-1"], "grid.noise.sigma is empty"),
    (GRID, ["grid.noise.sigma=2.0"], "should be a list of values or { start, stop, step }"),
    (GRID, ["grid.noise.sigma=[1, 1.0]"], "twice"),
    (GRID, ["grid.noise.sigma=[1, 2, -3]"], "Every value of grid.noise.sigma should be at least 0, not -3"),
    (GRID, ["grid.noise.sigma=[1, 'two']"], "At the grid point noise.sigma = 'two'"),
    (GRID, ["grid.noise.phi=[0.5, 1.0]"], "grid.noise.phi should be between -1 and 1"),
    (GRID, ["grid.filter.members=[20, 1]"], "At the grid point filter.members = 1"),
    (GRID, ["grid.cycles=[2500, 100]"], "At the grid point cycles = 100: spinup = 200"),
    (GRID, ["grid.repeats=[1, 2]"], "cannot be swept"),
    (GRID, ["grid=", "grid.noise.sigma[1]=[1.0]"], "noise.sigma is one number here"),
    (GRID, ["spinup=2500"], "leaves none of the 2500 cycles"),
    (ESTIMATE, ["grid.noise.sigma=[1, 2]"], "noise.sigma is both swept and estimated"),
    ("case4-estimate", ["grid.noise.sigma[2]=[1, 2]"], "both swept and estimated"),
    (GRID, ["noise.rho=0.3"], 'noise.rho has no effect with structure = "isotropic"'),
    (GRID, ["grid.noise.rho=[0.3]"], "noise.rho has no effect"),
    (ESTIMATE, ["estimate.prior.noise.rho={mean=1, std=1}"], "noise.rho has no effect"),
    (GRID, ["truth.noise.rho=0.3"], "truth.noise.rho has no effect"),
    ("two-scale1-grid", ["truth.noise.sigma=1"], "has no noise"),
    (GRID, ["filter.periodic=false"], "no effect without filter.localization"),
    (GRID, ["observations.time=year"], "no effect without observations.file"),
    (ESTIMATE, ["estimate.probe=0.1"], "no effect with estimate.method"),
    (NILE, ["observations.every=2"], "no effect with observations.file"),
    (NILE, ["truth.shared=true"], "no effect with observations.file"),
    (NILE, ["initial="], "[initial] is missing"),
    (NILE, ["cycles=101"], "the observations have 100 times"),
    (NILE, ["observations.columns={volme=0}"], "volume"),
    (NILE, ["model.rate=1.0"], "model.rate is not a parameter of level.py:step"),
    (NILE, ["model.name=level.py:stpe"], "has no function 'stpe'. It has: step"),
    (NILE, ["model.name=absent.py:step"], "there is no file"),
    (NILE, ["model.name=absent_module:step"], "No module named 'absent_module'"),
    (NILE, ["grid.model.dt=[1.0, 0.3]"], "lies between model steps"),
    (GRID, ["grid=", HOMOGENEOUS % "1, 2, 0, 0, 0"], "not positive semi-definite"),
    (GRID, ["grid=", HOMOGENEOUS % "1, 0"], "should have 5 values, not 2"),
    (
        GRID,  # each value is fine alone, and one pair is not
        [HOMOGENEOUS % "4, 0, 0, 0, 0", 'grid={"noise.covariances[1]"=[0, 1.5], "noise.covariances[2]"=[0, -1.5]}'],
        "[4.0, 1.5, -1.5, 0.0, 0.0] is not positive semi-definite",
    ),
    (
        GRID,
        ["observations={variables=[0, 1], error_covariance=[[1, 2], [2, 1]]}"],
        "error_covariance is not positive definite",
    ),
    (GRID, ["truth.model.dt=0.003"], "not a whole number of the truth's steps"),
    (GRID, ["truth.model.size=10"], "The truth has 10 variables"),
    (ESTIMATE, ["estimate.filters=1"], "estimate.filters should be at least 2"),
    (ESTIMATE, ["estimate.window=6000"], "no whole outer cycle"),
    (ESTIMATE, ["estimate.prior.noise.sigma.std=0"], "std should be greater than 0"),
    (ESTIMATE, ["estimate.prior.noise.sigma.lower=2"], "should lie between lower and upper"),
    (ESTIMATE, ["estimate.prior.filter.members={mean=9, std=1}"], "Sweep it in [grid]"),
    (ESTIMATE, ["estimate.prior.observations.error_std={mean=1, std=1}"], "Estimate filter.observation_std"),
    (ESTIMATE, ["estimate.prior.filter.observation_std={mean=1, std=1}"], 'estimate.method = "posterior" or'),
    ("case4-estimate", ["estimate.method=likelihood", "estimate.filters=9"], "should be at least 10"),
    (GRID, ["grid.noise.sigma.step=1e-300"], "over the limit of 5,000,000 runs"),
    (GRID, ["grid.filter.inflation={start=1, stop=2, step=1e-5}"], "over the limit of 5,000,000 runs"),
    (GRID, ["repeats=1", "grid.seed={start=0, stop=30000, step=1}"], "over the limit of 20,000"),
    (GRID, ["filter.members=1000000000"], "over the limit of 10,000"),
    (GRID, ["model.size=1000000", "filter.members=1000"], "of memory, over the limit"),
    (GRID, ["truth.spinup_time=1e300"], "more steps than the limit"),
    (GRID, ["noise.sigma"], "should be PATH=VALUE"),
]


@pytest.mark.parametrize(("preset", "assignments", "message"), MISTAKES, ids=[" ".join(row[1]) for row in MISTAKES])
def test_mistake(preset, assignments, message, tmp_path):
    options = [word for assignment in assignments for word in ("--set", assignment)]
    result = nenkf_here("run", SWEEPS / f"{preset}.toml", "--out", tmp_path / "new" / "out.zarr", *options)
    assert message in result.stderr
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert len(result.stderr) < 500
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cycles = = 3", "not valid TOML.*line 1"),
        ("cycles =\u00a03", r"cycles =\\xa03"),
        ("a = [\n1,\n2]\nb = two\nc = 3", "line 4.*'b = two'"),
        ("a = 1\nb = [1,\n2", "it ends too soon"),
        ("", "model is missing"),
        ('"noise.sigma" = 1\n[noise]\nsigma = 2', "noise.sigma is given twice"),
    ],
)
def test_broken_file(text, message, tmp_path):
    (tmp_path / "a.toml").write_text(text, "utf-8")
    result = nenkf_here("check", tmp_path / "a.toml")
    assert result.returncode == 2
    assert re.search(message, result.stderr)


@pytest.mark.parametrize("pack", ["0", "-1", "many", "1.5"])
def test_bad_pack(pack, tmp_path):
    result = nenkf_here("run", SWEEPS / "case1-grid.toml", "--out", tmp_path / "out.zarr", "--pack", pack)
    assert (result.returncode, "--pack should be" in result.stderr, any(tmp_path.iterdir())) == (2, True, False)


FILE = {"observations.file": "obs.csv", "truth": None, "cycles": None, "spinup": 0}


@pytest.mark.parametrize(
    ("settings", "kind", "key"),
    [
        ({"filter.membres": 20}, InputError, "filter.membres"),
        ({"filter.members": 2.5}, InputError, "filter.members"),
        ({"model": None}, MissingKeyError, "model"),
        ({"model.name": "lorenz69"}, InputError, "model.name"),
        ({"model.a2": 1.0}, InputError, "model.a2"),
        ({"noise.phi": 1.0}, InputError, "noise.phi"),
        ({"noise.rho": 0.3}, InputError, "noise.rho"),
        ({"noise.sigma": "absent.csv"}, InputError, "noise.sigma"),
        ({"noise": {"phi": 0.5}, "grid.noise.sigma": [1, 2]}, MissingKeyError, "noise.sigma"),
        ({"truth.noise.sigma": -1.0}, InputError, "truth.noise.sigma"),
        ({"observations.time": "year"}, InputError, "observations.time"),
        ({"grid.noise.sigma": [1, -3]}, InputError, "grid.noise.sigma"),
        ({"grid.noise.sigma": {"start": 1, "stop": 2}}, MissingKeyError, "grid.noise.sigma.step"),
        ({"grid.filter.members": [20, 1]}, InputError, "filter.members"),
        ({"grid.filter.members": [5, 9], "initial.mean": 0.0}, MissingKeyError, "initial.std"),
        ({"estimate.prior.noise.sigma": {"mean": 1, "std": 0}}, InputError, "estimate.prior.noise.sigma.std"),
        (FILE | {"observations.columns": {"z": 0}}, NoColumnError, "observations.columns"),
        (FILE | {"observations.columns": {"y": 0}, "observations.error_std": 1.0}, MissingKeyError, "initial"),
        ({"inputs": {"file": "obs.csv", "columns": ["z"]}}, NoColumnError, "inputs.columns"),
        ({"sample.file": "points.csv"}, NotANumberError, "sample.file"),
    ],
)
def test_an_error_has_a_type_and_the_key_at_fault(settings, kind, key, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "obs.csv").write_text("t,y\n0,1.5\n1,2.5\n")
    (tmp_path / "points.csv").write_text("noise.sigma,filter.inflation\n1,1.1\n2,1.2\n3,many\n")
    with pytest.raises(InputError) as caught:
        checked_plan(small(settings))
    assert (type(caught.value), caught.value.key) == (kind, key)
