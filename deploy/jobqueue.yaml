# The worker jobs of `nenkf run --cluster slurm`. Copy this to ~/.config/dask/jobqueue.yaml and fit it to your site.
# The keys are dask-jobqueue's. For another queue system, rename the section to pbs, sge or lsf.
jobqueue:
  slurm:
    name: nenkf-worker
    cores: 8                      # per job; each core gets a worker process
    memory: 8GB                   # per job
    walltime: "01:00:00"          # a job that ends is replaced, so short ones that start soon will do
    queue: null                   # the partition
    account: null
    interface: null               # a network that both this node and the compute nodes have, such as ib0
    log-directory: nenkf-logs
    shared-temp-directory: null   # for the workers' certificate; your home folder by default
    job-script-prologue: []       # shell lines, such as ["module load python"]
    job-extra-directives: []      # such as ["--qos=short"]
