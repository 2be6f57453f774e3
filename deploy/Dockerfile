# One image for the service and its workers. Build it from the repository's root:
#   docker build -f deploy/Dockerfile -t nenkf-dask .
ARG BASE=python:3.12-slim
FROM ${BASE}

COPY pyproject.toml README.md LICENSE /source/
COPY nenkf_dask /source/nenkf_dask
COPY sweeps /source/sweeps
RUN python -m pip install --no-cache-dir "/source[figures,netcdf,search]" \
    && useradd --create-home --uid 1000 nenkf \
    && install -d -o nenkf -g nenkf /results

USER 1000:1000
WORKDIR /home/nenkf
VOLUME /results

CMD ["nenkf", "serve", "--results", "/results"]
