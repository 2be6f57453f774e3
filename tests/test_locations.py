"""A path means the same to every reader and writer: ``~`` is the home folder, and a URL is refused."""

import json
import os
import shutil
from pathlib import Path
from typing import get_args, get_type_hints

import pytest
import typer
import xarray as xr
from support import PRIOR, SWEEPS, nenkf_here, small

import nenkf_dask
from nenkf_dask import Experiment, InputError
from nenkf_dask.cli.app import app
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.locations import local_path

NILE = SWEEPS / "nile.toml"
URL = "s3://bucket/x"
URLS = [URL, "https://host.invalid/x", "file:///x", "S3://bucket", "simplecache::s3://bucket/x", "zip://x::a.zip"]


@pytest.fixture
def home(tmp_path, monkeypatch):
    """An empty home folder, beside an empty working folder."""
    for name in ("home", "work"):
        (tmp_path / name).mkdir()
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    monkeypatch.setenv("XDG_CACHE_HOME", cache)  # The compiled kernels stay where they are.
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path / "work")
    return tmp_path / "home"


@pytest.fixture(scope="module")
def other_store(client, tmp_path_factory):
    """The store of another experiment, to put where a path that is misread would lead."""
    store = tmp_path_factory.mktemp("other") / "a.zarr"
    nenkf_dask.run(small({"seed": 1}), store, client=client, progress=False)
    return store


def test_python_reads_and_writes_in_the_home_folder(home, run, client):
    first = run(small(PRIOR), "~/a.zarr")
    with pytest.raises(InputError, match="holds a different experiment"):
        run(small(PRIOR | {"seed": 8}), Path("~/a.zarr"))
    more = run(small(PRIOR | {"repeats": 2}), "~/b.zarr", reuse="~/a.zarr")
    assert more["rmse"][0] == first["rmse"][0] == xr.open_zarr("~/a.zarr")["rmse"][0]
    nenkf_dask.refine("~/a.zarr", "~/c.zarr", step=1.0, client=client, progress=False)
    assert sorted(os.listdir(home)) == ["a.zarr", "b.zarr", "c.zarr"]
    assert os.listdir() == []


def test_commands_read_and_write_in_the_home_folder(home, client):
    (home / "scheduler.json").write_text(json.dumps({"address": client.scheduler.address}))
    inputs = ["--set", "model.name=~/nile/level.py:step", "--set", "observations.file=~/nile/nile.csv"]
    for command in (
        ["init", "nile", "--out=~/nile"],
        ["check", "~/nile/nile.toml", *inputs],
        ["run", "~/nile/nile.toml", "--set", "cycles=5", "--out=~/a.zarr", "--scheduler-file=~/scheduler.json"],
        ["show", "~/a.zarr"],
        ["report", "~/a.zarr", "--out=~/a.html"],
    ):
        result = nenkf_here(*command)
        assert result.returncode == 0, result.stderr
    assert sorted(os.listdir(home)) == ["a.html", "a.zarr", "nile", "scheduler.json"]
    assert os.listdir() == []


def test_every_path_of_every_command_is_expanded_and_checked(home):
    checked = set()
    for command in app.registered_commands:
        for name, hint in get_type_hints(command.callback, include_extras=True).items():
            kind, *declarations = get_args(hint) or [hint]
            if kind in (Path, Path | None, list[Path]):
                parser = declarations[0].parser
                assert parser("~/x") == home / "x"
                with pytest.raises(typer.BadParameter, match="is a URL"):
                    parser(URL)
                checked.add(name)
    assert checked >= {"file", "out", "reuse", "store", "stores", "results", "scheduler_file"}
    assert checked >= {"tls_ca_file", "tls_cert", "tls_key"}


@pytest.mark.parametrize("kind", [str, Path])
@pytest.mark.parametrize("url", URLS)
def test_a_url_is_refused_also_once_pathlib_has_folded_it(url, kind):
    with pytest.raises(InputError, match="is a URL"):
        local_path(kind(url))


