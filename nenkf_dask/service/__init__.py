"""Jobs that outlive the terminal that submitted them.

The service is a Dask scheduler with a driver thread for each job. It keeps nothing on the disk other than the stores
in the results folder.
"""
