"""The last stage: the plan of all the runs, and the checks that are made before any of them starts."""
