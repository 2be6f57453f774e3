"""A store's answer as tables, which stand at the top of the report and of the live page."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from nenkf_dask.views import prediction_text, text, wording
from nenkf_dask.views.text import Summary

_MOST_ROWS = 60


@dataclass(frozen=True)
class TextTable:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""


@dataclass(frozen=True)
class Answer:
    """An answer's texts hold no markup and may come from a user."""

    tables: list[TextTable] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)
    leading_warnings: list[str] = field(default_factory=list)  # These stand above the tables.


def answer_of(summary: Summary) -> Answer:
    if summary.get("kind") == "offline":
        return Answer([_offline_fit(summary)])
    if summary.get("kind") == "prediction":
        return _of_prediction(summary)
    tables = [*_estimates(summary), *_over_time(summary), *_peaks(summary), *_estimate_so_far(summary)]
    notes = [f"{text.runs_line(summary)}."]
    if "best_over" in summary:
        tables.append(_best_over(summary))
    else:
        tables += [*_best_point(summary), *_groups(summary), *_scores(summary)]
        notes += text.unranked_lines(summary)
    if "adaptive" in summary:
        tables += _searches(summary)
    if "refine" in summary:
        notes += text.search_lines(summary["refine"], summary["score"])
    leading, others = text.split_warnings(summary)
    return Answer(tables, notes, others, summary["advice"], leading)


def _of_prediction(summary: Summary) -> Answer:
    rows = prediction_text.forecast_rows(summary)
    tables = [_table(prediction_text.forecast_title(summary), rows)] if rows else []
    notes = [f"{line}." for line in prediction_text.description_lines(summary)]
    leading, others = text.split_warnings(summary)
    return Answer(tables, notes, others, leading_warnings=leading)


def _table(title: str, rows: list[dict[str, str]], notes: Sequence[str] = ()) -> TextTable:
    """Each row maps headings to cells. A column with nothing in it is left out."""
    headings = dict.fromkeys(heading for row in rows for heading in row)
    header = [heading for heading in headings if any(row.get(heading) for row in rows)]
    cells = [[row.get(heading, "") for heading in header] for row in rows[:_MOST_ROWS]]
    if len(rows) > _MOST_ROWS:
        notes = [*notes, f"{len(rows) - _MOST_ROWS:,} more rows are left out, which nenkf show --json lists."]
    return TextTable(title, header, cells, " ".join(notes))


def _cells(point: dict[str, Any]) -> dict[str, str]:
    return {path: wording.value_text(value) for path, value in point.items()}


def _estimates(summary: Summary) -> Iterator[TextTable]:
    entries = [entry for entry in summary["estimates"] if text.finished_repeats(entry)]
    if not entries:
        return
    rows = []
    notes = [f"Each estimate is the {' or the '.join(dict.fromkeys(map(text.estimate_meaning, entries)))}."]
    for entry in entries:
        listed, maps = wording.split_off_maps(entry["parameters"])
        rows += [_cells(entry["point"]) | _estimate_cells(summary, path, estimate) for path, estimate in listed.items()]
        where = f"At {wording.point_text(entry['point'])}, " if entry["point"] else ""
        notes += [f"{where}{sentence}." for sentence in maps]
    if len(entries) == 1 and "sampler" in entries[0]:
        notes.append(f"The sampler found {text.evidence_text(entries[0]['sampler'])}.")
    yield _table(
        "Estimate so far, from the runs that are done" if text.if_pending(summary) else "Estimate", rows, notes
    )


def _estimate_cells(summary: Summary, path: str, estimate: dict[str, Any]) -> dict[str, str]:
    return {
        "Setting": path,
        "Estimate": text.estimate_text(estimate),
        "90% interval": wording.interval_text(estimate),
        text.repeats_std_name(summary).capitalize(): f"{estimate['std']:.2g}" if estimate["repeats"] > 1 else "",
        "True": "" if estimate["true"] is None else f"{estimate['true']:g}",
        "Warning": ", ".join(estimate["diagnostics"]),
    }


def _over_time(summary: Summary) -> Iterator[TextTable]:
    rows = []
    for entry in summary["estimates"]:
        listed, _ = wording.split_off_maps(entry["parameters"])
        for row in entry.get("over_time", []) if listed else []:
            values = {path: text.estimate_text(row["parameters"][path]) for path in listed}
            rows.append(_cells(entry["point"]) | {"After cycles": f"{row['cycles']:,}"} | values)
    if rows:
        yield _table("The estimate over time", rows, ["Each value rests on the observations up to then, and lags."])


