"""Models that stand for expensive ones. They sleep, and note each call in the file that SLEEP_LOG names."""

import hashlib
import os
import time

import numpy as np


def sleep(seconds_per_row: float, rows: int, inputs: bytes = b"") -> None:
    """Sleep, and log the start, the end, the two numbers and a digest of the inputs, unless the call costs nothing."""
    if seconds_per_row == 0:
        return
    start = time.time()
    time.sleep(seconds_per_row * rows)
    with open(os.environ["SLEEP_LOG"], "a") as log:
        log.write(f"{start} {time.time()} {seconds_per_row} {rows} {hashlib.sha256(inputs).hexdigest()}\n")


def step(x: np.ndarray, forcing: np.ndarray, t: float, dt: float, cost: float, stiffness: float) -> np.ndarray:
    """Take a step of an autoregression, in ``cost * stiffness`` seconds for each row."""
    sleep(cost * stiffness, len(x), x.tobytes() + forcing.tobytes())
    return 0.8 * x + forcing


def member(x: np.ndarray, forcing: np.ndarray, t: float, dt: float, cost: float) -> np.ndarray:
    """Take the same step for one member."""
    sleep(cost, 1, x.tobytes() + forcing.tobytes())
    return 0.8 * x + forcing


member.per_member = True
