"""The very commands that Compose, the Dask operator and the CronJob would run, in the image."""

import json
import shlex
from pathlib import Path

import pytest
import yaml

from dkmeans.cli.config import read_config
from dkmeans.cli.invocation import CONFIG_KEYS
from tests.cli.support import dkmeans, three_groups, write_parts
from tests.deploy import image
from tests.deploy.support import DEPLOY, alone, run, summary_in

# What KubeCluster sends to the operator for these arguments, and the pods that it makes of them.
PODS = """
import asyncio, inspect, json, sys
from dask_kubernetes.operator import KubeCluster, make_cluster_spec
from dask_kubernetes.operator.controller.controller import build_worker_deployment_spec

arguments = json.loads(sys.argv[1])
assert arguments.pop("class") == "dask_kubernetes.operator.KubeCluster"
assert arguments.keys() <= inspect.signature(KubeCluster).parameters.keys()
async def unstarted():
    cluster = KubeCluster(**arguments, asynchronous=True)
    cluster.status = type(cluster.status).closed
    return cluster
cluster = asyncio.run(unstarted())
wanted = inspect.signature(make_cluster_spec).parameters
spec = make_cluster_spec(**{name: getattr(cluster, name) for name in wanted})["spec"]
spec["worker"]["spec"]["containers"][0].pop("env")  # The API server drops a null.
workers = build_worker_deployment_spec("w", "ns", cluster.name, "0", spec["worker"]["spec"], {}, {})
pods = spec["scheduler"]["spec"], workers["spec"]["template"]["spec"]
print(json.dumps([pod["containers"][0] for pod in pods]))
"""


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    root = tmp_path_factory.mktemp("image")
    return root, image.build(root)


def in_containers(built, host, scheduler, worker, job, **variables):
    script = Path(__file__).with_name("containers.sh")
    environment = [f"{name}={value}" for name, value in (built[1] | variables).items()]
    return run(*alone(), "env", "-i", *environment, "sh", script, host, scheduler, worker, job)


def test_the_image_has_no_more_than_it_installs_and_does_not_run_as_root(built):
    found = "import importlib.util as u; print(*map(bool, map(u.find_spec, ['s3fs', 'pytest'])))"
    assert run(built[0] / "usr/local/bin/python", "-I", "-c", found).split() == ["True", "False"]
    assert [rest for word, *rest in image.steps() if word == "USER"] == [["10001"]]


def test_the_compose_services_run_the_job(built, tmp_path):
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    scheduler, worker, job = (services[name]["command"] for name in ("scheduler", "worker", "fit"))
    config = (built[0] / job[-1][1:]).read_text()
    Path("compose.toml").write_text(config.replace("/data/", f"{tmp_path}/"))
    write_parts(tmp_path / "input", three_groups(600), 2)
    job = [*job[:-1], "compose.toml", "--effort", "quick"]
    log = in_containers(built, "scheduler", *map(shlex.join, (scheduler, worker, job)))
    assert summary_in("result")["n_rows"] == 600
    assert "Receive client connection" in log


def test_the_cron_job_refits_on_the_pods_that_the_operator_would_start(built, monkeypatch):
    root, path = built[0], built[1]["PATH"]
    cron_job = yaml.safe_load((DEPLOY / "kubernetes/cronjob.yaml").read_text())
    [fit] = cron_job["spec"]["jobTemplate"]["spec"]["template"]["spec"]["containers"]
    variables = {one["name"]: one["value"] for one in fit["env"]} | {"TODAY": "2030-03-01"}
    variables |= {"DKMEANS_DATA": "data", "DKMEANS_RESULTS": "results"}
    variables |= {"AWS_ACCESS_KEY_ID": "example", "AWS_SECRET_ACCESS_KEY": "example-secret"}
    variables["DKMEANS_CONFIG"] = f"{root}{variables['DKMEANS_CONFIG']}"
    for name, value in (variables | {"START": "unused"}).items():
        monkeypatch.setenv(name, value)
    cluster = json.dumps(read_config(variables["DKMEANS_CONFIG"], CONFIG_KEYS).cluster)
    scheduler, worker = json.loads(
        run(*alone(), "python", "-c", PODS, cluster, PATH=path).splitlines()[0]
    )
    assert scheduler["image"] == worker["image"] == fit["image"]

    Path("data").mkdir()
    rows = write_parts(Path("data/2030-03-01"), three_groups(600), 2)
    assert dkmeans("fit", rows, "-k", 3, "-o", "results/2030-02-27").status == 0
    own = {one["name"]: one["value"] for one in worker["env"]}
    address = own["DASK_SCHEDULER_ADDRESS"]
    start_worker = shlex.join(["env", *map("=".join, own.items()), *worker["args"]])
    probe = scheduler["readinessProbe"]["httpGet"]
    [port] = (one["containerPort"] for one in scheduler["ports"] if one["name"] == probe["port"])
    ask = f"import urllib.request as r; r.urlopen('http://localhost:{port}{probe['path']}')"
    in_containers(
        built,
        address.split("/")[2].split(":")[0],
        shlex.join(scheduler["args"]),
        start_worker.replace("$(DASK_WORKER_NAME)", own["DASK_WORKER_NAME"]),
        # There is no API server to create the cluster, so the job is told its address.
        f"{root}{fit['command'][0]} --scheduler {address}; python -c {shlex.quote(ask)}",
        **variables,
    )
    assert summary_in("results/2030-03-01")["drift"]["moved"] == []
