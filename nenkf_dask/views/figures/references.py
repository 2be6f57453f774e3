"""What estimated parameters are drawn against: the true values, other stores' best points and offline fits."""

from collections.abc import Iterator
from itertools import cycle

from nenkf_dask.views.figures.chart import Layer
from nenkf_dask.views.figures.result import Reference, Result

# A series is a colour, and these numbers count into the colours in ``styles``.
_OFFLINE_SERIES = 2
_BEST_POINT_SERIES = (5, 3, 1, 4)


def _with_series(result: Result) -> Iterator[tuple[Reference, int]]:
    """Give each reference its series, so that it has the same colour in every chart."""
    best_point_series = cycle(_BEST_POINT_SERIES)
    for reference in result.references:
        yield reference, _OFFLINE_SERIES if reference.offline else next(best_point_series)


def true_marks(result: Result, **paths: str) -> list[Layer]:
    """Mark the true value of the path along ``x`` or ``y`` by a line, or that of both by a point, if it is known."""
    if not set(paths.values()) <= set(result.true_values):
        return []
    mark = "true" if len(paths) == 2 else f"true {next(iter(paths))}"
    return [Layer(mark, {axis: [result.true_values[path]] for axis, path in paths.items()}, "true value")]


def reference_lines(result: Result, path: str) -> Iterator[Layer]:
    """Draw horizontal lines at the true value of one path, and at the other stores' values of it."""
    yield from true_marks(result, y=path)
    for reference, series in _with_series(result):
        if path in reference.values:
            mark = "offline y" if reference.offline else "best y"
            yield Layer(mark, {"y": [reference.values[path]]}, reference.label, series)


def reference_marks(result: Result, paths: list[str]) -> list[Layer]:
    """Mark the true values and the other stores' values on the boxes of these paths."""

    def on_boxes(values: dict[str, float]) -> dict[str, list[float]]:
        boxes = [i for i, path in enumerate(paths) if path in values]
        return {"x": list(boxes), "y": [values[paths[i]] for i in boxes]}

    layers = [Layer("true", on_boxes(result.true_values), "true value")]
    for reference, series in _with_series(result):
        mark = "estimates" if reference.offline else "best"
        layers.append(Layer(mark, on_boxes(reference.values), reference.label, series))
    return [layer for layer in layers if layer.data["x"]]
