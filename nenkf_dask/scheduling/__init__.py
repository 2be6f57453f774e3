"""Running a plan on a Dask cluster: its tasks, their packing, the barrier of a nested estimate, and checkpoints.

A run is one repeat at one grid point, and a job is all the runs that a store lacks. ``driver.drive`` does a job. Its
dispatcher (``dispatch``) divides the runs into work units (``points``, ``nested``, ``strategy_unit``), which submit
tasks through the ``pool`` and hand the results to the ``tracker``.
"""
