"""A store's answer as text for the terminal. The report's tables share some of its sentences."""

import math
from collections.abc import Iterator
from typing import Any

from nenkf_dask.experiment.document.score_names import declaration
from nenkf_dask.methods.declarations import PairedMargin
from nenkf_dask.views.declared_scores import SAMPLER_SCORES, margin_of
from nenkf_dask.views.importance import FEWEST_POINTS
from nenkf_dask.views.prediction_text import prediction_lines
from nenkf_dask.views.terminal import printable
from nenkf_dask.views.wording import interval_text, plus_minus, point_text, score_text, split_off_maps, values_text

Summary = dict[str, Any]

_FEW_REPEATS = 4  # With fewer, a standard error is hardly known.
_MOST_ROWS = 60  # of --best-over


def is_swept(summary: Summary) -> bool:
    return bool(summary["grid"]) or "sample" in summary or "adaptive" in summary


def if_pending(summary: Summary) -> str:
    return " so far" if summary["runs"]["pending"] else ""


def runs_line(summary: Summary) -> str:
    counts = ", ".join(f"{count:,} {name}" for name, count in summary["runs"].items() if count)
    if not is_swept(summary):
        return f"Runs: {counts}"
    shape = [f"{length:,} {path}" for path, length in summary["grid"].items()]
    if "sample" in summary:
        shape.append(f"{summary['sample']['points']:,} sampled points")
    again = ""
    if "adaptive" in summary:
        shape.append(f"{summary['adaptive']['points']:,} adaptive points")
        if new_repeats := summary["adaptive"]["new_repeats"]:
            again = f", and {new_repeats:,} new repeats at the best"
    if summary["repeats"] > 1:
        shape.append(f"{summary['repeats']:,} repeats")
    return f"Runs: {counts} ({' x '.join(shape)}{again})"


def repeats_std_name(summary: Summary) -> str:
    """Name the standard deviation of the repeats' estimates. On the same data it is no error bar."""
    return "sampling noise" if summary["observations"] == "file" else "standard deviation of the repeats"


def estimate_text(estimate: dict[str, Any]) -> str:
    return plus_minus(estimate["mean"], estimate["estimate_std"])


def _parameter_line(path: str, estimate: dict[str, Any], std_name: str) -> str:
    line = f"  {path} = {estimate_text(estimate)}"
    if interval_text(estimate):
        line += f", 90% interval {interval_text(estimate)}"
    notes = []
    if estimate["repeats"] > 1:
        notes.append(f"{std_name} {estimate['std']:.2g}")
    if estimate["true"] is not None:
        notes.append(f"true {estimate['true']:g}")
    return f"{line}   ({', '.join(notes)})" if notes else line


def finished_repeats(entry: dict[str, Any]) -> int:
    """Count the runs that an entry of the summary's ``estimates`` rests on."""
    return next(iter(entry["parameters"].values()))["repeats"]


def estimate_meaning(entry: dict[str, Any]) -> str:
    meaning = "posterior mean ± standard deviation" if "sampler" in entry else "mean ± the outer filter's spread"
    if "over_time" in entry:
        meaning += " at the record's end"
    if "strategy" in entry:
        meaning = f"answer of the strategy {entry['strategy']}"
    if finished_repeats(entry) > 1:
        meaning += f", averaged over {finished_repeats(entry)} repeats"
    return meaning


def evidence_text(sampler: dict[str, Any]) -> str:
    effort = f"{sampler['effective_draws']['mean']:,.0f} from {sampler['filter_runs']['mean']:,.0f} filter runs"
    evidence = f"{sampler['log_evidence']['mean']:.1f}"
    if error := sampler.get("log_evidence_error", {}).get("mean"):
        evidence = f"{sampler['log_evidence']['mean']:.2f} ± {max(error, 0.01):.2f}"
    return f"log_evidence = {evidence}, with an effective sample size of {effort}"


def _peak_lines(entry: dict[str, Any]) -> Iterator[str]:
    for number, peak in enumerate(entry["peaks"]):
        place = ", ".join(f"{path} = {estimate_text(estimate)}" for path, estimate in peak["parameters"].items())
        yield f"  Peak {number}, with {peak['mass']:.0%} of the mass: {place}"


