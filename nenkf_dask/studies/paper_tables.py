"""The paper's numbers beside those of a run."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from nenkf_dask.views.answer import TextTable
from nenkf_dask.views.ranking import done
from nenkf_dask.views.summary import summarize
from nenkf_dask.views.wording import plus_minus


@dataclass(frozen=True)
class _Case4Result:
    """One line of the paper's table for case IV."""

    filters: int  # N_J
    means: tuple[float, float]  # of the estimates of sigma 1 and sigma 2
    stds: tuple[float, float]  # of the same
    rmse: float


_CASE4_TABLE = (
    _Case4Result(filters=5, means=(2.38, 1.89), stds=(0.409, 0.324), rmse=0.403),
    _Case4Result(filters=8, means=(2.58, 1.75), stds=(0.267, 0.265), rmse=0.399),
    _Case4Result(filters=15, means=(2.58, 1.77), stds=(0.156, 0.122), rmse=0.399),
    _Case4Result(filters=30, means=(2.58, 1.78), stds=(0.116, 0.153), rmse=0.400),
    _Case4Result(filters=60, means=(2.54, 1.79), stds=(0.110, 0.131), rmse=0.400),
)
_TWIN_NOTE = (
    "± is the standard deviation between repeats. A value differs when it is outside the tolerance. The paper's RMSE "
    "is rmse_pooled, and its sigma 1 and 2 are noise.sigma[0] and [1]."
)
_TWO_SCALE_NOTE = (
    "The coupled truth is the model as the paper prints it. The split truth takes one slow step of 0.005 and then four "
    "fast steps of 0.001, a scheme from a co-author's later code (gustfrontar/DABA). That the paper used it is an "
    "inference: the paper does not say so. For the offline fit, ± is a standard error."
)

Summary = dict[str, Any]  # what views.summary.summarize makes of a store
Summaries = Mapping[str, Summary]  # by the store's name


@dataclass(frozen=True)
class _Datum:
    """A number of the paper is set beside ours. The properties are the cells of a table."""

    quantity: str
    paper: float
    tolerance: float | None  # None makes the paper's value an upper limit.
    ours: float | None  # None if the run gave no result
    spread: float | None = None  # of ours, shown after a ±
    unit: str = ""

    @property
    def paper_text(self) -> str:
        return f"{'at most ' if self.tolerance is None else ''}{self.paper:g}{self.unit}"

    @property
    def tolerance_text(self) -> str:
        return "" if self.tolerance is None else f"{self.tolerance:.2g}{self.unit}"

    @property
    def our_text(self) -> str:
        if self.ours is None:
            return "no result"
        if self.spread:
            return plus_minus(self.ours, self.spread) + self.unit
        digits = 2 if self.unit else 3
        return f"{self.ours:.{digits}g}{self.unit}"

    @property
    def verdict(self) -> str:
        if self.ours is None:
            return "differs"
        agrees = self.ours <= self.paper if self.tolerance is None else abs(self.ours - self.paper) <= self.tolerance
        return "agrees" if agrees else "differs"


@dataclass(frozen=True)
class _Estimate:
    mean: float | None
    std: float | None


def _estimate(summary: Summary, path: str, point: int = 0) -> _Estimate:
    found = summary["estimates"][point]["parameters"][path]
    return _Estimate(found["mean"], found["std"])


def _best(summary: Summary, path: str) -> float | None:
    best = summary["best"]
    return best["point"][path] if best else None


def _percent(part: float | None, whole: float | None) -> float | None:
    if part is None or not whole:
        return None
    return 100 * part / whole


def _gap(search: Summary) -> _Datum:
    """Say by how much the RMSE at the estimate exceeds that at the best point of the search around it."""
    gap = search["refine"]["gap"] or {}
    excess = _percent(gap.get("mean"), gap.get("best_score"))
    return _Datum("estimate's RMSE over the best", paper=1, tolerance=None, ours=excess, unit="%")


def _sigma_rows(
    found: Summaries, case: str, paper_estimate: float, paper_best: float, relative_tolerance: float = 0.1
) -> Iterator[_Datum]:
    sigma = _estimate(found[f"{case}-estimate"], "noise.sigma")
    best = _best(found[f"{case}-grid"], "noise.sigma")
    yield _Datum("estimated sigma", paper_estimate, relative_tolerance * paper_estimate, sigma.mean, sigma.std)
    yield _Datum("best sigma on the grid", paper_best, relative_tolerance * paper_best, best)
    yield _gap(found[f"{case}-refine"])


def _case1(found: Summaries) -> Iterator[_Datum]:
    yield from _sigma_rows(found, "case1", paper_estimate=2.2, paper_best=2.15)
    sigma = _estimate(found["case1-estimate"], "noise.sigma")
    yield _Datum(
        "standard deviation of the estimates", paper=1.2, tolerance=None, ours=_percent(sigma.std, sigma.mean), unit="%"
    )


