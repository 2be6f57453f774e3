#!/usr/bin/env bash
# A run on several nodes through dask-mpi: the first rank is the scheduler, and each other one a worker.
# With nenkf, dask-mpi, mpiexec and openssl on the PATH, from a folder that all the nodes see:
#   INTERFACE=ib0 sbatch deploy/mpi.sbatch FILE --out STORE [other options of nenkf run]
# If the walltime ends it, submit it again to continue.
#SBATCH --job-name=nenkf
#SBATCH --ntasks=64
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
set -eu
: "${INTERFACE:?should name the network between the nodes, such as ib0}"

private=$(mktemp -d "$PWD/.nenkf-XXXXXXXX")
trap 'kill "${cluster:-}" 2>/dev/null || true; wait; rm -rf "$private"' EXIT

# Only processes that can read this certificate may use the cluster.
openssl req -x509 -newkey rsa:2048 -nodes -days 365 -subj /CN=nenkf \
    -keyout "$private/key.pem" -out "$private/cert.pem" 2>/dev/null
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True DASK_DISTRIBUTED__COMM__TLS__CA_FILE="$private/cert.pem"
for role in SCHEDULER WORKER CLIENT; do
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$private/cert.pem"
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$private/key.pem"
done

# Each rank is a nanny, which starts its worker again if a model crashes it. A rank that died would end the whole job.
mpiexec -n "$SLURM_NTASKS" dask-mpi --scheduler-file "$private/scheduler.json" --protocol tls \
    --interface "$INTERFACE" --dashboard-address 127.0.0.1:8787 --nthreads 1 --memory-limit 0 \
    --worker-class distributed.Nanny --worker-options '{"dashboard_address": "127.0.0.1:0"}' \
    >"nenkf-cluster-$SLURM_JOB_ID.log" 2>&1 &
cluster=$!

until [[ -s "$private/scheduler.json" ]]; do
    kill -0 "$cluster" 2>/dev/null || { echo "dask-mpi ended. See nenkf-cluster-$SLURM_JOB_ID.log." >&2; exit 1; }
    sleep 1
done

nenkf run "$@" --scheduler-file "$private/scheduler.json"
