from resilience.hosts import network  # noqa: F401
from resilience.rig import disk, start  # noqa: F401
