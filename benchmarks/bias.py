"""The paper's bias, and how exact sampling and an updated noise remove it."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from distributed import Client
from harness import SWEEPS, cycle_timer, medians, plan_of, table

import nenkf_dask

FOLDER = Path("results", "methods")
COMMON = {"seed": 2027, "repeats": 20, "truth.shared": False}
EXACT = {"noise.sampling": "exact"}
UPDATED = {"filter.update_noise": True}
SET_UPS: dict[str, dict[str, Any]] = {"paper": {}, "exact": EXACT, "updated": UPDATED, "both": EXACT | UPDATED}
WITH_PHI = {
    "cycles": 2500,
    "estimate.method": "likelihood",
    "estimate.prior.noise.phi": {"mean": 0.96, "std": 0.015, "lower": 0.8, "upper": 0.999},
}
_NEAR_THE_PEAK = 0.45  # of sigma: a parabola is fitted to the log-likelihood within this distance of its best point


def _run(name: str, preset: str, settings: dict[str, Any]) -> xr.Dataset:
    options = {"client": Client.current(), "pack": "auto", "settings": COMMON | settings}
    return nenkf_dask.run(SWEEPS / f"{preset}.toml", FOLDER / f"bias-{name}.zarr", **options)


def _peak(log_likelihood: xr.DataArray) -> float:
    sigma = log_likelihood["noise_sigma"]
    near = log_likelihood[abs(sigma - log_likelihood.idxmax()) < _NEAR_THE_PEAK]
    curvature, slope, _ = np.polyfit(np.log(near["noise_sigma"]), near, 2)
    return float(np.exp(-slope / (2 * curvature)))


def _estimates(result: xr.Dataset) -> str:
    return ", ".join(f"{value:.4g}" for value in result["estimate"].mean("repeat").values)


def bias() -> None:
    """Each repeat has a truth of its own."""
    timers = {}
    for name, settings in SET_UPS.items():
        plan = plan_of("case1-grid", settings)
        timers |= {(name, filters): cycle_timer(plan, filters) for filters in (1, 15)}
    seconds = medians(timers, rounds=15)
    rows = []
    for name, settings in SET_UPS.items():
        grid = _run(f"grid-{name}", "case1-grid", settings)[["log_likelihood", "rmse"]].mean("repeat")
        nested = _run(f"case1-{name}", "case1-estimate", settings)
        costs = [seconds[name, filters] / seconds["paper", filters] for filters in (1, 15)]
        best = f"{grid['rmse'].min().item():.4f}"
        rows.append((name, _peak(grid["log_likelihood"]), _estimates(nested), best, *costs))
    table("Case I", ("", "Peak of the likelihood", "Nested estimate", "Best rmse", "Cost alone", "Cost of 15"), rows)

    cases = [(case, f"{case}-estimate", {}, ("paper", "both")) for case in ("case2", "case4")]
    cases.append(("two-scale1", "two-scale1-estimate", {"truth.shared": True}, ("paper", "both")))
    cases.append(("phi", "case1-estimate", WITH_PHI, tuple(SET_UPS)))
    cases.append(("phi-12", "case1-estimate", WITH_PHI | {"filter.members": 12}, ("paper", "updated")))
    cases.append(("phi-150", "case1-estimate", WITH_PHI | {"filter.members": 150}, ("paper",)))
    others = []
    for case, preset, own, names in cases:
        for name in names:
            result = _run(f"{case}-{name}", preset, own | SET_UPS[name])
            others.append((case, name, _estimates(result), f"{result['rmse'].mean().item():.4f}"))
    table("Other cases", ("Case", "", "Nested estimate", "rmse"), others)
