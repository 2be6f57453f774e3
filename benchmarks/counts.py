"""The particle filter on counts: a posterior beside that of the ``particles`` package, and an exact likelihood."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client
from harness import NENKF, table, timed
from records import PARTICLES, estimates, pmmh
from scipy import special, stats

import nenkf_dask

MODEL = """
import numpy as np
from scipy.special import gammaln, log_expit

def step(x, forcing, t, dt, phi):
    return phi * x + forcing

def rate(x, t, mu):
    return np.exp(mu + x)

def binomial(observed, predicted, t):
    ways = gammaln(51) - gammaln(observed + 1) - gammaln(51 - observed)
    return ways + observed * log_expit(predicted) + (50 - observed) * log_expit(-predicted)
"""
EXPERIMENT = """
seed = 2027
model = { name = "model.py:step", size = 1, dt = 1.0 }
initial = { mean = 0.0, std = 0.5 }
observations = { file = "counts.csv", operator = "model.py:rate", distribution = "poisson" }
filter = { method = "particle", members = 200 }

[estimate]
method = "posterior"
prior."model.mu" = { mean = 0.0, std = 1.0 }
prior."model.phi" = { mean = 0.5, std = 0.4, lower = -0.999, upper = 0.999 }
prior."noise.sigma" = { mean = 0.4, std = 0.4, distribution = "lognormal" }
"""


def counts() -> None:
    """200 Poisson counts, whose mean is exp(-0.5 + x), and x an autoregression with phi 0.8 and sigma 0.5."""
    rng = np.random.default_rng(2027)
    states = [rng.normal(0, 0.5)]
    while len(states) < 200:
        states.append(0.8 * states[-1] + rng.normal(0, 0.5))
    record = pd.DataFrame({"time": range(200), "count": rng.poisson(np.exp(-0.5 + np.array(states)))})
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        record.to_csv(folder / "counts.csv", index=False)
        (folder / "model.py").write_text(MODEL)
        (folder / "counts.toml").write_text(EXPERIMENT)
        command = [*NENKF, "run", folder / "counts.toml", "--pack", "auto", "--out", folder / "out.zarr"]
        seconds = timed(lambda: subprocess.run(command, check=True, capture_output=True))
        run = xr.open_zarr(folder / "out.zarr").isel(repeat=0).load()
        theirs = pmmh("counts", folder / "counts.csv")
    ours = ["`posterior`", *estimates(run["estimate"].values, run["estimate_std"].values), int(run["filter_runs"])]
    table("Counts", ("Method", "Mu", "Phi", "Sigma", "Filter runs", "Seconds"), [[*ours, seconds], theirs])
    print(f"\nOurs has {run['effective_draws'].item():.0f} effective draws.")
    print(f"PMMH takes {theirs[-1] / seconds:.1f} times as long.")


def _by_quadrature(spikes: np.ndarray, phi: float, sigma: float) -> float:
    x, step = np.linspace(-16, 6, 551, retstep=True)
    transition = stats.norm.pdf(x[:, None], phi * x, sigma) * step
    p = stats.norm.pdf(x) * step
    total = 0.0
    for count in spikes:
        p = p * stats.binom.pmf(count, 50, special.expit(x))
        total += np.log(p.sum())
        p = transition @ p / p.sum()
    return total


def thalamic() -> None:
    """The spikes of a neuron in 50 trials (Temereanca et al. 2008), which come with the ``particles`` package."""
    file = next(PARTICLES[0].parents[1].glob("lib/*/site-packages/particles/datasets/thaldata.csv"))
    spikes = np.loadtxt(file, delimiter=",")
    phi = 0.9981
    sigma = 0.1089**0.5
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.py").write_text(MODEL)
        experiment = nenkf_dask.Experiment(
            seed=2027,
            repeats=16,
            model={"name": f"{folder}/model.py:step", "size": 1, "dt": 1.0, "phi": phi},
            noise={"sigma": sigma},
            initial={"mean": 0.0, "std": 1.0},
            observations={
                "file": pd.DataFrame({"time": range(len(spikes)), "spikes": spikes}),
                "distribution": f"{folder}/model.py:binomial",
            },
            filter={"method": "particle", "members": 10_000},
        )
        values = nenkf_dask.run(experiment, client=Client.current())["log_likelihood"].values
    likelihoods = np.exp(values - values.max())  # Their mean is unbiased, and that of their logarithms is not.
    mean = values.max() + np.log(likelihoods.mean())
    error = stats.sem(likelihoods) / likelihoods.mean()
    row = [f"{_by_quadrature(spikes, phi, sigma):.2f}", f"{mean:.2f} ± {error:.2f}", values.std(ddof=1)]
    table("Thalamic spikes", ("Log-likelihood by quadrature", "Ours", "Standard deviation of one run"), [row])
