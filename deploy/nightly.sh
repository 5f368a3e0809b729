#!/bin/sh
# Refit on $DKMEANS_DATA/<today>, from the newest finished result in $DKMEANS_RESULTS.
# Arguments go to dkmeans fit. START names another model to start from. On the first night, when
# there is none, START=kmeans-parallel finds $DKMEANS_K clusters afresh.
set -eu

config=${DKMEANS_CONFIG:-$(dirname "$0")/../configs/nightly.toml}
TODAY=${TODAY:-$(date -u +%F)}
START=${START:-$DKMEANS_RESULTS}
export TODAY START

case $START in
kmeans-parallel | 'k-means||' | k-means++ | farthest | random | random-partition)
    # A config that refits leaves k and the scaling to the model.
    if grep -q '^refit' "$config"; then
        set -- --init "$START" -k "${DKMEANS_K:-64}" --scale zscore "$@"
    fi
    ;;
esac

exec dkmeans fit --config "$config" "$@"
