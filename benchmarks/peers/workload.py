"""The work that every contender is given, as a file, since the peers run in an environment of their own."""

import json
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Workload:
    """Filters that differ in sigma, on one nature run that is observed in full with errors of 1."""

    model: str  # our name for it
    truth: np.ndarray  # (cycles, size)
    observations: np.ndarray
    ensemble: np.ndarray  # (size, members), one cycle before the first observation
    sigmas: np.ndarray  # of the AR(1) noise; zeros for none
    phi: float
    a0: float
    a1: float
    dt: float
    steps: int
    spinup: int
    inflation: float
    method: str  # our name for the filter
    half_width: float  # 0 without localization
    rotate: bool


def serve(prepare: Callable[[Workload], Callable[[], tuple[float, int, float]]]) -> None:
    """On one core, time the work once for each line of input, and print its seconds, cycles and RMSE as JSON.

    So the harness can take turns among the contenders, and a drift in the machine's speed hits them all alike.
    """
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[int(os.environ.get("CORE", "0"))]})
    with np.load(sys.argv[1]) as file:
        arrays: dict[str, Any] = {name: array if array.ndim else array.item() for name, array in file.items()}
    run = prepare(Workload(**arrays))
    for _ in sys.stdin:
        print("RESULT", json.dumps(run()), flush=True)
