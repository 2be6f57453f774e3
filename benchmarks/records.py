"""Every method on the two real records of the presets, beside the competitors."""

import json
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from exact import exact_posterior
from harness import NENKF, SWEEPS, figure, table, timed
from peers.classical import augmentation, expectation_maximization

PARTICLES = [
    SWEEPS.parent / ".venv-particles" / "bin" / "python",
    Path(__file__).parent / "peers" / "with_particles.py",
]
HEADER = ("Filter runs", "Seconds")
MEMBERS = 1000


def estimates(means: Any, spreads: Any) -> list[str]:
    return [f"{mean:.4g} ± {spread:.3g}" for mean, spread in zip(means, spreads, strict=True)]


def _ours(preset: str, method: str, *options: str) -> list[Any]:
    """The whole command, with the start of its cluster."""
    with tempfile.TemporaryDirectory() as folder:
        store = f"{folder}/out.zarr"
        command = [*NENKF, "run", SWEEPS / f"{preset}.toml", "--out", store, "--set", f"estimate.method={method}"]
        seconds = timed(lambda: subprocess.run([*command, *options], check=True, capture_output=True))
        run = xr.open_zarr(store).isel(repeat=0).load()
    runs = int(run["filter_runs"]) if method == "posterior" else run.sizes["member"]
    name = f"`{method}`, `{' '.join(options)}`"
    return [name, *estimates(run["estimate"].values, run["estimate_std"].values), f"{runs:,}", seconds]


def pmmh(model: str, record: Path) -> list[Any]:
    result = json.loads(subprocess.run([*PARTICLES, model, record], check=True, capture_output=True).stdout)
    return ["PMMH of `particles`", *estimates(result["mean"], result["std"]), f"{result['runs']:,}", result["seconds"]]


def _log_normal(rng: np.random.Generator, mean: float, std: float) -> np.ndarray:
    variance = np.log1p((std / mean) ** 2)
    return rng.lognormal(np.log(mean) - variance / 2, variance**0.5, MEMBERS)


def _record(name: str) -> np.ndarray:
    return np.genfromtxt(SWEEPS / f"{name}.csv", delimiter=",", skip_header=1)[:, 1]


def nile() -> None:
    """Two noises, for which the exact answer is known."""
    flows = _record("nile")
    rng = np.random.default_rng(2027)
    start = rng.normal(1100, 300, MEMBERS)
    exact = exact_posterior(flows, 1.0, (1100, 300), [{"mean": 50, "std": 30}, {"mean": 100, "std": 50}])
    _ours("nile-posterior", "posterior", "--pack", "auto")  # This compiles the kernels, if they are not cached.
    rows = [
        ["exact posterior", *estimates(exact.mean, exact.std), "", ""],
        _ours("nile-posterior", "posterior", "--pack", "auto"),
        _ours("nile-posterior", "posterior", "--pack", "1"),
        pmmh("nile", SWEEPS / "nile.csv"),
        _ours("nile-posterior", "likelihood", "--pack", "auto"),
    ]
    found: list[float] = []
    seconds = timed(lambda: found.extend(expectation_maximization(flows, start, 50.0, 100.0, iterations=300)))
    rows.append(["EM with an ensemble smoother", *map(figure, found), 300, seconds])

    def forecast(states: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        return states + sigma * rng.standard_normal(states.shape)

    sigma = augmentation(flows, start[:, None], _log_normal(rng, 50, 30)[:, None], forecast, error=exact.mean[1])
    rows.append(["state augmentation", *estimates([sigma.mean()], [sigma.std()]), "given", 1, ""])
    table("The Nile", ("Method", "Sigma", "Observation error", *HEADER), rows)
    print(f"\nPMMH takes {rows[3][-1] / rows[1][-1]:.0f} times as long as the packed command.")


def influenza() -> None:
    """Two rates of a nonlinear model, from counts. The other methods need Gaussian errors."""
    rows = [_ours("influenza", "posterior", "--pack", "auto"), pmmh("influenza", SWEEPS / "influenza.csv")]
    table("The influenza", ("Method", "Beta", "Gamma", *HEADER), rows)
