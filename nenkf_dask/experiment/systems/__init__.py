"""The fourth stage: the system and the settings vector of each variant."""
