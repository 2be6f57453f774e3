"""Smoothed states and forecasts: beside exact and published values, their coverage, and how their cost grows."""

import tracemalloc

import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client
from harness import SWEEPS, cluster, main, table, timed

import nenkf_dask
from nenkf_dask import Experiment
from nenkf_dask.simulation.batch import Batch
from nenkf_dask.simulation.nature_run import run_nature
from nenkf_dask.simulation.repeat_data import RepeatData
from nenkf_dask.studies.prediction import plan_prediction
from nenkf_dask.views.prediction import prediction_summary

SEED = 2027
GAUSSIAN_COUNTS = {
    "seed": SEED,
    "cycles": 6,
    "model.dt": 0.1,
    "observations.distribution": None,
    "observations.dispersion": None,
    "observations.error_std": 15.0,
    "filter": {"members": 500},
    "output": None,
}
CORRELATIONS = [[1.0, 0.7, 0.0], [0.7, 1.0, 0.7], [0.0, 0.7, 1.0]]


def fitted(experiment: Experiment) -> xr.Dataset:
    return nenkf_dask.run(experiment, client=Client.current(), pack="auto", progress=False)


def predicted(fit: xr.Dataset, ahead: int = 0) -> xr.Dataset:
    return nenkf_dask.predict(fit, ahead=ahead, client=Client.current(), progress=False)


def _plus_minus(prediction: xr.Dataset, kind: str) -> str:
    return f"{prediction[f'{kind}_mean'].item():.1f} ± {prediction[f'{kind}_std'].item():.1f}"


def nile() -> None:
    """The variances and the start of Durbin and Koopman (2012), with 1,000 members."""
    settings = {"seed": SEED, "grid": None, "noise.sigma": 1469.1**0.5, "observations.error_std": 15099**0.5}
    settings |= {"initial.mean": 0.0, "initial.std": 1e7**0.5}
    rows = []
    for sampling in ("exact", "random"):
        run = predicted(fitted(Experiment.load(SWEEPS / "nile.toml", settings | {"noise.sampling": sampling})), 30)
        levels = [_plus_minus(run.sel(time=year), "state") for year in (1871, 1898, 1899)]
        flows = [_plus_minus(run.sel(time=1970 + lead), "observed") for lead in (1, 10, 30)]
        rows.append((sampling, *levels, *flows))
    table("The Nile", ("Sampling", "1871", "1898", "1899", "1971", "1980", "2000"), rows)


def _exact_day_7(simulations: int = 1_000_000) -> str:
    """Weigh simulations from the prior by the counts of the days 1 to 5."""
    rng = np.random.default_rng(SEED)
    counts = pd.read_csv(SWEEPS / "influenza.csv", comment="#").set_index("day")["in_bed"]
    variances = np.log1p(np.array([1.0 / 2.0, 0.3 / 0.4]) ** 2)
    beta, gamma = rng.lognormal(np.log([2.0, 0.4]) - variances / 2, np.sqrt(variances), (simulations, 2)).T
    susceptible = np.full(simulations, 762.0)
    ill = np.ones(simulations)
    log_weights = np.zeros(simulations)
    for day in range(1, 8):
        for _ in range(10):
            susceptible = np.maximum(susceptible, 0.0)
            ill = np.maximum(ill, 0.0)
            flows = 0.1 * np.array([beta * susceptible * ill / 763, gamma * ill])
            infections, recoveries = flows + np.sqrt(flows) * rng.standard_normal(flows.shape)
            susceptible = susceptible - infections
            ill = ill + infections - recoveries
        if day <= 5:
            log_weights -= ((counts[day] - ill) / 15) ** 2 / 2
    weights = np.exp(log_weights - log_weights.max())
    mean = np.average(ill, weights=weights)
    return f"{mean:.1f} ± {np.average((ill - mean) ** 2, weights=weights) ** 0.5:.1f}"


def influenza() -> None:
    """The ill on day 7, from the counts up to day 5 with Gaussian errors of 15."""
    experiment = Experiment.load(SWEEPS / "influenza.toml", GAUSSIAN_COUNTS)
    fit = fitted(experiment)
    at_mean = dict(zip(fit["parameter"].values.tolist(), fit["estimate"].values[0].tolist(), strict=True))
    single = fitted(experiment.with_settings(at_mean | {"estimate": None, "noise.sampling": "exact"}))
    rows = [("exact", _exact_day_7())]
    for name, results in (("the mixture", fit), ("at the posterior mean", single)):
        rows.append((name, _plus_minus(predicted(results, 2).sel(time=7, variable="ill"), "state")))
    table("The influenza on day 7", ("", "Ill"), rows)


def coverage() -> None:
    """The same fit and forecast on 200 twin records, whose truth has beta = 1.9 and gamma = 0.5."""
    twin = {"repeats": 200, "model.beta": 1.9, "model.gamma": 0.5, "truth.spinup_time": 0.0}
    twin |= {"observations": {"error_std": 15.0, "every": 10, "variables": ["ill"]}, "filter.initial_spread": 1e-6}
    run = predicted(fitted(Experiment.load(SWEEPS / "influenza.toml", GAUSSIAN_COUNTS).with_settings(twin)), 4)
    run = run.sel(variable="ill").isel(column=0)
    died_out = int((run["truth"][:, -1] < 1).sum())
    print(f"\n{int((run['status'] == 1).sum())} repeats are done. The outbreak died out in {died_out}.")
    rows = []
    for kind, values in (("observed", run["twin_observations"]), ("state", run["truth"])):
        lower, upper = (run[f"{kind}_quantile"].sel(quantile=end, drop=True) for end in (0.05, 0.95))
        is_within = ((lower <= values) & (values <= upper)).isel(time=run["is_forecast"].values)
        rows.append((kind, *(100 * is_within.mean("repeat").values), 100 * float(is_within.mean())))
    table("Percent within the 90% bands", ("", "Day 6", "Day 7", "Day 8", "Day 9", "All"), rows)


