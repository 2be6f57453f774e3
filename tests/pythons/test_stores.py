"""The store of a function from Python goes on in another Python and in a later release, or is refused."""

import pytest
import zarr
from pythons.rig import EXPERIMENT, FIRST_RELEASE, SECOND_RELEASE, output, refusal, unpacked

from nenkf_dask.store.status import Status

RUN = """
from distributed import Client

repeats, out, *old = sys.argv[3:]
with Client(processes=False, n_workers=1, dashboard_address=None) as client:
    results = nenkf_dask.run(experiment(int(repeats)), out, client=client, **({"reuse": old[0]} if old else {}))
print(results["rmse"].values.ravel()[0].hex())
"""
FROM_THE_STORE = ("-m", "nenkf_dask", "run", "a.zarr", "--out", "copy.zarr", "--workers", 1)


@pytest.fixture(autouse=True)
def script(tmp_path, monkeypatch):
    (tmp_path / "run.py").write_text(EXPERIMENT + RUN)
    monkeypatch.chdir(tmp_path)


def make_unfinished(store):
    zarr.open_group(store)["status"][...] = Status.PENDING


@pytest.mark.parametrize(("writer", "reader"), [("3.13", "3.11"), ("3.11", "3.12")])
def test_source_goes_on_in_another_python(writer, reader):
    first = output(writer, "run.py", 0.5, "function", 1, "a.zarr")
    make_unfinished("a.zarr")
    assert "different experiment" in refusal(reader, "run.py", 0.25, "function", 1, "a.zarr")
    assert output(reader, "run.py", 0.5, "function", 1, "a.zarr") == first
    assert output(reader, "run.py", 0.5, "function", 2, "more.zarr", "a.zarr") == first
    assert "step with code" in refusal(reader, "run.py", 0.25, "function", 2, "other.zarr", "a.zarr")
    output(reader, *FROM_THE_STORE)
    assert output(writer, "run.py", 0.5, "function", 1, "copy.zarr") == first


def test_bytecode_is_read_but_not_run_in_another_python():
    output("3.12", "run.py", 0.5, "bytecode", 1, "a.zarr")
    output("3.11", "-m", "nenkf_dask", "show", "a.zarr")
    continuing = ("run.py", 0.5, "bytecode", 1, "a.zarr")
    reusing = ("run.py", 0.5, "bytecode", 2, "more.zarr", "a.zarr")
    for arguments in (continuing, reusing, FROM_THE_STORE):
        assert "a.zarr needs another Python" in refusal("3.11", *arguments)


@pytest.mark.parametrize(
    ("release", "model", "python", "other"),
    [
        (FIRST_RELEASE, "function", "3.11", "3.12"),
        (SECOND_RELEASE, "function", "3.12", "3.11"),
        (SECOND_RELEASE, "partial", "3.13", "3.12"),
    ],
)
def test_an_earlier_releases_store_goes_on_in_its_own_python_only(tmp_path, release, model, python, other):
    first = output(python, "run.py", 0.5, model, 1, "a.zarr", package=unpacked(release, tmp_path))
    make_unfinished("a.zarr")
    for arguments in (("run.py", 0.5, model, 1, "a.zarr"), FROM_THE_STORE):
        assert f"which is for Python {python}, and this is Python {other}" in refusal(other, *arguments)
    output(other, "-m", "nenkf_dask", "show", "a.zarr")
    assert "different experiment" in refusal(python, "run.py", 0.25, model, 1, "a.zarr")
    assert output(python, "run.py", 0.5, model, 1, "a.zarr") == first
    output(python, *FROM_THE_STORE)
    if model == "function":  # Those releases did not look at the code behind a partial.
        assert output(python, "run.py", 0.5, model, 2, "more.zarr", "a.zarr") == first
        assert "step with code" in refusal(python, "run.py", 0.25, model, 2, "other.zarr", "a.zarr")
