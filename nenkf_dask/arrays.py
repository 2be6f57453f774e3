"""The type of an array, and a base for dataclasses of arrays that share their leading axes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Value = TypeVar("Value")


@dataclass(frozen=True)
class ArrayRecord:
    """Named arrays with the same leading axes, such as (repeats, filters). They are indexed and joined as one."""

    def arrays(self) -> dict[str, Array]:
        return dict(vars(self))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self:
        return cls(**arrays)

    def __getitem__(self, index: Any) -> Self:
        return self.from_arrays({name: array[index] for name, array in self.arrays().items()})

    def __setitem__(self, index: Any, other: Self) -> None:
        others = other.arrays()
        for name, array in self.arrays().items():
            array[index] = others[name]

    def copy(self) -> Self:
        return self.from_arrays({name: array.copy() for name, array in self.arrays().items()})

    @classmethod
    def concatenate(cls, records: Sequence[Self], axis: int = 0) -> Self:
        """Join records along an axis that they have."""
        parts = [record.arrays() for record in records]
        return records[0].from_arrays({name: np.concatenate([part[name] for part in parts], axis) for name in parts[0]})

    @classmethod
    def stack(cls, records: Sequence[Self]) -> Self:
        """Join records along a new first axis."""
        parts = [record.arrays() for record in records]
        return records[0].from_arrays({name: np.stack([part[name] for part in parts]) for name in parts[0]})


def under(prefix: str, arrays: Mapping[str, Value]) -> dict[str, Value]:
    """Put a prefix before each array's name, so that several groups of arrays can share one checkpoint."""
    return {prefix + name: array for name, array in arrays.items()}


def named_under(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Take out the arrays that :func:`under` has given this prefix."""
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
