"""The first stage: an experiment's tables as they are written, checked against the schema and given their defaults."""
