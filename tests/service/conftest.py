from resilience.rig import disk, start  # noqa: F401
