"""Functions that are given from Python go between real interpreters, as source or else not at all."""

import json
from itertools import permutations, product

import pytest
from pythons.rig import PYTHONS, output
from support import ROOT

KINDS = (ROOT / "tests" / "kinds_of_functions.py").read_text()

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
MODELS |= {"typed": typed, "signed": lambda x, forcing, t, dt: +x}
print(json.dumps({name: record(function) for name, function in MODELS.items()}))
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


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    script = tmp_path_factory.mktemp("functions") / "script.py"
    script.write_text(KINDS + WRITE)
    return {python: json.loads(output(python, script)) for python in PYTHONS}


def test_the_digests_are_the_same_in_every_python(written):
    for name in written["3.11"].keys() - {"typed"}:
        assert len({records[name]["code"]["digest"] for records in written.values()}) == 1, name


@pytest.mark.parametrize(("writer", "reader"), list(permutations(PYTHONS, 2)))
def test_source_gives_the_same_bits_and_bytecode_is_refused(written, writer, reader):
    results = json.loads(output(reader, "-c", READ, input=json.dumps(written[writer])))
    assert f"for Python {writer}, and this is Python {reader}" in results.pop("typed")
    assert results == {name: written[writer][name]["result"] for name in results}


@pytest.mark.parametrize(("writer", "reader"), list(product(PYTHONS, repeat=2)))
def test_an_earlier_releases_pickle_runs_on_its_own_python_only(written, writer, reader):
    records = {name: record for name, record in written[writer].items() if name not in ("tuples", "enums")}
    results = json.loads(output(reader, "-c", READ, "earlier", input=json.dumps(records)))
    refusal = f"for Python {writer}, and this is Python {reader}"
    for name, result in results.items():
        assert (records[name]["result"] if writer == reader else refusal) in result, name


def test_syntax_that_the_reader_lacks_is_refused(tmp_path):
    newer = """MODELS = {"newer": lambda x, forcing, t, dt: x + len(f"{"quotes"}")}"""
    (tmp_path / "script.py").write_text(KINDS + newer + WRITE)
    results = json.loads(output("3.11", "-c", READ, input=output("3.12", tmp_path / "script.py")))
    assert "comes from Python 3.12, and Python 3.11 cannot load it (SyntaxError" in results["newer"]
