"""The third stage: the code, files and series that an experiment names, each read once."""
