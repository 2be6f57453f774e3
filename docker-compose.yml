# The service and its workers:  docker compose up --detach --scale worker=4
# Whoever reaches port 8786 can run code in these containers, so it is published on this machine alone.
# Before Docker 28.0, other hosts on the same network segment can reach it all the same.
# deploy/compose-tls.yml turns TLS on, and docs/how-to/containers.md says more.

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
      test: [CMD, nenkf, jobs, --scheduler, "service:8786"]
      interval: 15s
      timeout: 30s
      start_period: 60s

  worker:
    <<: *nenkf
    pull_policy: never
    command: [nenkf, worker, "service:8786", --workers, "1"]
    depends_on:
      - service

volumes:
  results:
