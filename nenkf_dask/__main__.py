"""``python -m nenkf_dask`` is the ``nenkf`` command."""

from nenkf_dask.cli import main

if __name__ == "__main__":
    main()