def _at(point: dict[str, Any]) -> str:
    return f" at {point_text(point)}" if point else ""


def _estimate_lines(entry: dict[str, Any], std_name: str) -> Iterator[str]:
    if not finished_repeats(entry):
        return
    yield f"Estimate{_at(entry['point'])} ({estimate_meaning(entry)}):"
    listed, maps = split_off_maps(entry["parameters"])
    yield from (f"  {sentence}" for sentence in maps)
    yield from (_parameter_line(path, estimate, std_name) for path, estimate in listed.items())
    if "sampler" in entry:
        yield from _peak_lines(entry)
        yield f"  {evidence_text(entry['sampler'])}"
    for row in entry.get("over_time", []) if listed else []:
        values = ", ".join(f"{path} = {estimate_text(row['parameters'][path])}" for path in listed)
        yield f"  After {row['cycles']:,} cycles: {values}"


def so_far_heading(so_far: dict[str, Any]) -> str:
    return f"Estimate so far{_at(so_far['point'])}, {so_far['stage']}"


def _so_far_lines(so_far: dict[str, Any]) -> Iterator[str]:
    yield f"{so_far_heading(so_far)}:"
    listed, maps = split_off_maps(so_far["parameters"])
    yield from (f"  {sentence}" for sentence in maps)
    yield from (f"  {path} = {estimate_text(estimate)}" for path, estimate in listed.items())


def score_heading(summary: Summary) -> str:
    heading = "Scores"
    if summary["unranked"]:
        heading += f" at {point_text(summary['scores_at'])}"
    elif is_swept(summary):
        heading += " there"
    if "adaptive" in summary:
        heading += ", on new repeats"
    for entry in summary["estimates"]:
        if entry["point"] == summary["scores_at"]:
            heading += f"{',' if is_swept(summary) else ''} of the {_whose_scores(entry)}"
    return heading


def _whose_scores(entry: dict[str, Any]) -> str:
    if "strategy" in entry:
        return "filter at the estimate"
    if "sampler" not in entry:
        return "inner filters while they were learning"
    if not entry["at_best_draw"]:
        return "filter at the posterior mean"
    is_always = entry["at_best_draw"] == finished_repeats(entry)
    return "filter at the best draw" if is_always else "filter at the best draw or the posterior mean"


def filter_scores(summary: Summary) -> tuple[dict[str, Any], int]:
    """Return the summary's scores without those that stand with the estimate, and the repeats that they rest on."""
    scores = {name: score for name, score in summary["scores"].items() if name not in SAMPLER_SCORES}
    return scores, max((score["repeats"] for score in scores.values()), default=0)


def _score_lines(summary: Summary) -> Iterator[str]:
    scores, repeats = filter_scores(summary)
    if not scores:
        return
    heading = score_heading(summary)
    if repeats > 1:
        heading += f" (mean ± standard error of {repeats} repeats)"
    yield f"{heading}:"
    for name, score in scores.items():
        yield f"  {name} = {score_text(score)}"


def _offline_lines(fit: dict[str, Any]) -> Iterator[str]:
    yield f"Fit of U = a0 + a1 x over {fit['time']:,g} time units (± standard error):"
    for name in ("a0", "a1"):
        yield f"  {name} = {plus_minus(fit[name], fit[f'{name}_error'])}"
    yield "Covariance of the residuals:"
    for distance, values in enumerate(zip(fit["covariance"], fit["covariance_error"], strict=True)):
        yield f"  at distance {distance} = {plus_minus(*values)}"


def search_lines(search: dict[str, Any], score: str) -> Iterator[str]:
    """Say what ``refine`` computed, and how far the estimate is from its best point."""
    is_finished = search["outside"] is not None
    ending = f"skipped {search['outside']:,} outside the valid range" if is_finished else "is not finished"
    yield f"The search computed {search['computed']:,} points, and {ending}."
    yield f"It started from the estimate {point_text(search['estimate'])}."
    if search["gap"]:
        yield _gap_line(search["gap"], score)
    elif is_finished:
        yield "The estimate itself has no score: a run there diverged or failed, or it is outside the valid range."


