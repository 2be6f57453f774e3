"""Small experiments with files of their own, which are read and filtered in this process."""

from pathlib import Path

import pytest

from nenkf_dask import Experiment
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.isolation import temporary_process

MODELS = """
def level(x, forcing, t, dt):
    return x + forcing

def tank(x, forcing, t, dt, rain):
    return x + dt * rain
"""


@pytest.fixture
def experiment(tmp_path, monkeypatch):
    """Write files, whose texts have ``|`` between their lines, and return an experiment that observes ``obs.csv``."""
    monkeypatch.chdir(tmp_path)
    Path("models.py").write_text(MODELS)

    def experiment(files, settings):
        for name, text in files.items():
            Path(name).write_text(text.replace("|", "\n") + "\n", "utf-8")
        base = Experiment(
            model={"name": "models.py:level", "size": 1, "dt": 1.0},
            initial={"mean": 0.0, "std": 1.0},
            observations={"file": "obs.csv", "error_std": 1.0},
            output={"trajectory": True},
        )
        return base.with_settings(settings)

    return experiment


@pytest.fixture(scope="module")
def one_process():
    """The models are loaded in the same separate process for all of a file's tests, which spares its start-up."""
    with temporary_process():
        yield


@pytest.fixture
def plan(experiment, one_process):
    """The same, with its files read, but with no trial of its model."""
    return lambda files, settings: Plan(experiment(files, settings).to_dict(), Inputs(Path.cwd()))
