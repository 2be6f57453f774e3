"""What a prediction needs beside the experiment that was fitted. It is plain data, which a store keeps."""

from dataclasses import dataclass, fields
from typing import Any

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.data.input_table import InputTable


@dataclass(frozen=True)
class PredictionOrder:
    fit: str  # its kind: "posterior", "estimate", "sweep" or "filter"
    point: int  # the number of the fit's best point
    best: dict[str, Any]  # the value of each swept or sampled path there
    theta: Array  # (repeats, draws, parameters), in the parameters' own units; NaN where a repeat has no estimate
    fitted_cycles: int
    search: dict[str, Any] | None  # that of a store of nenkf refine
    difference: str  # how compiled code differed from the user's Python in the fit, if it did
    smoother: str
    ahead: int
    paths: int
    scenario: dict[str, Any]  # the model's parameters for the forecast, by their paths
    series: InputTable | None  # the inputs for the forecast

    def plain(self) -> dict[str, Any]:
        """Return the fields that JSON can hold."""
        names = [field.name for field in fields(self) if field.name not in ("theta", "series")]
        return {name: getattr(self, name) for name in names}
