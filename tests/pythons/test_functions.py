"""Functions that are given from Python, between real interpreters. NENKF_PYTHONS lists the other ones."""

import json
import os
import subprocess
import sys
from itertools import permutations

import pytest
from support import ROOT

OTHERS = [python for python in os.environ.get("NENKF_PYTHONS", "").split(os.pathsep) if python]
PYTHONS = [sys.executable, *OTHERS]
KINDS = (ROOT / "tests" / "kinds_of_functions.py").read_text()

pytestmark = pytest.mark.skipif(not OTHERS, reason="NENKF_PYTHONS names no other Python.")

WRITE = """
import base64, json, cloudpickle
from nenkf_dask.methods.user_code import UserCode

def record(function):
    code = UserCode.from_function(function)
    fields = {key: value for key, value in vars(code).items() if key != "files"}
    earlier = base64.b64encode(cloudpickle.dumps(function)).decode()
    fields["pickled"] = base64.b64encode(code.pickled).decode()
    return {"code": fields, "earlier": earlier, "result": function(TABLE, 0, 1.0, 0.5).tobytes().hex()}

exec("def typed(x, forcing, t, dt): return np.cos(x)")
print(json.dumps({name: record(function) for name, function in (MODELS | {"typed": typed}).items()}))
"""
READ = """
import base64, json, sys
import numpy as np
from nenkf_dask.errors import InputError
from nenkf_dask.methods.user_code import UserCode

def result(code):
    try:
        return code.load()(np.linspace(0.0, 1.0, 4), 0, 1.0, 0.5).tobytes().hex()
    except InputError as error:
        return str(error)

results = {}
for name, record in json.load(sys.stdin).items():
    fields = record["code"] | {"pickled": base64.b64decode(record["code"]["pickled"])}
    earlier = UserCode("<python>", name, {}, "", pickled=base64.b64decode(record["earlier"]))
    results[name] = result(earlier if sys.argv[1:] else UserCode(**fields))
print(json.dumps(results))
"""
RUN = """
import sys
import numpy as np
from distributed import Client
import nenkf_dask

RATE = float(sys.argv[1])
def step(x, forcing, t, dt):
    return np.multiply(RATE, x) + forcing
if sys.argv[2] == "bytecode":
    exec("def step(x, forcing, t, dt): return np.multiply(RATE, x) + forcing")

experiment = nenkf_dask.Experiment(
    model={"name": step, "size": 2, "dt": 1.0}, noise={"sigma": 1.0}, cycles=5, spinup=0, compiled=False,
    initial={"mean": 0.0, "std": 1.0}, repeats=int(sys.argv[3]),
)
with Client(processes=False, n_workers=1, dashboard_address=None) as client:
    results = nenkf_dask.run(experiment, sys.argv[4], client=client, reuse=(sys.argv[5:] or [None])[0])
print(results["rmse"].values.ravel()[0].hex())
"""


def call(python, *arguments, **options):
    command = [python, *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.run(command, capture_output=True, text=True, timeout=120, env=environment, **options)


def output(python, *arguments, **options):
    done = call(python, *arguments, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def version_of(python):
    return output(python, "-c", "import sys; print('%d.%d' % sys.version_info[:2], end='')")


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    script = tmp_path_factory.mktemp("functions") / "script.py"
    script.write_text(KINDS + WRITE)
    return {python: json.loads(output(python, script)) for python in PYTHONS}


def test_the_digests_are_the_same_in_every_python(written):
    for name in written[sys.executable].keys() - {"typed"}:
        assert len({records[name]["code"]["digest"] for records in written.values()}) == 1, name


@pytest.mark.parametrize(("writer", "reader"), list(permutations(PYTHONS, 2)))
def test_source_gives_the_same_bits_and_bytecode_is_refused(written, writer, reader):
    results = json.loads(output(reader, "-c", READ, input=json.dumps(written[writer])))
    assert f"for Python {version_of(writer)}, and this is Python {version_of(reader)}" in results.pop("typed")
    assert results == {name: written[writer][name]["result"] for name in results}


@pytest.mark.parametrize("reader", PYTHONS)
@pytest.mark.parametrize("writer", PYTHONS)
def test_an_earlier_releases_pickle_runs_on_its_own_python_only(written, writer, reader):
    records = {name: record for name, record in written[writer].items() if name not in ("tuples", "enums")}
    results = json.loads(output(reader, "-c", READ, "earlier", input=json.dumps(records)))
    refusal = f"for Python {version_of(writer)}, and this is Python {version_of(reader)}"
    for name, result in results.items():
        assert result == records[name]["result"] if writer == reader else refusal in result, name


@pytest.mark.parametrize("other", OTHERS)
def test_a_store_goes_on_in_another_python(tmp_path, other):
    (tmp_path / "run.py").write_text(RUN)
    first = output(other, "run.py", 0.5, "source", 1, "a.zarr", cwd=tmp_path)
    assert output(sys.executable, "run.py", 0.5, "source", 1, "a.zarr", cwd=tmp_path) == first
    assert "different experiment" in call(sys.executable, "run.py", 0.25, "source", 1, "a.zarr", cwd=tmp_path).stderr
    output(sys.executable, "-m", "nenkf_dask", "run", "a.zarr", "--out", "b.zarr", "--workers", 1, cwd=tmp_path)
    assert output(other, "run.py", 0.5, "source", 1, "b.zarr", cwd=tmp_path) == first


def test_a_store_of_bytecode_is_refused_in_another_python(tmp_path):
    (tmp_path / "run.py").write_text(RUN)
    output(OTHERS[0], "run.py", 0.5, "bytecode", 1, "a.zarr", cwd=tmp_path)
    for arguments in (
        ("run.py", 0.5, "bytecode", 1, "a.zarr"),
        ("run.py", 0.5, "bytecode", 2, "b.zarr", "a.zarr"),
        ("-m", "nenkf_dask", "run", "a.zarr", "--out", "b.zarr"),
    ):
        assert "a.zarr needs another Python" in call(sys.executable, *arguments, cwd=tmp_path).stderr