@pytest.mark.parametrize("name", ["run-12:30.zarr", "C:/x.zarr", "a::b.toml", "runs/at:/x.zarr", "x~/~y", "../x"])
def test_other_colons_and_tildes_are_plain_characters(name):
    assert local_path(name) == Path(name)


@pytest.mark.parametrize(
    "call",
    [
        lambda: nenkf_dask.run(URL),
        lambda: nenkf_dask.run(small(), URL),
        lambda: nenkf_dask.run(small(), "a.zarr", reuse=URL),
        lambda: nenkf_dask.run(NILE, "a.zarr", settings={"observations.file": Path(f"{URL}.csv")}),
        lambda: nenkf_dask.run(NILE, "a.zarr", settings={"model.name": f"{URL}.py:step"}),
        lambda: nenkf_dask.run(small({"truth.model.name": f"{URL}.py:step"}), "a.zarr"),
        lambda: nenkf_dask.refine(URL, "a.zarr", step=0.1),
        lambda: nenkf_dask.offline(URL),
    ],
)
def test_python_refuses_a_url_and_writes_nothing(home, call):
    with pytest.raises(InputError, match="is a URL"):
        call()
    assert os.listdir() == []


def test_a_command_refuses_a_url_and_names_the_flag(home):
    result = nenkf_here("run", NILE, "--out", URL)
    assert result.returncode == 2
    assert f"'--out': {URL} is a URL" in result.stderr
    assert os.listdir() == []


def test_the_home_folder_of_an_unknown_user_is_refused(home):
    with pytest.raises(InputError, match="no home folder ~no-such-user"):
        nenkf_dask.run(small(), "~no-such-user/a.zarr")


@pytest.mark.parametrize("name", ["a*.zarr", "a[1]?.zarr", "a #%20$HOME{x}.zarr", "~a.zarr", "./~/a1.zarr"])
def test_a_store_is_read_back_from_where_it_was_written(home, run, other_store, name):
    other = xr.open_zarr(shutil.copytree(other_store, "a1.zarr")).load()
    shutil.copytree("a1.zarr", home / "a1.zarr")
    written = run(small(), name)
    assert (Path.cwd() / name / "zarr.json").is_file()
    assert written["rmse"] == xr.open_zarr(name)["rmse"] != other["rmse"]
    assert json.loads(nenkf_here("show", name, "--json").stdout)["scores"]["rmse"]["mean"] == written["rmse"]


def test_the_parent_of_a_link_is_the_one_that_the_system_finds(home, run, other_store):
    (home / "project").mkdir()
    Path("link").symlink_to(home / "project")
    other = xr.open_zarr(shutil.copytree(other_store, "a.zarr")).load()
    assert run(small(), "link/../a.zarr")["rmse"] == xr.open_zarr(home / "a.zarr")["rmse"] != other["rmse"]

    for folder, volume in ((home, 1.0), (Path(), 2.0)):
        data = xr.Dataset({"volume": ("year", [volume] * 3)}, {"year": [1871, 1872, 1873]})
        data.to_zarr(folder / "flow.zarr", consolidated=False)
    nenkf_here("init", "nile", "--out", "link")
    plan = checked_plan(Experiment.load("link/nile.toml", {"observations.file": "../flow.zarr", "spinup": 0}))
    assert plan.inputs.measurements.values.ravel().tolist() == [1.0] * 3


def test_no_store_is_written_where_xarray_would_see_a_chain_of_urls(home, run, monkeypatch):
    with pytest.raises(InputError, match='has "::" in it'):
        run(small(), "a::b.zarr")
    assert "cannot name a job" in nenkf_here("submit", NILE, "--name", "a::b").stderr
    assert os.listdir() == []
    run(small(), "plain/a.zarr")
    Path("plain").rename("a::b")
    assert "Runs: 1 done" in nenkf_here("show", "a::b/a.zarr").stdout
    monkeypatch.chdir("a::b")
    with pytest.raises(InputError, match='has "::" in it'):
        run(small(), "b.zarr")