def _gap_line(gap: dict[str, Any], score: str) -> str:
    def amount(difference: float) -> str:
        if declaration(score).is_relative:
            return f"{100 / gap['best_score'] * difference:.2g}%"
        return f"{difference:.2g}"

    line = f"The estimate's {score} is {gap['estimate_score']:.6g}: {amount(gap['mean'])} from the best"
    if gap["interval"]:
        low, high = gap["interval"]
        line += f" (95% interval {amount(low)} to {amount(high)}, from paired repeats)"
    return f"{line}."


def unranked_lines(summary: Summary) -> Iterator[str]:
    """Name the paths that have no best value, or say why there is no best point at all."""
    for path, reason in summary["unranked"].items():
        yield f"No best value of {path}{if_pending(summary)}: {reason}."
    is_ranked = bool(summary["grid"]) or "sample" in summary
    if is_ranked and not summary["scores_at"] and not summary["runs"]["pending"]:
        yield "No best point: none has runs that are done and no run that diverged, failed or lacks the score."


def _ranking_lines(summary: Summary) -> Iterator[str]:
    if summary["groups"]:
        yield from _group_lines(summary)
    elif summary["best"]:
        best = summary["best"]
        where = f" where {point_text(best['where'])}" if "where" in best else ""
        yield f"Best point{if_pending(summary)}{where}, by {summary['score']}: {point_text(best['point'])}"
        yield from (f"  {line}" for line in as_good_lines(summary, with_values=True))


def as_good_lines(summary: Summary, with_values: bool) -> Iterator[str]:
    """Tell of the points that are as good as the best one, and of those that the repeats cannot judge."""
    as_good = summary["as_good"]
    margin = margin_of(summary["score"], summary["observations"] == "twin")
    if "adaptive" in summary and not (summary["grid"] and as_good):  # A search is too uneven to say.
        return
    if margin is None:
        if declaration(summary["score"]).margin:
            yield "All repeats see the same observations, so they cannot tell which points are as good as the best."
        return
    if as_good is None:
        yield "It takes a second point and a second repeat to tell which points are as good within the error."
        return
    points = as_good["points"]
    undecided = as_good["undecided"]
    has_own_margins = isinstance(margin, PairedMargin)
    up_to = "up to " if points > 1 and has_own_margins else ""
    error = f"({up_to}{as_good['margin']:.2g} in {summary['score']})"
    ranges = ", ".join(f"{path} = {values_text(values)}" for path, values in as_good["values"].items())
    ending = f": {ranges}" if with_values else "."
    if points and has_own_margins and summary["repeats"] < _FEW_REPEATS and "adaptive" not in summary:
        subject = "1 other point" if points == 1 else f"{points:,} other points"
        yield f"With {summary['repeats']} repeats the error {error} is too wide to tell {subject} from the best{ending}"
    elif points:
        subject = "1 other point is" if points == 1 else f"{points:,} other points are"
        yield f"{subject} as good within the error {error}{ending}"
    elif not undecided:
        between = ", so there may be better values between the points" if "sample" in summary else ""
        yield f"No other point is as good within the error {error}{between}."
    if undecided:
        subject = "1 point" if undecided == 1 else f"{undecided:,} points"
        yield f"For {subject} with a worse score, the repeats are too few or differ too much to rule out chance."


def _share_lines(shares: dict[str, float]) -> Iterator[str]:
    if not any(shares.values()):
        yield unexplained_text(shares)
        return
    yield "Which settings matter (the share of the differences between points that each explains by itself):"
    yield from (f"  {path}: {share_text(share)}" for path, share in shares.items())
    yield f"  {unexplained_text(shares)}"


def share_text(share: float) -> str:
    """A share of 0 says that the points show no effect, and not that there is none."""
    return f"{share:.0%}" if share else "none shown"


def unexplained_text(shares: dict[str, float]) -> str:
    """Where this is large, a setting with a small share may still matter greatly."""
    if not shares:
        return f"It takes {FEWEST_POINTS} points with results to tell which settings matter."
    if not any(shares.values()):
        return "These points cannot tell which settings matter, since none shows an effect by itself. More points may."
    rest = max(0.0, 1 - sum(shares.values()))
    return (
        f"The other {rest:.0%} of the differences come from settings that act together, from chance, and from effects "
        "that these points cannot tell apart."
    )


def best_over_heading(summary: Summary) -> str:
    return f"At the best {' and '.join(summary['best_over']['paths'])}, by {summary['score']}"


