"""The commands as a new user meets them."""

import re
import subprocess
import sys
import zipfile

import pytest
from support import NENKF, ROOT, SWEEPS, nenkf_here

from nenkf_dask import presets


def test_init_prints_the_command_with_packing_where_that_pays(tmp_path):
    assert nenkf_here("init", "case1-estimate", "--out", tmp_path).stdout.endswith("case1-estimate.zarr --pack auto\n")
    assert "--pack" not in nenkf_here("init", "lorenz96-localization", "--out", tmp_path).stdout


def test_init_prints_the_commands_that_follow_a_preset(tmp_path):
    *_, run, show, report = nenkf_here("init", "lorenz96-ensemble-size", "--out", tmp_path).stdout.splitlines()
    assert [line.split()[1] for line in (run, show, report)] == ["run", "show", "report"]


def test_a_long_unpacked_run_advises_packing(tmp_path):
    command = [*NENKF, "run", SWEEPS / "case1-estimate.toml", "--out", tmp_path / "out.zarr", "--workers", "1"]
    command += ["--set", "estimate.window=1", "--set", "repeats=1"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True) as process:
        advice = next((line for line in process.stderr if "--pack auto" in line), "")
        process.terminate()
        process.stderr.read()
    assert advice.startswith("Packing would be about")


def test_check_counts_the_compile_in_the_memory_of_a_process():
    assert "400 MB while it compiles" in nenkf_here("check", SWEEPS / "nile.toml").stdout


def test_init_lists_copies_and_never_overwrites(tmp_path):
    listed = nenkf_here("init").stdout
    assert all(re.search(rf"^{file.stem} +\w", listed, re.MULTILINE) for file in SWEEPS.glob("*.toml"))
    for _ in range(2):
        assert nenkf_here("init", "nile", "--out", tmp_path).returncode == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["level.py", "nile.csv", "nile.toml"]
    (tmp_path / "level.py").write_text("mine")
    assert nenkf_here("init", "nile", "--out", tmp_path).returncode == 2
    assert (tmp_path / "level.py").read_text() == "mine"
    assert "Did you mean 'nile'" in nenkf_here("init", "nil").stderr


@pytest.mark.parametrize(("preset", "tasks"), [("case1-grid", "41"), ("case1-estimate", "16,000")])
def test_check_counts_the_tasks(preset, tasks):
    printed = nenkf_here("check", SWEEPS / f"{preset}.toml", "--workers", 2).stdout
    assert re.search(rf"Tasks: +{tasks} with --pack 1\nMemory: .*\nDisk: .*\nTime: +about \d", printed)


def test_check_prints_the_command_with_packing_where_tasks_are_tiny():
    arguments = ("check", SWEEPS / "case1-estimate.toml", "--set", "estimate.window = 1", "--set", "repeats=1")
    advice = "--out case1-estimate.zarr --set 'estimate.window = 1' --set repeats=1 --pack auto\n"
    assert advice in nenkf_here(*arguments).stdout
    assert "--out" not in nenkf_here(*arguments, "--pack", "auto").stdout


@pytest.mark.parametrize("arguments", [["--help"], ["run", "--help"], ["run", "a.toml", "--out", "a.zarr"]])
def test_help_and_input_errors_import_neither_numba_nor_dask(arguments, tmp_path):
    (tmp_path / "a.toml").write_text("[model]\nname = 'lorenz96'\n[filter]\ninflation = -1")
    command = [sys.executable, "-X", "importtime", "-m", "nenkf_dask", *arguments]
    result = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, check=False)
    imported = set(re.findall(r"\| +(\w+)$", result.stderr, re.MULTILINE))
    assert result.returncode == (0 if "--help" in arguments else 2)
    assert "typer" in imported
    assert not imported & {"numba", "dask", "distributed", "xarray", "bokeh"}


def test_the_wheel_holds_the_presets_and_the_report_template(tmp_path):
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT], check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    assert (tmp_path / "site" / "nenkf_dask" / "views" / "html" / "report.html").exists()
    code = "from nenkf_dask import presets; print(presets.FOLDER, *presets.descriptions())"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path / "site", text=True)
    assert printed.split() == [str(tmp_path / "site" / "nenkf_dask" / "sweeps"), *presets.descriptions()]
