# One image for the client, the scheduler and the workers. Build it from the project's root:
#   docker build -f deploy/Dockerfile -t dkmeans .
FROM python:3.13-slim

ARG EXTRAS=s3,kubernetes
COPY pyproject.toml README.md requirements/pins.txt /src/
COPY dkmeans /src/dkmeans
RUN pip install --no-cache-dir --constraint /src/pins.txt "/src[${EXTRAS}]" \
    && rm -r /src \
    && useradd --create-home --uid 10001 dkmeans

COPY deploy/bin/dask-scheduler deploy/bin/dask-worker /usr/local/bin/
COPY configs /opt/dkmeans/configs
COPY deploy/nightly.sh deploy/compile_kernels.py /opt/dkmeans/deploy/

USER 10001
WORKDIR /home/dkmeans
ENV NUMBA_CACHE_DIR=/home/dkmeans/kernels
# Numba files compiled code under the CPU's model, so this saves the first run its compiling on
# machines like the one that builds, and is passed over on any other.
RUN python /opt/dkmeans/deploy/compile_kernels.py

CMD ["dkmeans", "--help"]
