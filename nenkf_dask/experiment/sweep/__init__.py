"""The second stage: the points that ``[grid]`` and ``[sample]`` ask for."""
