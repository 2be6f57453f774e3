"""A grid search around a stored estimate, which moves until its best point is interior.

The lattice passes through the estimate, so the estimate's score and the best point's come from the same repeats. Its
store is an ordinary grid over the box that the search has touched, in which the points that were not needed are marked
as skipped. The store alone says what comes next, so a stopped search goes on like any run.
"""
