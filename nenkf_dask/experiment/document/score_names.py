"""The names by which a score ranks a sweep.

A score along ``lead`` or ``field`` has an *element* for each label, such as ``forecast_crps[5]``, which is a single
number for each run. Without a label, a score along ``lead`` means its longest.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from nenkf_dask.errors import InputError, suggest
from nenkf_dask.experiment.document.catalogue import SCORE_OUTPUTS, SCORES
from nenkf_dask.methods.declarations import Output

LABELLED_DIMENSIONS = ("lead", "field")


def element_name(score: str, label: Any) -> str:
    return f"{score}[{label}]"


def split_element(score: str) -> tuple[str, str]:
    """Return the name of the stored variable, and the label, which is empty for a plain score."""
    name, _, label = score.partition("[")
    return name, label.removesuffix("]")


def declaration(score: str) -> Output:
    """An added score whose file the reader lacks declares nothing but its name."""
    return SCORE_OUTPUTS.get(split_element(score)[0]) or Output(score, score)


def loss_sign(score: str) -> int:
    """Return 1 or -1, so that the score times this is better where it is lower."""
    better = declaration(score).better
    if better is None:
        raise ValueError(f"{score} cannot rank points, since it does not declare whether lower or higher is better.")
    return 1 if better == "lower" else -1


def has_elements(output: Output) -> bool:
    return output.in_summary and len(output.dimensions) == 1 and output.dimensions[0] in LABELLED_DIMENSIONS


def ranking_score(score: str, stored: Sequence[str], labels: Mapping[str, Sequence[Any]], has_truth: bool) -> str:
    """Return the plain score or the element that ``score`` means, or refuse it.

    ``stored`` are the outputs that all the runs have, and ``labels`` those of the labelled dimensions.
    """
    of_truth = {output.name for each in SCORES.values() if each.needs == "truth" for output in each.outputs}
    meanings = {}
    for output in map(declaration, stored):
        if output.better is None or (output.name in of_truth and not has_truth):
            continue
        if not output.dimensions:
            meanings[output.name] = output.name
        elif has_elements(output):
            (dimension,) = output.dimensions
            if dimension == "lead":
                meanings[output.name] = element_name(output.name, max(labels[dimension]))
            meanings |= {name: name for name in (element_name(output.name, label) for label in labels[dimension])}
    if score in meanings:
        return meanings[score]
    raise InputError(f"The score {score!r} cannot rank these runs. {_why_not(score, stored, meanings)}", key="score")


def _why_not(score: str, stored: Sequence[str], choices: Mapping[str, str]) -> str:
    name, _ = split_element(score)
    listed = f"Choose from: {', '.join(choices)}."
    if name in SCORE_OUTPUTS and SCORE_OUTPUTS[name].better is None:
        return f"Neither its lower nor its higher values are better. {listed}"
    for owner in SCORES.values():
        if name not in stored and not owner.always and name in (output.name for output in owner.outputs):
            return f"It is stored only with output.{owner.name}. Add that to the experiment. Or: {listed}"
    return listed if name in SCORE_OUTPUTS else suggest(score, choices)
