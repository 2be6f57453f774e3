"""The manual names only what exists, and its reference leaves nothing out."""

import ast
import inspect
import re
import shlex
import tomllib

import pytest
import typer.main
import yaml
from support import ROOT

import nenkf_dask
from docs import manual
from nenkf_dask.cli.app import app
from nenkf_dask.estimators.diagnostics import WORDINGS
from nenkf_dask.experiment.document import limits
from nenkf_dask.experiment.document.catalogue import ESTIMATE_METHODS, FILTERS, MODELS, NOISES, SCORE_OUTPUTS
from nenkf_dask.experiment.document.defaults import complete_model, default_steps_between_observations, static_defaults
from nenkf_dask.experiment.document.paths import lookup
from nenkf_dask.experiment.document.validation import known_paths
from nenkf_dask.experiment.sweep.varied_paths import _CONTINUOUS

COMMANDS = typer.main.get_command(app).commands
FLAGS = {
    name: {flag for parameter in command.params for flag in parameter.opts if flag.startswith("--")}
    for name, command in COMMANDS.items()
}
KEYS = manual.read("docs/reference/experiments.md")

# The commands of the blocks marked sh, other than nenkf and make, each with the tests that run its like.
ELSEWHERE = {
    "pip install": "tests/cli/test_commands.py",
    "cp deploy/jobqueue.yaml": "tests/clusters/test_jobqueue.py",
    "sbatch": "tests/clusters/walltime.py",
    "INTERFACE=ib0 sbatch": "tests/clusters/test_slurm.py",
    "dask scheduler": "tests/resilience/rig.py",
    "mkdir tls": "tests/deploy/test_compose.py",
    "openssl req": "tests/clusters/test_slurm.py",
}
NOT_RUN = {"ssh": "the SSH tunnels", "docker compose": "The Docker engine has not been run"}  # as their pages say


def test_every_key_is_listed_with_its_default_and_whether_it_is_continuous():
    listed = {path: row for row in manual.rows(KEYS, "Path") for path in manual.quoted(row[0])}
    known = {path for path in known_paths() if not path.startswith(("truth.model.", "truth.noise."))}
    assert set(listed) == {path for path in known if not any(other.startswith(f"{path}.") for other in known)}
    defaults = static_defaults({"model": {}, "estimate": {"prior": {"noise.sigma": {"mean": 1, "std": 1}}}})
    for path, (names, default, _) in listed.items():
        value = lookup(defaults, path)
        expected = "" if value is None or isinstance(value, dict) else str(value).lower().removesuffix(".0")
        assert (default, f"`{path}`†" in names) == (expected, path in _CONTINUOUS), path


def test_every_model_is_listed_with_its_defaults():
    rows = {manual.quoted(row[0])[0]: row[1:] for row in manual.rows(KEYS, "Model")}
    assert set(rows) == set(MODELS)
    for name, (size, dt, parameters, every, spinup) in rows.items():
        model = MODELS[name]
        steps = default_steps_between_observations(complete_model({"name": name}))
        assert [float(text) for text in (size, dt, every, spinup)] == [model.size, model.dt, steps, model.spinup_time]
        listed = {key: float(value) for key, value in re.findall(r"`(\w+)`†? ([-\d.]+)", parameters)}
        assert listed == pytest.approx(model.defaults, rel=1e-5)


def test_every_method_output_and_limit_is_listed():
    def first_column(name, header):
        return {word for row in manual.rows(manual.read(f"docs/{name}.md"), header) for word in manual.quoted(row[0])}

    assert first_column("reference/experiments", "Structure") == set(NOISES)
    assert first_column("how-to/filters", "`method`") >= set(FILTERS)
    assert first_column("how-to/choosing", "`estimate.method`") == set(ESTIMATE_METHODS)
    outputs = {output.name for method in ESTIMATE_METHODS.values() for output in method.outputs}
    assert first_column("reference/store", "Variable") >= outputs | set(SCORE_OUTPUTS)
    counts = (limits.RUNS, limits.VARIANTS, limits.MEMBERS, limits.FILTERS, limits.SIZE, limits.CYCLES, limits.STEPS)
    sizes = [f"{limits.RUN_BYTES / 2**30:g} GiB", f"{limits.STORE_BYTES / 2**40:g} TiB"]
    assert [row[1] for row in manual.rows(KEYS, "What")] == [f"{count:,}" for count in counts] + sizes


