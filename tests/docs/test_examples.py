"""Every page's examples run as they are written, and print what the page shows."""

import contextlib
import io
import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from resilience.rig import Processes
from support import ROOT, SWEEPS, nenkf_here
from trial_process import one_trial_process  # noqa: F401

from docs import manual
from nenkf_dask import isolation, session

RUNNABLE = [name for name in manual.PAGES if re.search("^```(console|python)", manual.read(name), re.MULTILINE)]


def run_command(line, client, start):
    """All that a command prints. Runs use the tests' cluster, and a service takes free ports."""
    program, *arguments = shlex.split(line)
    if program != "nenkf":
        if shutil.which(program) is None:
            pytest.skip(f"{program} is not installed")
        return subprocess.check_output([program, *arguments], text=True)
    if arguments[-1] == "&":
        return start.nenkf(*arguments[:-1], "--port", 0, "--dashboard-port", 0, "--workers", 1).says("Serving").string
    if arguments[0] in ("run", "refine"):
        arguments += ["--scheduler", client.scheduler.address]
    result = nenkf_here(*arguments)
    assert result.returncode == 0 or result.stderr.startswith("Error"), result.stderr
    return result.stdout + result.stderr


def follow(page, client):
    """Do what a page says. Yields the lines that it shows, each time with what was printed."""
    names = {}
    with Processes() as start:
        for block in manual.blocks(page):
            if block.file:
                Path(block.file).parent.mkdir(parents=True, exist_ok=True)
                Path(block.file).write_text(block.text, "utf-8")
            elif block.language == "python":
                with contextlib.redirect_stdout(io.StringIO()) as printed:
                    exec(block.text, names)
                yield block.printed.splitlines(), printed.getvalue()
            elif block.language == "console":
                for command, answer in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", block.text, re.MULTILINE):
                    printed = run_command(command, client, start)
                    assert printed.startswith("Error") == answer.startswith("Error"), printed
                    yield answer.splitlines(), printed


@pytest.fixture
def check(client, tmp_path, monkeypatch):
    """Follow a page in a folder of its own, and return how many lines were compared."""
    monkeypatch.chdir(tmp_path)
    isolation.run_isolated(os.chdir, tmp_path)  # All pages try their models in one process.
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.setattr(session, "connect", lambda _: contextlib.nullcontext(client))
    (tmp_path / "sweeps").symlink_to(SWEEPS)  # The README's example runs in a clone.

    def check(page):
        compared = 0
        for shown, printed in follow(page, client):
            manual.check_answer(shown, printed)
            compared += len(shown)
        return compared

    return check


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("name", RUNNABLE)
def test_a_page_runs_as_written(check, name):
    # The blocks of this page that are files of the package are run by tests/test_extending.py.
    page = manual.read(name).partition("To make it a built-in filter")[0]
    assert check(page) > 0


def test_a_page_with_a_wrong_answer_fails(check):
    wrong = manual.read("docs/reference/summary.md").replace("noise.sigma = 35,", "noise.sigma = 40,")
    with pytest.raises(AssertionError, match=r"noise\.sigma = 40, .* is not in"):
        check(wrong)


def test_the_notebook_runs_and_finds_the_parameters_that_made_its_data(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "example.ipynb", as_version=4)
    NotebookClient(notebook, timeout=400, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    posterior, estimates, sample = (output["data"] for output in outputs if output["output_type"] == "execute_result")
    assert "Prior and posterior of model.rate" in posterior["text/html"]
    found = dict(re.findall(r"model\.(\w+) +([\d.]+)", estimates["text/plain"]))
    assert (float(found["rate"]), float(found["room"])) == pytest.approx((0.05, 21), rel=0.05)
    assert "Which settings matter" in sample["text/html"]
    assert len(list((tmp_path / "figures").glob("*.pdf"))) == 2


@pytest.mark.parametrize(
    ("shown", "printed", "expected"),
    [
        ("rmse = 0.19312", "rmse = 0.19313", True),
        ("sigma = 35", "sigma = 35.0", True),
        ("gain = 0.30 ± 0.05", "gain = 0.36 ± 0.06", True),
        ("a = 4 ± 1, 90% interval 2 to 6", "a = 4 ± 1, 90% interval 3 to 7", True),
        ("a = 4 ± 1, 90% interval 2 to 6", "a = 4 ± 1, 90% interval 2 to 9", False),
        ("inflation = 1.03", "inflation = 1.04", False),
        ("localization = 10", "localization = 100", False),
        ("from 1871 to 1970", "from 1872 to 1970", False),
        ("a1 = -0.8", "a1 = 0.8", False),
        ("dt = 1e-05", "dt = 1e-06", False),
        ("gain = 0.30 ± 0.05", "gain = 0.45 ± 0.05", False),
        ("gain = 0.30 ± 0.05", "gain = 0.30 ± 0.50", False),
        ("gain = 0.30 ± 0.05", "gain = 0.30", False),
        ("sigma = 35", "sigma = nan", False),
        ("sigma = 35", "rho = 35", False),
    ],
)
def test_lines_agree_only_if_their_numbers_do(shown, printed, expected):
    assert manual.agrees(shown, printed) is expected
