# A scheduler, two workers and one job on a private network. No port is published.
#   DATA=/folder/with/input docker compose -f deploy/compose.yaml run --build --rm fit
# $DATA holds input/ and receives result/, so user 10001 must be able to write there.
# Afterwards, the same command with "down" in place of "run ..." stops the scheduler and workers.
name: dkmeans

x-dkmeans: &dkmeans
  image: dkmeans
  pull_policy: never  # It is built below; a public image of that name would be someone else's.
  init: true
  volumes:
    - ${DATA:?Set DATA to the folder that holds input/}:/data

services:
  scheduler:
    <<: *dkmeans
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: [dask, scheduler, --no-dashboard]

  worker:
    <<: *dkmeans
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "2", --memory-limit, 4GB]
    depends_on: [scheduler]
    restart: on-failure
    deploy:
      replicas: 2
      resources:
        limits:
          memory: 4g

  fit:
    <<: *dkmeans
    command: [dkmeans, fit, --config, /opt/dkmeans/configs/compose.toml]
    depends_on: [worker]
    stop_grace_period: 30s