def held_out_text(row: dict[str, Any]) -> str:
    lost = f", and {row['lost']} diverged or failed" if row["lost"] else ""
    return score_text(row["score"]) + lost


def _best_over_lines(summary: Summary) -> Iterator[str]:
    rows = summary["best_over"]["rows"]
    yield f"{best_over_heading(summary)} (each repeat is scored at the tuning that the others chose):"
    for row in rows[:_MOST_ROWS]:
        where = f"{point_text(row['where'])}: " if row["where"] else ""
        tuning = point_text(row["point"]) or "every tuning has a run that diverged or failed"
        yield f"  {where}{held_out_text(row)}   ({tuning})"
    if not rows:
        yield "  No row yet has two repeats that have ended at every tuning."
    if len(rows) > _MOST_ROWS:
        yield f"  and {len(rows) - _MOST_ROWS:,} more, which --csv lists"


def searches_heading(summary: Summary) -> str:
    return f"The best {summary['score']} of {'each' if summary['grid'] else 'the'} search{if_pending(summary)}"


def flattered_text(row: dict[str, Any]) -> str:
    return "" if row["flattered"] is None else f"{row['flattered']:.5g}"


def _search_lines(summary: Summary) -> Iterator[str]:
    rows = [row for row in summary["adaptive"]["rows"] if row["point"]]
    if rows:
        yield f"{searches_heading(summary)}:"
    for row in rows[:_MOST_ROWS]:
        where = f"{point_text(row['where'])}: " if row["where"] else ""
        again = f"{held_out_text(row)} on new repeats; " if row["score"]["repeats"] or row["lost"] else ""
        point = f"   ({point_text(row['point'])})" if row["where"] else ""
        yield f"  {where}{again}{flattered_text(row)} on the repeats that chose it, which is too good{point}"
    if len(rows) > _MOST_ROWS:
        yield f"  and {len(rows) - _MOST_ROWS:,} more, which --json lists"


def _group_lines(summary: Summary) -> Iterator[str]:
    groups = summary["groups"]
    score = summary["score"]
    paths = list(groups[0]["where"])
    named = " and ".join(paths)
    if any(group["point"] for group in groups):
        yield f"Best point{if_pending(summary)} of the other settings for each value of {named}, by {score}:"
    else:
        yield f"For each value of {named}:"
    for group in groups:
        result = f"{score} = {score_text(group['score'])}"
        if group["point"]:
            result = f"{point_text(group['point'])}   ({result})"
        yield f"  where {point_text(group['where'])}: {result}"
    left_out = math.prod(summary["grid"][path] for path in paths) - len(groups)
    if left_out:
        yield f"  and {left_out:,} more, which nenkf show --csv lists"


def split_warnings(summary: Summary) -> tuple[list[str], list[str]]:
    """Return the warnings that stand before the answer, and those that follow it."""
    leading = 1 if summary.get("failures") else 0
    return summary["warnings"][:leading], summary["warnings"][leading:]


def summary_text(summary: Summary) -> str:
    if summary.get("kind") == "offline":
        return "\n".join(_offline_lines(summary))
    leading, others = split_warnings(summary)
    lines = [f"Warning: {warning}" for warning in leading]
    lines += prediction_lines(summary) if summary.get("kind") == "prediction" else _experiment_lines(summary)
    lines += [f"Warning: {warning}" for warning in others]
    lines += [f"Advice: {advice}" for advice in summary.get("advice", [])]
    return printable("\n".join(lines))


def _experiment_lines(summary: Summary) -> list[str]:
    lines = [runs_line(summary)]
    for entry in summary["estimates"]:
        lines += _estimate_lines(entry, repeats_std_name(summary))
    if summary.get("so_far"):
        lines += _so_far_lines(summary["so_far"])
    if "best_over" in summary:
        lines += _best_over_lines(summary)
    else:
        lines += [*unranked_lines(summary), *_ranking_lines(summary), *_score_lines(summary)]
    if "sample" in summary:
        lines += _share_lines(summary["sample"]["shares"])
    if "adaptive" in summary:
        lines += _search_lines(summary)
    if "refine" in summary:
        lines += search_lines(summary["refine"], summary["score"])
    return lines
