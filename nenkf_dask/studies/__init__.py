"""Work beyond one job: the paper, the search around an estimate, the offline fit, and a run as an objective."""