def _case2(found: Summaries) -> Iterator[_Datum]:
    yield from _sigma_rows(found, "case2", paper_estimate=2.12, paper_best=2.15)
    rho = _estimate(found["case2-estimate"], "noise.rho")
    yield _Datum("estimated rho", paper=0.29, tolerance=0.06, ours=rho.mean, spread=rho.std)
    yield _Datum("best rho on the grid", paper=0.36, tolerance=0.06, ours=_best(found["case2-grid"], "noise.rho"))
    for name, paper_change in (("sigma", 1.0), ("rho", -0.5)):
        full = _estimate(found["case2-estimate"], f"noise.{name}").mean
        diagonal = _estimate(found["case2-estimate-diagonal"], f"noise.{name}").mean
        change = _percent(diagonal - full, full) if full and diagonal else None
        yield _Datum(f"change of {name} with a diagonal R*", paper=paper_change, tolerance=2, ours=change, unit="%")


def _case4(found: Summaries, dataset: xr.Dataset) -> Iterator[_Datum]:
    """``dataset`` is the store case4-filters, whose grid has a point for each line of the paper's table."""
    for point, paper in enumerate(_CASE4_TABLE):
        label = f"N_J = {paper.filters}"
        for n in (0, 1):
            sigma = _estimate(found["case4-filters"], f"noise.sigma[{n}]", point)
            yield _Datum(
                f"{label}: sigma {n + 1}", paper=paper.means[n], tolerance=0.1 * paper.means[n], ours=sigma.mean
            )
            yield _Datum(
                f"{label}: its standard deviation", paper=paper.stds[n], tolerance=0.3 * paper.stds[n], ours=sigma.std
            )
        rmse = float(done(dataset, "rmse_pooled").sel(estimate_filters=paper.filters).mean())
        yield _Datum(f"{label}: RMSE", paper=paper.rmse, tolerance=0.01, ours=rmse if np.isfinite(rmse) else None)


def _homogeneous_rows(found: Summaries, case: str, fit: Summary) -> Iterator[_Datum]:
    yield _Datum("fitted a0", paper=19.169, tolerance=0.05, ours=fit["a0"], spread=fit["a0_error"])
    yield _Datum("fitted a1", paper=-0.813, tolerance=0.01, ours=fit["a1"], spread=fit["a1_error"])
    for distance, paper in enumerate((4.93, -0.55, 0.7)):
        yield _Datum(
            f"residual covariance at distance {distance}",
            paper=paper,
            tolerance=0.1 * abs(paper) if distance else 0.14,  # 0.14 is twice the paper's stated uncertainty.
            ours=fit["covariance"][distance],
            spread=fit["covariance_error"][distance],
        )
    variance = _estimate(found[f"{case}-estimate"], "noise.covariances[0]")
    best = _best(found[f"{case}-refine"], "noise.covariances[0]")
    yield _Datum("estimated variance", paper=4.25, tolerance=0.425, ours=variance.mean, spread=variance.std)
    yield _Datum("best variance of the search", paper=4.25, tolerance=0.425, ours=best)
    yield _gap(found[f"{case}-refine"])


def _twin_table(found: Summaries, case4: xr.Dataset) -> TextTable:
    cases = {"I": _case1(found), "II": _case2(found), "IV": _case4(found, case4)}
    lines = []
    for case, rows in cases.items():
        for row in rows:
            lines.append([case, row.quantity, row.paper_text, row.our_text, row.tolerance_text, row.verdict])
    header = ("Case", "Quantity", "Paper", "Ours", "Tolerance", "Verdict")
    return TextTable("The twin experiments", header, lines, _TWIN_NOTE)


def _two_scale_rows(found: Summaries, suffix: str) -> Iterator[tuple[str, _Datum]]:
    for row in _sigma_rows(found, f"two-scale1{suffix}", paper_estimate=1.92, paper_best=1.95, relative_tolerance=0.05):
        yield "Two-scale I", row
    for row in _homogeneous_rows(found, f"two-scale3{suffix}", found[f"offline{suffix}"]):
        yield "Two-scale III", row


def _two_scale_table(found: Summaries) -> TextTable:
    lines = []
    coupled_rows = _two_scale_rows(found, "")
    split_rows = _two_scale_rows(found, "-split")
    for (case, coupled), (_, split) in zip(coupled_rows, split_rows, strict=True):
        line = [case, coupled.quantity, coupled.paper_text, coupled.tolerance_text]
        for row in (coupled, split):
            line += [row.our_text, row.verdict]
        lines.append(line)
    header = ("Case", "Quantity", "Paper", "Tolerance", "Coupled truth", "Verdict", "Split truth", "Verdict")
    return TextTable("The two-scale experiments, with both truths", header, lines, _TWO_SCALE_NOTE)


def comparison_tables(datasets: Mapping[str, xr.Dataset]) -> list[TextTable]:
    found = {name: summarize(dataset) for name, dataset in datasets.items()}
    return [_twin_table(found, datasets["case4-filters"]), _two_scale_table(found)]