def lorenz63_step(x: np.ndarray, forcing: np.ndarray, t: float, dt: float) -> np.ndarray:
    """Take a Runge-Kutta step, and add noise with the covariance 0.05 times the correlations."""

    def tendency(x: np.ndarray) -> np.ndarray:
        a, b, c = x.T
        return np.stack([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c], axis=1)

    k1 = tendency(x)
    k2 = tendency(x + dt / 2 * k1)
    k3 = tendency(x + dt / 2 * k2)
    k4 = tendency(x + dt * k3)
    return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4) + forcing @ np.linalg.cholesky(0.05 * np.array(CORRELATIONS)).T


def _lorenz63(cycles: int) -> Experiment:
    return Experiment(
        seed=SEED,
        cycles=cycles,
        model={"name": lorenz63_step, "size": 3, "dt": 0.01},
        noise={"sigma": 1.0},
        initial={"mean": [6.4, 9.9, 16.0], "std": 1.0},
        observations={"error_std": 2**0.5},
        filter={"members": 100, "initial_spread": 1.0},
    )


def dreano() -> None:
    """The set-up of Dreano et al. (2017), whose smoother has a pooled RMSE of 0.37 ± 0.02."""
    rows = []
    for method in ("enkf", "etkf"):
        fit = fitted(_lorenz63(10_000).with_settings({"repeats": 5, "filter.method": method}))
        run = predicted(fit)
        errors = ((run["state_mean"] - run["truth"]) ** 2).mean(["time", "variable"]) ** 0.5
        spread = float((run["state_std"] ** 2).mean() ** 0.5)
        rows.append((method, float(fit["rmse_pooled"].mean()), float(errors.mean()), float(errors.std(ddof=1)), spread))
    table("Lorenz-63, five repeats", ("", "Filter", "Smoother", "Its scatter", "Its spread"), rows)


def chaos() -> None:
    """Twins without noise, over 1,000 cycles and three repeats, in which the filter needs inflation."""
    lorenz63 = {"model": {"name": "lorenz63"}, "observations": {"every": 10, "error_std": 1.4}}
    lorenz96 = {"model": {"name": "lorenz96", "size": 10}}
    cases = [
        (lorenz63, {"members": 30, "inflation": 1.02, "rotate": True}),
        (lorenz63, {"members": 20, "method": "enkf-n"}),
        (lorenz96, {"members": 21, "inflation": 1.02}),
        (lorenz96, {"members": 60, "inflation": 1.01, "method": "eakf"}),
        ({"model": {"name": "lorenz96"}}, {"members": 20, "inflation": 1.03, "localization": 7.0}),
    ]
    rows = []
    for tables, inner in cases:
        fit = fitted(Experiment(seed=SEED, cycles=1000, repeats=3, filter=inner | {"initial_spread": 0.1}, **tables))
        run = predicted(fit)
        summary = prediction_summary(run)
        errors = (float(fit["rmse_pooled"].mean()), float(((run["state_mean"] - run["truth"]) ** 2).mean() ** 0.5))
        held = 100 * summary["truth_coverage"]["covered"] / summary["truth_coverage"]["values"]
        rows.append((str(tables["model"]), str(inner), summary["smoother"], *errors, held))
    table("Chaos", ("Model", "Filter", "Smoother", "Filter's RMSE", "Smoother's", "Percent held"), rows)


def _peak_bytes(fit: xr.Dataset) -> int:
    """Return the most that the arrays of one run take at a time, in this process."""
    (variant,) = plan_prediction(fit, 10, 0, {}).variants
    data = {0: RepeatData.twin(variant.system, variant.nature, run_nature(variant.nature, 0), 0)}
    Batch(variant.system, data, variant.settings.values[None]).advance(0, 2)  # This loads the kernels.
    tracemalloc.start()
    Batch(variant.system, data, variant.settings.values[None]).advance(0, variant.system.cycles)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def growth() -> None:
    """The seconds of a whole prediction on a cluster that is at work already, and the memory of its run."""
    local = {"members": 20, "localization": 7.0, "inflation": 1.03, "initial_spread": 0.1}
    cases = {
        "Rauch-Tung-Striebel, Lorenz-63": _lorenz63(3000),
        "fixed lag, Lorenz-96": Experiment(seed=SEED, cycles=1000, model={"name": "lorenz96"}, filter=local),
        "ancestors, Lorenz-63": _lorenz63(3000).with_settings({"filter.method": "particle", "filter.members": 500}),
    }
    rows = []
    for name, experiment in cases.items():
        cycles = experiment.to_dict()["cycles"]
        fits = [fitted(experiment.with_settings({"cycles": factor * cycles})) for factor in (1, 10)]
        predicted(fits[0])
        seconds = [timed(lambda fit=fit: predicted(fit, 10)) for fit in fits]
        megabytes = [_peak_bytes(fit) / 1e6 for fit in fits]
        rows.append((name, str(cycles), *seconds, seconds[1] / seconds[0], *megabytes, megabytes[1] / megabytes[0]))
    table("Ten times the record", ("", "Cycles", "s", "s at 10", "Ratio", "MB", "MB at 10", "Ratio"), rows)


if __name__ == "__main__":
    with cluster(2) as client, client.as_current():
        main([nile, influenza, coverage, dreano, chaos, growth])