def test_every_command_and_flag_is_listed():
    sections = dict(
        re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", manual.read("docs/reference/commands.md"), re.MULTILINE)
    )

    def listed(heading):
        return {flag for row in manual.rows(sections[heading], "Flag") for flag in re.findall(r"--[\w-]+", row[0])}

    shared = listed("Flags that say where to run")
    for name, flags in FLAGS.items():
        assert flags - shared <= listed(f"`nenkf {name}`") <= flags, name
    assert shared <= FLAGS["run"]


def test_every_public_name_is_listed_with_its_arguments():
    page = manual.read("docs/reference/python.md")
    entries = [manual.quoted(row[0])[0] for header in ("Name", "Function") for row in manual.rows(page, header)]
    assert {re.match(r"\w+", entry)[0] for entry in entries} == set(nenkf_dask.__all__)
    for row, _ in manual.rows(page, "Function"):
        name, *arguments = re.findall(r"\w+", row)
        assert arguments == list(inspect.signature(getattr(nenkf_dask, name)).parameters)


def test_every_message_of_the_troubleshooting_page_is_in_the_code():
    texts = [wording.words for wording in WORDINGS.values()]
    for file in (ROOT / "nenkf_dask").rglob("*.py"):
        nodes = ast.walk(ast.parse(file.read_text("utf-8")))
        texts += [node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)]
    rows = manual.rows(manual.read("docs/how-to/troubleshooting.md"), "The message says")
    messages = [message for row in rows for message in manual.quoted(row[0])]
    assert len(messages) > 50
    assert [message for message in messages if not any(message in text for text in texts)] == []


def check_command(line, page):
    words = shlex.split(line.removeprefix("docker compose exec service "), comments=True)
    if words[0] == "nenkf":
        assert {word for word in words if word.startswith("--")} <= FLAGS[words[1]], line
    elif words[0] == "make":
        check_make(words[1:])
    elif start := next((start for start in NOT_RUN if line.startswith(start)), None):
        assert NOT_RUN[start] in " ".join(page.split())
    else:
        assert any(line.startswith(start) and (ROOT / file).exists() for start, file in ELSEWHERE.items()), line


def check_make(words):
    targets = re.findall(r"^([a-z][\w -]*):(?!=)", (ROOT / "Makefile").read_text(), re.MULTILINE)
    assert words[0] in " ".join(targets).split()
    if words[0].startswith("bench-") and len(words) > 1:
        source = (ROOT / "benchmarks" / f"{words[0].removeprefix('bench-')}.py").read_text("utf-8")
        assert set(words[1].removeprefix("ARGS=").split()) <= set(re.findall(r"\w+", source.rpartition("main(")[2]))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", manual.prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("name", manual.PAGES)
def test_a_page_has_an_example_and_names_only_what_exists(name):
    page = manual.read(name)
    assert manual.blocks(page)
    for block in manual.blocks(page):
        if block.language == "toml":
            nenkf_dask.Experiment(**{"model": {}} | tomllib.loads(block.text))
        for line in block.text.splitlines() if block.language == "sh" else ():
            check_command(line, page)
    for text in manual.quoted(manual.prose(page)):
        if re.match(r"(nenkf|make) [a-z]", text):
            check_command(text, page)
        elif re.fullmatch(r"(noise|filter|estimate|observations|initial|output|space|sample)\.[a-z_]+", text):
            assert text in known_paths() or text.endswith((".py", ".toml", ".npz")) or "extending" in name, text
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", manual.prose(page)):
        target = manual.PAGES[name].parent / file if file else manual.PAGES[name]
        assert target.exists(), file
        assert not anchor or anchor in anchors(target.read_text("utf-8")), f"{file}#{anchor}"
    assert name.endswith("README.md") or f"]({name.removeprefix('docs/')})" in manual.read("docs/README.md")


def test_the_citation_is_that_of_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == nenkf_dask.__version__
