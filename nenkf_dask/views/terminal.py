"""Progress on standard error: a bar on a terminal or in a notebook, and plain lines in a log."""

import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from rich.console import Console
from rich.progress import BarColumn, TextColumn
from rich.progress import Progress as Bar

from nenkf_dask.scheduling.progress import Progress, duration

_LINE_SECONDS = 5.0  # Plain lines come this far apart at first, and thin out to one a minute.


def printable(text: str) -> str:
    """Put a visible escape sequence in place of each control character that a terminal would obey."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def describe(progress: Progress) -> str:
    """Describe progress as in ``42%, 430 of 1,025 runs, 2 diverged, 1 min 05 s left``."""
    parts = [f"{int(100 * progress.fraction)}%", f"{progress.ended:,} of {progress.runs:,} runs"]
    if progress.diverged:
        parts.append(f"{progress.diverged:,} diverged")
    if progress.failed:
        parts.append(f"{progress.failed:,} failed")
    if progress.seconds_left is not None:
        parts.append(f"{duration(progress.seconds_left)} left")
    return ", ".join(parts)


class Terminal:
    """Prints messages and progress on standard error. It prints nothing unless it is ``enabled``."""

    def __init__(self, enabled: bool) -> None:
        self.enabled = enabled
        self._console = Console(
            stderr=True, quiet=not enabled, markup=False, highlight=False, emoji=False, soft_wrap=True
        )

    def say(self, text: str) -> None:
        self._console.print(printable(text))

    @contextmanager
    def watching(self, name: str) -> Iterator[Callable[[Progress], None]]:
        """Yield a function that shows one job's progress."""
        console = self._console
        started = time.monotonic()
        has_bar = console.is_jupyter or (sys.stderr.isatty() and not console.is_dumb_terminal)
        columns = [TextColumn("{task.description}", markup=False), BarColumn(), TextColumn("{task.fields[text]}")]
        bar = Bar(*columns, console=console, disable=not has_bar, auto_refresh=False, redirect_stdout=False)
        task = bar.add_task(printable(name), total=1.0, text="")
        last_kind = ""
        said = set()
        warnings: list[str] = []
        next_line_time = started + _LINE_SECONDS

        def watch(progress: Progress) -> None:
            nonlocal last_kind, next_line_time
            now = time.monotonic()
            elapsed = now - started
            has_ended = not progress.is_active
            text = describe(progress)
            if has_ended:
                text += f", in {duration(elapsed)}"
            bar.update(task, completed=progress.fraction, text=text, refresh=True)

            for warning in [each for each in progress.warnings if each not in warnings]:
                warnings.append(warning)
                self.say(f"Warning: {warning}")

            # The first words tell one kind of message from another. A failure is reported by whoever catches it.
            kind = progress.message[:20]
            if kind != last_kind and progress.state != "failed" and (elapsed > 1 or has_ended):
                last_kind = kind
                if progress.message and progress.message not in warnings and progress.message not in said:
                    said.add(progress.message)
                    self.say(progress.message)

            if not has_bar and (has_ended or now >= next_line_time):
                if progress.state == "waiting":
                    text += ", waiting"
                self.say(f"{name}: {text}")
                next_line_time = now + min(60.0, max(_LINE_SECONDS, elapsed / 10))

        with bar if has_bar else nullcontext():
            yield watch
