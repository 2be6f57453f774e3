# The service and its workers:  docker compose up --detach --scale worker=4
# Whoever reaches port 8786 can run code in these containers, so it is published on this machine alone.
# docs/how-to/containers.md says more.

x-nenkf: &nenkf
  image: nenkf-dask
  init: true
  restart: unless-stopped

services:
  service:
    <<: *nenkf
    build:
      context: .
      dockerfile: deploy/Dockerfile
    command:
      [nenkf, serve, --results, /results, --workers, "0",
       --host, service, --port, "8786", --dashboard-host, service, --dashboard-port, "8787"]
    ports:
      - "127.0.0.1:8786:8786"
      - "127.0.0.1:8787:8787"
    volumes:
      - results:/results
    stop_grace_period: 30s
    healthcheck:
      test: [CMD, nenkf, jobs, --scheduler, "tcp://service:8786"]
      interval: 15s
      timeout: 30s
      start_period: 60s

  worker:
    <<: *nenkf
    pull_policy: never
    command:
      [dask, worker, "tcp://service:8786", --nthreads, "1", --memory-limit, "0",
       --no-dashboard, --dashboard-address, "127.0.0.1:8790"]
    depends_on:
      service:
        condition: service_healthy
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as web; web.urlopen('http://127.0.0.1:8790/health')"]
      interval: 30s
      timeout: 30s
      start_period: 60s

volumes:
  results:
