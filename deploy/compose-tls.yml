# This turns TLS on for docker-compose.yml, with cert.pem and key.pem of the folder tls beside that file:
#   docker compose --file docker-compose.yml --file deploy/compose-tls.yml up --detach
# The variables are Dask's own, so they also reach the health check, and what you run with docker compose exec.

x-tls: &tls
  volumes:
    - ./tls:/tls:ro
  environment:
    DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
    DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /tls/cert.pem
    DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /tls/cert.pem
    DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY: /tls/key.pem
    DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /tls/cert.pem
    DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY: /tls/key.pem
    DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /tls/cert.pem
    DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY: /tls/key.pem

services:
  service: *tls
  worker: *tls
