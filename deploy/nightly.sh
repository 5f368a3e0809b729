#!/bin/sh
# Refit on $DKMEANS_DATA/<today> from $DKMEANS_RESULTS/<yesterday>. Arguments go to dkmeans fit.
# The first night, or one after a gap, needs START: a model's folder, or kmeans-parallel.
set -eu

TODAY=${TODAY:-$(date -u +%F)}
START=${START:-$DKMEANS_RESULTS/$(date -u -d "$TODAY - 1 day" +%F)}
export TODAY START

exec dkmeans fit --config "${DKMEANS_CONFIG:-$(dirname "$0")/../configs/nightly.toml}" "$@"
