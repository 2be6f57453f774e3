"""Two stores side by side: the settings in which they differ, and the paired differences of their scores.

Each store is taken at the point whose scores its summary shows. Repeats of one number have the same truth in both, if
the truths' settings are the same. Most of the chance in a score then cancels in their difference.
"""

import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.document.score_names import declaration
from nenkf_dask.experiment.sweep.comparability import why_incomparable
from nenkf_dask.store.reading import store_kind
from nenkf_dask.views import ranking
from nenkf_dask.views.answer import TextTable
from nenkf_dask.views.contents import Content
from nenkf_dask.views.declared_scores import shown_scores
from nenkf_dask.views.figures.result import Result
from nenkf_dask.views.ranking import done, is_twin
from nenkf_dask.views.settings import settings_at
from nenkf_dask.views.statistics import statistics_of
from nenkf_dask.views.terminal import printable
from nenkf_dask.views.wording import point_text, rounded_like, score_text

Settings = dict[str, Any]

_LONGEST_VALUE = 70
_OF_THE_DATA = ("cycles", "spinup", "observations.file")
_OF_THE_TRUTH = ("seed", "compiled", "truth.", "space.", "state.reset", "inputs.file", "the file ")


def compare(*contents: Content) -> dict[str, Any]:
    """Compare the second of two stores with the first. ``docs/reference/summary.md`` has the keys."""
    results = [content.result for content in contents]
    first, second = results
    for result in results:
        if kind := store_kind(result.dataset):
            raise InputError(f"{result.name} is {kind}, which has no runs to compare. Show it alone.")
    settings = [settings_at(result.point) for result in results]
    paths = [path for path in sorted(settings[0] | settings[1]) if settings[0].get(path) != settings[1].get(path)]
    differing = {path: [own.get(path) for own in settings] for path in paths}
    unpaired = _why_unpaired(results, settings, paths)

    scores = {}
    for name in (name for name in shown_scores(first.point) if name in second.point):
        values = [done(result.point, name) for result in results]
        if all(own.count() for own in values):
            is_of_other_data = _is_of_other_observations(name, differing, is_twin(first.dataset))
            is_paired = not (unpaired or is_of_other_data or _is_of_other_forecasts(name, results))
            difference = _difference(values[1] - values[0]) if is_paired else None
            scores[name] = {"values": [statistics_of(own) for own in values], "difference": difference}

    doubts = [] if unpaired else list(_doubts(results, scores))
    of_stores = [f"{content.result.name}: {warning}" for content in contents for warning in content.summary["warnings"]]
    return {
        "stores": [result.name for result in results],
        "points": [_point_of(result) for result in results],
        "settings": differing,
        "unpaired": unpaired,
        "scores": scores,
        "doubts": doubts,
        "warnings": of_stores,
    }


def _point_of(result: Result) -> dict[str, Any]:
    return ranking.point_at(result.dataset, result.focus) | ranking.proposed_values(result.point)


def _why_unpaired(results: Sequence[Result], settings: Sequence[Settings], differing: list[str]) -> str | None:
    """Say why the scores are not those of the same truths or observations, or None if they are."""
    are_twins = [is_twin(result.dataset) for result in results]
    if are_twins[0] != are_twins[1]:
        return "one is a twin experiment and the other is not"
    causes = [path for path in differing if path.startswith(_OF_THE_DATA + _OF_THE_TRUTH * are_twins[0])]
    if are_twins[0]:
        intervals = [own.get("observations.every", 0) * own["model.dt"] for own in settings]
        if not math.isclose(intervals[0], intervals[1]):
            causes.append("the time between analyses")
    if causes:
        return f"their {'truths' if are_twins[0] else 'data'} or the scored cycles differ, by {', '.join(causes)}"
    if not np.isin(results[0].point["repeat"], results[1].point["repeat"]).any():
        return "they have no repeat of the same number"
    for result in results:
        if not done(result.point, "status").count():
            return f"{result.name} has no run that is done at its point"
    return None


def _is_of_other_observations(score: str, differing: dict[str, list[Any]], are_twins: bool) -> bool:
    paths = [path for path in differing if path.startswith("observations.") and path != "observations.every"]
    return any(why_incomparable({"score": score}, path, differing[path], are_twins) for path in paths)


