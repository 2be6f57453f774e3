"""A service in a process of its own."""

from resilience.rig import until
from support import nenkf_here

from nenkf_dask.clusters.options import ClusterOptions
from nenkf_dask.service.requests import request, service_client

ADDRESS = r"(?m)^t(cp|ls)://\S+$"


class Service:
    """A running ``nenkf serve``. Calling it runs a client's command against it, and checks the exit code."""

    def __init__(self, start, results, *flags):
        self.process = start("serve", "--results", results, "--port", 0, *flags)
        self.address = self.process.says(ADDRESS)[0]

    def __call__(self, *arguments, code=0):
        done = nenkf_here(*arguments, "--scheduler", self.address)
        assert done.returncode == code, done.stderr
        return done.stderr if code else done.stdout

    def jobs(self):
        return {job["name"]: job for job in request(ClusterOptions(scheduler=self.address), "jobs")}

    def reaches(self, states):
        """Wait until each named job is in the given state."""

        def reached():
            found = {job["name"]: job["state"] for job in connection.request("jobs")}
            return all(found[name] == state for name, state in states.items())

        with service_client(ClusterOptions(scheduler=self.address)) as connection:
            until(reached, lambda: self.process.output)
