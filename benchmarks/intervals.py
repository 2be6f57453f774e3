"""Whether the posterior's intervals can be believed: over many records, in the paper's first case, and in chaos."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from distributed import Client
from exact import exact_posterior
from harness import SWEEPS, plan_of, table

import nenkf_dask
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.simulation.nature_run import run_nature
from nenkf_dask.simulation.repeat_data import RepeatData

FOLDER = Path("results", "methods")
SEED = 2027
MEMORY = 0.8
LOGNORMAL = {"distribution": "lognormal"}
# Of sigma and of the observation error. Both are truly 1.
PRIORS = {
    "good": [{"mean": 1.0, "std": 0.5}, {"mean": 1.0, "std": 0.5}],
    "poor": [{"mean": 4.0, "std": 2.0}, {"mean": 0.3, "std": 0.2}],
}


def _run(name: str, experiment: Any, **settings: Any) -> xr.Dataset:
    options = {"client": Client.current(), "pack": "auto", "settings": {"seed": SEED, **settings}}
    return nenkf_dask.run(experiment, FOLDER / f"{name}.zarr", **options)


def _listed(values: Any, digits: int = 3) -> str:
    return ", ".join(f"{value:.{digits}g}" for value in np.ravel(values))


def _autoregression(cycles: int, priors: list[dict[str, float]]) -> nenkf_dask.Experiment:
    paths = ("noise.sigma", "filter.observation_std")
    return nenkf_dask.Experiment(
        seed=SEED,
        repeats=200,
        cycles=cycles,
        model={"name": f"{Path(__file__).with_name('autoregression.py')}:step", "size": 1, "dt": 1.0, "memory": MEMORY},
        noise={"sigma": 1.0},
        initial={"mean": 0.0, "std": 1.0},
        filter={"members": 200, "initial_spread": 1.0},
        estimate={
            "method": "posterior",
            "prior": {path: prior | LOGNORMAL for path, prior in zip(paths, priors, strict=True)},
        },
    )


def coverage() -> None:
    """How often the 90% intervals hold the truth, beside the exact posterior's on the same records."""
    rows = []
    for cycles in (100, 500):
        for name, priors in PRIORS.items():
            experiment = _autoregression(cycles, priors)
            result = _run(f"autoregression-{cycles}-{name}", experiment)
            ours = ((result["estimate_lower"] <= 1) & (result["estimate_upper"] >= 1)).mean("repeat")
            variant = checked_plan(experiment).variants[0]
            exact = []
            for repeat in range(result.sizes["repeat"]):
                data = RepeatData.twin(variant.system, variant.nature, run_nature(variant.nature, repeat), repeat)
                posterior = exact_posterior(data.observations[:, 0], MEMORY, (data.truth[0, 0], 1.0), priors)
                exact.append((posterior.lower <= 1) & (posterior.upper >= 1))
            converged = int(result["converged"].sum())
            rows.append((cycles, name, _listed(100 * np.mean(exact, axis=0)), _listed(100 * ours), converged))
    header = ("Cycles", "Prior", "Exact, in %", "`posterior`, in %", "Converged")
    table("Coverage of sigma and of the observation error, in 200 records", header, rows)


def case1() -> None:
    """The posterior beside the prior times a parabola through each repeat's own log-likelihoods."""
    common = {"repeats": 4, "cycles": 2500}
    result = _run("case1-posterior", SWEEPS / "case1-exact.toml", **common, **{"estimate.method": "posterior"})
    sigmas = {"grid.noise.sigma": {"start": 1.75, "stop": 2.25, "step": 0.025}}
    grid = _run("case1-curve", SWEEPS / "case1-exact.toml", **common, **sigmas, estimate=None)
    prior = plan_of("case1-exact").variants[0].system.estimator.prior
    sigma = grid["noise_sigma"].values
    rows = []
    for repeat in range(common["repeats"]):
        log_prior = -0.5 * ((sigma - prior.mean) / prior.std) ** 2
        curvature, slope, _ = np.polyfit(sigma, grid["log_likelihood"].values[:, repeat] + log_prior, 2)
        run = result.isel(repeat=repeat, parameter=0)
        curve = f"{-slope / (2 * curvature):.3f} ± {(-2 * curvature) ** -0.5:.3f}"
        rows.append((repeat, curve, f"{run['estimate']:.3f} ± {run['estimate_std']:.3f}", float(run["roughness"])))
    table("Case I", ("Repeat", "The curve's peak and width", "`posterior`", "Roughness"), rows)


def chaos() -> None:
    """Lorenz-96 without noise, whose log-likelihood is rough."""
    base = nenkf_dask.Experiment(repeats=20, cycles=1000, spinup=100, model={"name": "lorenz96"})
    base = base.with_settings({"filter.rotate": True, "filter.initial_spread": 0.03})
    cases = {
        "forcing": {
            "filter.members": 24,
            "filter.inflation": 1.02,
            "estimate.prior.model.forcing": {"mean": 12.0, "std": 3.0},
        },
        "tuning": {
            "filter.members": 10,
            "estimate.draws": 100,
            "estimate.prior.filter.inflation": {"mean": 1.1, "std": 0.04, "lower": 1.0},
            "estimate.prior.filter.localization": {"mean": 5.0, "std": 1.5, "lower": 1.0},
        },
    }
    posterior = {"estimate.method": "posterior"}
    results = {name: _run(f"lorenz96-{name}", base, **posterior, **settings) for name, settings in cases.items()}
    rows = []
    for result in results.values():
        for path in result["parameter"].values:
            run = result.sel(parameter=path)
            spreads = (run["estimate"].std(ddof=1), run["estimate_std"].mean(), run["roughness"].median())
            effort = f"{run['filter_runs'].mean():,.0f}"
            rows.append((f"`{path}`", _listed(run["estimate"].mean(), 4), *map(float, spreads), effort))
    table("Lorenz-96", ("", "Mean", "Scatter", "`estimate_std`", "Roughness", "Filter runs"), rows)
    forcing = results["forcing"]
    near = int((abs(forcing["estimate"] - 8) <= 0.05).sum())
    covered = int(((forcing["estimate_lower"] <= 8) & (forcing["estimate_upper"] >= 8)).sum())
    print(f"\nOf 20 estimates of the forcing, {near} are within 0.05 of 8, and {covered} intervals hold it.")