def _is_of_other_forecasts(score: str, results: Sequence[Result]) -> bool:
    """The longest lead decides where the forecasts start. On a user's observations, no repeat shows that chance."""
    if declaration(score).dimensions != ("lead",) or is_twin(results[0].dataset):
        return False
    return len({max(ranking.experiment_of(result.dataset)["output"]["leads"]) for result in results}) > 1


def _difference(differences: xr.DataArray) -> dict[str, Any] | None:
    """Describe the differences of the repeats that both stores have, with a 95% interval of Student's t."""
    statistics = statistics_of(differences)
    if statistics["mean"] is None:
        return None
    interval = None
    if statistics["error"] is not None:
        half_width = float(stdtrit(statistics["repeats"] - 1, 0.975)) * statistics["error"]
        interval = [statistics["mean"] - half_width, statistics["mean"] + half_width]
    return statistics | {"interval": interval}


def _doubts(results: Sequence[Result], scores: dict[str, Any]) -> Iterator[str]:
    """Say what makes the differences less certain than their intervals."""
    status = xr.align(*(result.point["status"] for result in results))
    if lost := int(ranking.has_bad_run(np.column_stack(status)).sum()):
        yield f"The differences leave out {lost:,} of the repeats, whose run diverged or failed in either store."
    if any(own.size != result.dataset.sizes["repeat"] for own, result in zip(status, results, strict=True)):
        yield f"The differences rest on the {status[0].size:,} repeats that both stores have."
    if left_out := [name for name, score in scores.items() if score["difference"] is None]:
        yield f"There is no difference of {', '.join(left_out)}, since no two runs score the same observations."
    for result in results:
        if result.dataset["status"].size > result.dataset.sizes["repeat"]:
            yield f"The point of {result.name} was chosen on these same repeats, which flatters its {result.score}."
    if not is_twin(results[0].dataset):
        yield "All repeats see the same observations, so the intervals cover only the filters' random draws."


def _value_text(value: Any) -> str:
    text = "not set" if value is None else value if isinstance(value, str) else json.dumps(value)
    return text if len(text) <= _LONGEST_VALUE else f"{text[:32]} ... {text[-32:]}"


def _difference_cells(name: str, difference: dict[str, Any] | None, stores: list[str]) -> list[str]:
    if difference is None:
        return ["", "", ""]
    if difference["interval"] is None:
        return [score_text(difference), "needs two repeats", ""]
    low, high = difference["interval"]
    better = declaration(name).better
    verdict = ""
    if better and low <= 0 <= high:
        verdict = "neither, within the error"
    elif better:
        verdict = stores[(high < 0) == (better == "lower")]
    interval = " to ".join(rounded_like(difference["error"], end) for end in (low, high))
    return [score_text(difference), interval, verdict]


def comparison_tables(comparison: dict[str, Any]) -> list[TextTable]:
    stores = comparison["stores"]
    points = zip(stores, comparison["points"], strict=True)
    note = " ".join(f"{name} is taken at {point_text(point)}." for name, point in points if point)
    rows = [[path, *map(_value_text, values)] for path, values in comparison["settings"].items()]
    settings = TextTable("Settings that differ", ["Setting", *stores], rows, note if rows else f"None. {note}".strip())

    header = ["Score", *stores]
    rows = [[name, *map(score_text, score["values"])] for name, score in comparison["scores"].items()]
    note = f"The scores are not paired, since {comparison['unpaired']}."
    if not comparison["unpaired"]:
        header += ["Difference", "95% interval", "Better"]
        for row, (name, score) in zip(rows, comparison["scores"].items(), strict=True):
            row += _difference_cells(name, score["difference"], stores)
        note = f"A difference is {stores[1]} less {stores[0]}, repeat by repeat."
        note = " ".join([note, *comparison["doubts"]])
    return [settings, TextTable("Scores (mean ± standard error)", header, rows, note)]


def comparison_text(comparison: dict[str, Any]) -> str:
    lines = []
    for table in comparison_tables(comparison):
        lines.append(f"{table.title}:")
        rows = [table.header, *table.rows] if table.rows else []
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += [f"  {'   '.join(map(str.ljust, row, widths))}".rstrip() for row in rows]
        lines += [f"  {table.note}"] if table.note else []
    lines += [f"Warning: {warning}" for warning in comparison["warnings"]]
    return printable("\n".join(lines))
