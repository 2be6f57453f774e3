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
_MT19937_BYTES = 4 * 625  # of its words, and of its position among them


@dataclass
class Use:
    """What a block did with the global generators. It is known once the block has ended."""

    drew: bool = False
    set_its_own_seed: bool = False  # with np.random.seed


class _Watch:
    """Any number of threads may be watched at once, but none beside a thread that has the generators seeded."""

    def __init__(self) -> None:
        self.entrance = threading.RLock()  # A seeded thread holds it throughout.
        self.change = threading.Condition()
        self.threads = 0
        self.forks = 0  # A child process draws from a copy of the generators, so a fork counts as a draw.
        self._bait = np.random.MT19937(0)  # It takes the place of NumPy's generator, and is of the usual kind.
        self._fresh_bait = self._bait_bytes()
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
                if self._bait_bytes() != self._fresh_bait:  # What a function has cached is then the same everywhere.
                    self._bait = np.random.MT19937(0)
                self.change.notify_all()
            return state

    def state(self) -> Any:
        """The state changes with each draw. The generators are read as bytes, since asking them is slow."""
        header = object.__basicsize__
        python_bytes = ctypes.string_at(id(_PYTHON) + header, type(_PYTHON).__basicsize__ - header)
        return self._bait_bytes(), python_bytes, _PYTHON.gauss_next, self.forks

    def _bait_bytes(self) -> bytes:
        return ctypes.string_at(self._bait.ctypes.state_address, _MT19937_BYTES)

    def count_fork(self) -> None:
        self.forks += 1


_watch = _Watch()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_watch.count_fork)


def watched(call: Callable[[], Any]) -> tuple[Any, bool]:
    """Return the result of a call, and whether it or another thread drew meanwhile. If so, the result is worthless."""
    before = _watch.enter()
    try:
        result = call()
    except BaseException:
        if _watch.leave() == before:
            raise
        return None, True
    return result, _watch.leave() != before


@contextmanager
def seeded(seed: int, own_generators: tuple[OwnGenerator, ...] = (), *, usual_kind: bool = False) -> Iterator[Use]:
    """Seed the global generators for the ``with`` block, and those that a user's file has made for itself.

    NumPy's is a PCG64 meanwhile, which is quick to seed. Code that calls ``np.random.seed`` needs the ``usual_kind``
    to get the numbers that it gets in a script.
    """
    with _watch.entrance:
        with _watch.change:
            _watch.change.wait_for(lambda: _watch.threads == 0)
        numpy_before = _NUMPY.get_bit_generator()
        python_before = random.getstate()
        bits: Any = np.random.MT19937(seed) if usual_kind else np.random.PCG64(seed)
        _NUMPY.set_bit_generator(bits)
        first = bits.state["state"]
        random.seed(seed)
        for number, generator in enumerate(own_generators):
            _seed_own(generator, np.random.SeedSequence(seed, spawn_key=(number,)))
        before = _watch.state()
        use = Use()
        try:
            yield use
        finally:
            last = bits.state["state"]
            use.drew = usual_kind or last != first or _watch.state() != before
            use.set_its_own_seed = not usual_kind and last["inc"] != first["inc"]  # No draw changes the increment.
            _NUMPY.set_bit_generator(numpy_before)
            random.setstate(python_before)


def _seed_own(generator: OwnGenerator, seed: np.random.SeedSequence) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(seed).state
    elif isinstance(generator, np.random.RandomState):
        generator.seed(seed.generate_state(4))
    else:
        generator.seed(seed.generate_state(4).tobytes())
