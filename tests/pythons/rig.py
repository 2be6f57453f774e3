"""Run the interpreters that NENKF_PYTHONS lists, with this package or with an earlier release of it."""

import os
import subprocess
import sys

from support import ROOT

from nenkf_dask.methods.bytecode import THIS_PYTHON

FIRST_RELEASE = "2066751"
SECOND_RELEASE = "70e3a95"

# The model's gain is the script's first argument. The second chooses one of the ``MODELS``.
EXPERIMENT = """
import functools, sys
import numpy as np
import nenkf_dask

RATE = float(sys.argv[1])

def step(x, forcing, t, dt, shift=0.0):
    return np.multiply(RATE, x) + forcing + shift

exec("def typed(x, forcing, t, dt): return np.multiply(RATE, x) + forcing")

MODELS = {"function": step, "partial": functools.partial(step, shift=RATE), "bytecode": typed}

def experiment(repeats):
    model = {"name": MODELS[sys.argv[2]], "size": 2, "dt": 1.0}
    settings = {"noise": {"sigma": 1.0}, "initial": {"mean": 0.0, "std": 1.0}, "cycles": 5, "spinup": 0}
    return nenkf_dask.Experiment(model=model, repeats=repeats, **settings)
"""


def _version_of(interpreter):
    return subprocess.check_output([interpreter, "-c", "import sys; print(*sys.version_info[:2], sep='.')"], text=True)


PYTHONS = {_version_of(each).strip(): each for each in [sys.executable, *os.environ.get("NENKF_PYTHONS", "").split()]}
OTHERS = sorted(PYTHONS.keys() - {THIS_PYTHON})
assert PYTHONS.keys() >= {"3.11", "3.12", "3.13"}, "Run make test-pythons, or list the interpreters in NENKF_PYTHONS."


def call(python, *arguments, package=ROOT, **options):
    """Run this version of Python with the package that lies in the folder ``package``."""
    command = [PYTHONS[python], "-P", *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(package)}
    return subprocess.run(command, capture_output=True, text=True, timeout=300, env=environment, **options)


def output(python, *arguments, **options):
    done = call(python, *arguments, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def refusal(python, *arguments, **options):
    """Return the message of a process that ends with an error, and not by a signal."""
    done = call(python, *arguments, **options)
    assert done.returncode > 0, done.stderr
    return done.stderr


def unpacked(release, folder):
    """Take a release from the history, and return the folder that holds its package."""
    archive = subprocess.check_output(["git", "archive", release, "nenkf_dask", "sweeps"], cwd=ROOT)
    (folder / release).mkdir()
    subprocess.run(["tar", "-x"], input=archive, cwd=folder / release, check=True)
    return folder / release
