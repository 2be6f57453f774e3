"""The record that the third stage hands on: all that an experiment reads from outside its own file."""

import secrets
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Self

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.data.code import inspected, read_code
from nenkf_dask.experiment.data.input_table import InputTable
from nenkf_dask.experiment.data.measurements import Measurements
from nenkf_dask.experiment.data.prediction_order import PredictionOrder
from nenkf_dask.experiment.document.schema import EDITION
from nenkf_dask.experiment.document.written import Role
from nenkf_dask.methods.declared_files import DeclaredFiles
from nenkf_dask.methods.user_code import UserCode

if TYPE_CHECKING:
    from nenkf_dask.readers.cells import Dimension


@dataclass(frozen=True)
class Inputs:
    """A plan starts from a folder or from the inputs of a store. With its own inputs, it needs no file.

    A stage never changes the inputs that it is given. It returns new ones.
    """

    folder: Path | None = None  # what relative paths start from; None when the inputs come from a store
    code: dict[str, UserCode] = field(default_factory=dict)  # by the name that the experiment has for it
    keywords: dict[str, list[str] | None] = field(default_factory=dict)  # that each takes; None if it takes any
    measurements: Measurements | None = None
    pattern: Measurements | None = None  # with observations.simulate: the times, gaps and errors of a twin's
    series: InputTable | None = None
    files: DeclaredFiles = field(default_factory=DeclaredFiles)
    numbers: dict[str, Array] = field(default_factory=dict)  # by the name of their file, and in the model's order
    dimensions: dict[str, list["Dimension"]] = field(default_factory=dict)  # of the files' arrays, by their origin
    stations: dict[str, str] = field(default_factory=dict)  # of the observations' columns that have one
    sample: dict[str, list[float]] = field(default_factory=dict)  # the values of each sampled path at the points
    doubts: list[str] = field(default_factory=list)  # warnings that only reading or trying the inputs can give
    outputs: dict[str, int] = field(default_factory=dict)  # of each operator, by its identity
    prediction: PredictionOrder | None = None  # if the experiment has been fitted, and a prediction is made of it
    edition: int = EDITION
    attempt: str = field(default_factory=lambda: secrets.token_hex(6))  # It names a program's failed folders.

    @property
    def record(self) -> Measurements | None:
        """Return what the observation file holds, whether its values are used or simulated."""
        return self.measurements or self.pattern

    @property
    def first_time(self) -> float:
        """This is the model time of the first observation."""
        return float(self.record.times[0]) if self.record else 0.0

    def with_code(self, name: str, role: Role, path: str, given: UserCode | None = None) -> Self:
        """Add the function that the experiment names at ``path``. Python may have ``given`` it."""
        if name in self.code:
            return self
        code = given or read_code(name, role, path, self.folder, self.edition)
        code, keywords = inspected(replace(code, files=self.files), name, role, path)
        return replace(self, code=self.code | {name: code}, keywords=self.keywords | {name: keywords})

    def find_code(self, name: str, role: Role, path: str) -> UserCode:
        return self.with_code(name, role, path).code[name]
