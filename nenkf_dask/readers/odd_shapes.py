"""The way out for a file whose shape the readers do not know: read it with pandas, and pass the DataFrame."""

from pathlib import Path

from nenkf_dask.errors import InputError


class ShapeError(InputError):
    """The table, or the columns of its time, could not be made out. For a file, `pandas_recipe` is added."""


def pandas_recipe(path: Path, is_workbook: bool, table: str) -> str:
    """Three lines of Python that run an experiment on a table which the user has put into shape."""
    if is_workbook:
        reading = f'pandas.read_excel({str(path)!r}, sheet_name=0, engine="calamine")'
    else:
        reading = f'pandas.read_csv({str(path)!r}, sep=None, engine="python", comment="#")'
    return (
        "A table of any other shape can be passed from Python, as a DataFrame with a row per time:\n"
        f"    table = {reading}  # adapt this line\n"
        '    experiment = nenkf_dask.Experiment.load("experiment.toml")\n'
        f'    nenkf_dask.run(experiment.with_settings({{"{table}.file": table}}))'
    )
