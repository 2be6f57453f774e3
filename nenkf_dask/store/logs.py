"""The logs of a store's failed runs, as a text file for each run."""

from pathlib import Path

from nenkf_dask.store.files import write_whole

MOST_LOGS = 1000  # in one store
POINTER_TO_LOGS = "nenkf logs STORE prints the logs."


class Logs:
    """The logs in one folder, by the numbers of their runs."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.runs = {int(file.stem.removeprefix("run-")) for file in folder.glob("run-[0-9]*.log")}

    def _file(self, run: int) -> Path:
        return self._folder / f"run-{run}.log"

    def read(self, run: int) -> str:
        """Return a run's log, or an empty text if it has none."""
        try:
            return self._file(run).read_bytes().decode(errors="replace")
        except FileNotFoundError:
            return ""

    def replace(self, run: int, log: str) -> None:
        """Keep a run's latest log, if there is room for it. An empty one removes the run's earlier log."""
        if log and (run in self.runs or len(self.runs) < MOST_LOGS):
            write_whole(self._file(run), log.encode(errors="replace"))
            self.runs.add(run)
        elif run in self.runs:
            self._file(run).unlink(missing_ok=True)
            self.runs.discard(run)
