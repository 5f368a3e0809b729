"""Each peer's whole job with its default settings: Parquet in, centers and labels out.

python -m benchmarks.peers TOOL FOLDER K OUT
"""

import sys
from pathlib import Path

import numpy as np


def read(folder):
    import pandas as pd

    return np.ascontiguousarray(pd.read_parquet(folder).to_numpy())


def write(out, labels):
    import pandas as pd

    pd.DataFrame({"cluster": labels}).to_parquet(out / "labels.parquet")


def scikit_learn(folder, k, out):
    from sklearn.cluster import KMeans

    model = KMeans(k, random_state=0).fit(read(folder))
    write(out, model.labels_)
    return model.cluster_centers_


def faiss(folder, k, out):
    import faiss

    rows = read(folder).astype(np.float32, copy=False)
    model = faiss.Kmeans(rows.shape[1], k)
    model.train(rows)
    write(out, model.assign(rows)[1])
    return model.centroids


def dask_ml(folder, k, out):
    import dask.dataframe as dd
    from dask_ml.cluster import KMeans
    from distributed import Client

    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ):
        rows = dd.read_parquet(folder).to_dask_array(lengths=True).persist()
        model = KMeans(k, random_state=0).fit(rows)
        dd.from_dask_array(model.labels_, columns="cluster").to_frame().to_parquet(out / "labels")
    return model.cluster_centers_


def spark(folder, k, out):
    from pyspark.ml.clustering import KMeans
    from pyspark.ml.feature import VectorAssembler
    from pyspark.sql import SparkSession

    session = (
        SparkSession.builder.master("local[2]")
        .config("spark.driver.host", "127.0.0.1")
        .config("spark.driver.bindAddress", "127.0.0.1")
        .config("spark.driver.memory", "5g")
        .config("spark.ui.enabled", "false")
        .getOrCreate()
    )
    table = session.read.parquet(str(folder))
    rows = VectorAssembler(inputCols=table.columns, outputCol="features").transform(table)
    model = KMeans(k=k, seed=0).fit(rows)
    model.transform(rows).select("prediction").write.parquet(str(out / "labels"), mode="overwrite")
    centers = np.array(model.clusterCenters())
    session.stop()
    return centers


PEERS = {"scikit-learn": scikit_learn, "faiss": faiss, "dask-ml": dask_ml, "Spark": spark}

if __name__ == "__main__":
    tool, folder, k, out = sys.argv[1:]
    Path(out).mkdir(parents=True, exist_ok=True)
    np.save(Path(out) / "centers.npy", PEERS[tool](Path(folder), int(k), Path(out)))