def _peaks(summary: Summary) -> Iterator[TextTable]:
    rows = []
    for entry in summary["estimates"]:
        for number, peak in enumerate(entry.get("peaks", [])):
            place = {path: text.estimate_text(estimate) for path, estimate in peak["parameters"].items()}
            rows.append(_cells(entry["point"]) | {"Peak": str(number), "Mass": f"{peak['mass']:.0%}"} | place)
    if rows:
        yield _table("Peaks of the posterior", rows, ["Each value is the mean ± standard deviation within its peak."])


def _estimate_so_far(summary: Summary) -> Iterator[TextTable]:
    so_far = summary.get("so_far")
    if so_far:
        listed, maps = wording.split_off_maps(so_far["parameters"])
        rows = [{"Setting": path, "Mean ± spread": text.estimate_text(estimate)} for path, estimate in listed.items()]
        yield _table(text.so_far_heading(so_far), rows, [f"{sentence}." for sentence in maps])


def _best_point(summary: Summary) -> Iterator[TextTable]:
    best = summary["best"]
    if not best or summary["groups"]:
        return
    as_good = summary["as_good"]["values"] if summary["as_good"] else {}
    shares = summary["sample"]["shares"] if "sample" in summary else {}
    rows = []
    for path in dict.fromkeys([*shares, *best["point"]]):
        if path in best["point"]:
            row = {
                "Setting": path,
                "Best value": wording.value_text(best["point"][path]),
                "As good within the error": wording.values_text(as_good[path]) if path in as_good else "",
                "Share of the differences": text.share_text(shares[path]) if path in shares else "",
            }
            rows.append(row)
    notes = list(text.as_good_lines(summary, with_values=False))
    if "sample" in summary:
        notes.append(text.unexplained_text(shares))
    yield _table(f"Best point{text.if_pending(summary)}, by {summary['score']}", rows, notes)


def _groups(summary: Summary) -> Iterator[TextTable]:
    if summary["groups"]:
        rows = [
            _cells(group["where"] | group["point"]) | {summary["score"]: wording.score_text(group["score"])}
            for group in summary["groups"]
        ]
        yield _table(f"The best point for each value of {' and '.join(summary['groups'][0]['where'])}", rows)


def _best_over(summary: Summary) -> TextTable:
    rows = []
    for row in summary["best_over"]["rows"]:
        tuning = {f"best {path}": value for path, value in _cells(row["point"]).items()}
        rows.append(_cells(row["where"]) | {summary["score"]: text.held_out_text(row)} | tuning)
    note = "Each repeat is scored at the tuning that the other repeats chose. The ± is the standard error."
    return _table(text.best_over_heading(summary), rows, [note])


def _searches(summary: Summary) -> Iterator[TextTable]:
    rows = []
    for row in (row for row in summary["adaptive"]["rows"] if row["point"]):
        again = text.held_out_text(row) if row["score"]["repeats"] or row["lost"] else ""
        scores = {"On new repeats": again, "On the repeats that chose it": text.flattered_text(row)}
        rows.append(_cells(row["where"]) | scores | _cells(row["point"] if row["where"] else {}))
    if rows:
        yield _table(text.searches_heading(summary), rows, ["A score on the repeats that chose it is too good."])


def _scores(summary: Summary) -> Iterator[TextTable]:
    scores, repeats = text.filter_scores(summary)
    if scores:
        heading = f"Mean ± standard error of {repeats} repeats" if repeats > 1 else "Value"
        rows = [{"Score": name, heading: wording.score_text(score)} for name, score in scores.items()]
        yield _table(text.score_heading(summary), rows)


def _offline_fit(fit: Summary) -> TextTable:
    quantities = {name: (fit[name], fit[f"{name}_error"]) for name in ("a0", "a1")}
    for distance, pair in enumerate(zip(fit["covariance"], fit["covariance_error"], strict=True)):
        quantities[f"covariance of the residuals at distance {distance}"] = pair
    rows = [
        {"Quantity": name, "Value ± standard error": wording.plus_minus(*pair)} for name, pair in quantities.items()
    ]
    return _table(f"Fit of U = a0 + a1 x over {fit['time']:,g} time units", rows)
