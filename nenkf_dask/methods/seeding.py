"""Make a user's draws from the global generators repeat: those of ``np.random``, which SciPy uses too, and ``random``.

Seeding them takes longer than a small model's step, and only one thread can have them seeded at a time. So a function
is first called under :func:`watched`, which is quick and tells whether it drew. Only one that did needs :func:`seeded`.
"""

import ctypes
import os
import random
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

OwnGenerator = np.random.Generator | np.random.RandomState | random.Random

_NUMPY: Any = np.random
_PYTHON: Any = random.random.__self__  # type: ignore[attr-defined]


@dataclass
class Use:
    """What a block did with the global generators. It is known once the block has ended."""

    drew: bool = False


class _Watch:
    """Any number of threads may be watched at once, but none beside a thread that has the generators seeded."""

    def __init__(self) -> None:
        self.entrance = threading.RLock()  # A seeded thread holds it throughout.
        self.change = threading.Condition()
        self.threads = 0
        self.forks = 0  # A child process draws from a copy of the generators, so a fork counts as a draw.
        self._bait = np.random.PCG64(0)  # NumPy's usual generator takes 40 times as long to report its state.
        self._users_generator = None

    def enter(self) -> Any:
        """Begin to watch a thread, and return the generators' state."""
        with self.entrance, self.change:
            if self.threads == 0:
                self._users_generator = _NUMPY.get_bit_generator()
                _NUMPY.set_bit_generator(self._bait)
            self.threads += 1
            return self.state()

    def leave(self) -> Any:
        """End what :meth:`enter` began, and return the generators' state."""
        with self.change:
            state = self.state()
            self.threads -= 1
            if self.threads == 0:
                _NUMPY.set_bit_generator(self._users_generator)
                self.change.notify_all()
            return state

    def state(self) -> Any:
        """Something that changes with each draw. Python's generator is read as bytes, since ``getstate`` is slow."""
        header = object.__basicsize__
        python_bytes = ctypes.string_at(id(_PYTHON) + header, type(_PYTHON).__basicsize__ - header)
        return _NUMPY.get_bit_generator().state, python_bytes, _PYTHON.gauss_next, self.forks

    def count_fork(self) -> None:
        """Note that the process is about to fork."""
        self.forks += 1


_watch = _Watch()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_watch.count_fork)


def watched(call: Callable[[], Any]) -> tuple[Any, bool]:
    """The result of a call, and whether it or another thread drew meanwhile. If so, the result is worthless."""
    before = _watch.enter()
    try:
        result = call()
    except BaseException:
        if _watch.leave() == before:
            raise
        return None, True
    return result, _watch.leave() != before


@contextmanager
def seeded(seed: int, own_generators: tuple[OwnGenerator, ...] = ()) -> Iterator[Use]:
    """Seed the global generators for the ``with`` block, and those that a user's file has made for itself."""
    with _watch.entrance:
        with _watch.change:
            _watch.change.wait_for(lambda: _watch.threads == 0)
        numpy_before = _NUMPY.get_bit_generator()
        python_before = random.getstate()
        _NUMPY.set_bit_generator(np.random.PCG64(seed))
        random.seed(seed)
        for number, generator in enumerate(own_generators):
            _seed_own(generator, np.random.SeedSequence(seed, spawn_key=(number,)))
        before = _watch.state()
        use = Use()
        try:
            yield use
        finally:
            use.drew = _watch.state() != before
            _NUMPY.set_bit_generator(numpy_before)
            random.setstate(python_before)


def _seed_own(generator: OwnGenerator, seed: np.random.SeedSequence) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(seed).state
    elif isinstance(generator, np.random.RandomState):
        generator.seed(seed.generate_state(4))
    else:
        generator.seed(seed.generate_state(4).tobytes())
