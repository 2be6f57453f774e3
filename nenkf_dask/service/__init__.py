"""Jobs that outlive the terminal that submitted them.

The service is a Dask scheduler with a driver thread for each job. The scheduler is its only queue, and the stores in
the results folder are its only memory.
"""
