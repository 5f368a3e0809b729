"""Runs what can run without Docker or Kubernetes, and validates the rest."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from dkmeans.cli.flags import FLAGS
from dkmeans.cli.invocation import Invocation
from dkmeans.settings import DetailSettings, DisplaySettings, FitSettings
from tests.cli.support import dkmeans, three_groups, write_csv, write_parts

ROOT = Path(__file__).resolve().parents[2]
DEPLOY, CONFIGS = ROOT / "deploy", ROOT / "configs"


@pytest.fixture(autouse=True)
def _own_folder_with_the_command_on_the_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv("DASK_SCHEDULER_ADDRESS", raising=False)


def needs(*programs):
    if missing := [program for program in programs if not shutil.which(program)]:
        pytest.skip(f"needs {', '.join(missing)}")


def run(*command, **variables):
    done = subprocess.run(
        [*map(str, command)],
        env=os.environ | variables,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def summary_in(folder):
    return json.loads(Path(folder, "summary.json").read_text())


@pytest.mark.parametrize("config", sorted(CONFIGS.glob("*.toml")), ids=lambda path: path.name)
def test_each_config_is_valid_with_the_variables_that_the_cron_job_sets(config, monkeypatch):
    cron_job = yaml.safe_load((DEPLOY / "kubernetes/cronjob.yaml").read_text())
    [container] = cron_job["spec"]["jobTemplate"]["spec"]["template"]["spec"]["containers"]
    for variable in container["env"]:
        monkeypatch.setenv(variable["name"], variable["value"])
    for name in ("TODAY", "START", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.setenv(name, "from-the-script-or-the-secret")
    call = Invocation(["rows"], str(config), dict.fromkeys(FLAGS))
    for kind in (DetailSettings, DisplaySettings):
        call.settings(kind)
    assert call.request().inputs
    assert call.settings(FitSettings, k=call.values.get("k", 2)).k > 1
    assert call.values.keys() & {"k", "refit"}


def test_the_demo_runs_and_can_be_repeated():
    run(sys.executable, ROOT / "examples/demo.py")
    for _ in range(2):
        assert "273,280 rows" in dkmeans("fit", "--config", CONFIGS / "demo.toml").out
    assert os.listdir() == ["out"]


@pytest.mark.parametrize("name", ["laptop", "out-of-core"])
def test_the_configs_for_one_machine_run(name, tmp_path, monkeypatch):
    monkeypatch.setenv("DKMEANS_SCRATCH", str(tmp_path))
    write_csv(tmp_path / "rows.csv", three_groups(600))
    run("dkmeans", "fit", "--config", CONFIGS / f"{name}.toml", "rows.csv")
    assert summary_in(f"out/{name}")["n_rows"] == 600


def test_the_nightly_refit_keeps_the_numbers_of_yesterday(tmp_path):
    (tmp_path / "data").mkdir()
    rows = three_groups(600)
    write_parts(tmp_path / "data/2030-02-28", rows, 2)
    write_parts(tmp_path / "data/2030-03-01", rows[250:], 2)
    places = {"DKMEANS_DATA": "data", "DKMEANS_RESULTS": "results", "DKMEANS_K": "3"}
    run(DEPLOY / "nightly.sh", TODAY="2030-02-28", START="kmeans-parallel", **places)
    run(DEPLOY / "nightly.sh", TODAY="2030-03-01", **places)
    assert [group["size"] for group in summary_in("results/2030-03-01")["clusters"]] == [
        50,
        200,
        100,
    ]


def test_the_batch_script_runs_a_fit_on_a_real_slurm(tmp_path):
    needs("slurmctld", "slurmd", "sbatch", "ip", "unshare")
    alone = ["unshare", "--net", "--uts", "--pid", "--mount-proc", "--kill-child"]
    if os.geteuid() != 0 or subprocess.run([*alone, "true"]).returncode:
        pytest.skip("needs root, to start SLURM in namespaces of its own")
    rows = write_csv(tmp_path / "rows.csv", three_groups())
    run(
        *(*alone, "sh", Path(__file__).with_name("one_node_slurm.sh")),
        *("sbatch", DEPLOY / "slurm/fit.sbatch", rows, "-k", 3, "-o", "out"),
        DKMEANS_CONFIG=str(CONFIGS / "slurm.toml"),
        DKMEANS_WORKERS="2",
    )
    assert [group["size"] for group in summary_in("out")["clusters"]] == [30, 20, 10]
    assert any("Registered to" in log.read_text() for log in tmp_path.glob("slurm-*.out"))


def test_the_compose_file_follows_the_compose_schema():
    needs("check-jsonschema")
    schema = ["--builtin-schema", "vendor.compose-spec"]
    assert "ok" in run("check-jsonschema", *schema, DEPLOY / "compose.yaml")


def test_the_manifests_follow_the_kubernetes_schemas():
    needs("kubernetes-validate")
    log = run("kubernetes-validate", "--strict", *(DEPLOY / "kubernetes").iterdir())
    assert log.count("passed") == 4


def test_systemd_accepts_the_units(tmp_path):
    needs("systemd-analyze")
    for unit in (DEPLOY / "systemd").iterdir():
        (tmp_path / unit.name).write_text(unit.read_text().replace("/opt/dkmeans", str(ROOT)))
    assert "dkmeans" not in run("systemd-analyze", "verify", *tmp_path.iterdir())


def test_the_image_copies_files_that_exist_and_does_not_run_as_root():
    steps = [line.split() for line in (DEPLOY / "Dockerfile").read_text().splitlines() if line]
    copied = [source for word, *rest in steps if word == "COPY" for source in rest[:-1]]
    assert all((ROOT / source).exists() for source in copied)
    assert [rest for word, *rest in steps if word == "USER"] == [["10001"]]
