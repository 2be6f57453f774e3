# The worker jobs of `nenkf run --cluster QUEUE`. Copy this to ~/.config/dask/jobqueue.yaml, and fit the section of your
# queue system to your site. The keys are dask-jobqueue's.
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

  pbs:
    name: nenkf-worker
    cores: 8
    memory: 8GB
    walltime: "01:00:00"
    resource-spec: null           # PBS Pro's select is made from the above. Torque needs "nodes=1:ppn=8,mem=8gb"
    queue: null
    account: null
    interface: null
    log-directory: nenkf-logs
    shared-temp-directory: null
    job-script-prologue: []
    job-extra-directives: []

  sge:
    name: nenkf-worker
    cores: 8
    memory: 8GB
    walltime: "01:00:00"
    # Grid Engine is asked for slots and memory by the next two alone, so keep them in step with cores and memory.
    job-extra-directives: ["-pe smp 8"]    # a parallel environment within one node; qconf -spl lists your site's
    resource-spec: mem_free=1G             # per slot; your site may call it h_vmem or m_mem_free
    queue: null
    project: null
    interface: null
    log-directory: nenkf-logs
    shared-temp-directory: null
    job-script-prologue: []

  lsf:
    name: nenkf-worker
    cores: 8
    memory: 8GB
    walltime: "01:00"             # hours and minutes: LSF takes no seconds
    use-stdin: true               # bsub reads a script's directives only from its standard input
    lsf-units: null               # of the memory limit, such as mb; by default they are read from lsf.conf
    queue: null
    project: null
    interface: null
    log-directory: nenkf-logs
    shared-temp-directory: null
    job-script-prologue: []
    job-extra-directives: []
