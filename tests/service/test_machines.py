"""How many workers a machine gets, as its GPUs, its container and its scheduler allow."""

import os
import time
from pathlib import Path
from types import SimpleNamespace

import joblib
import psutil
import pytest

import windtune
from tests.support import toy_forecasting
from tests.support.inline_worker import InlineWorker
from windtune.runtime import devices
from windtune.service.scheduling import leases

GB = 1024**3


@pytest.fixture(autouse=True)
def _six_cores_and_plenty_of_memory(_in_an_empty_folder, monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 6)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=64 * GB))
    monkeypatch.setattr(devices, "_CGROUPS", Path("cgroup"))
    monkeypatch.setattr(devices, "_MEMBERSHIP", Path("membership"))
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)


@pytest.mark.parametrize(
    ("membership", "files", "workers"),
    [
        ("0::/", {"memory.max": "max"}, 6),
        ("0::/", {"memory.max": 5 * GB}, 3),
        ("0::/", {"memory.max": GB // 2}, 1),
        ("0::/job/step", {"job/memory.max": 3 * GB, "job/step/memory.max": "max"}, 2),
        ("7:memory:/job", {"memory/job/memory.limit_in_bytes": 4 * GB}, 2),
    ],
)
def test_a_cgroup_limits_the_workers(membership, files, workers):
    Path("membership").write_text(membership)
    for name, content in files.items():
        Path("cgroup", name).parent.mkdir(parents=True, exist_ok=True)
        Path("cgroup", name).write_text(f"{content}\n")
    assert devices.plan(None, "none", 1) == [None] * workers


@pytest.mark.parametrize(
    ("allocation", "workers"),
    [
        ({"CPUS_PER_TASK": 4, "CPUS_ON_NODE": 5}, 4),
        ({"CPUS_ON_NODE": 5, "MEM_PER_NODE": 0}, 5),
        ({"CPUS_PER_TASK": 4, "MEM_PER_NODE": 5000}, 3),
        ({"CPUS_PER_TASK": 4, "MEM_PER_CPU": 1000}, 2),
    ],
)
def test_slurms_allocation_limits_the_workers(allocation, workers, monkeypatch):
    for name, value in allocation.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert devices.plan(None, "none", 1) == [None] * workers


@pytest.mark.parametrize(
    ("variable", "plan"), [("NoDevFiles", [None] * 6), ("-1,0", [None] * 6), ("1,-1,0", ["1"])]
)
def test_gpus_that_cuda_hides_are_explained(variable, plan, monkeypatch, caplog):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", variable)
    assert devices.plan(None, None, 1) == plan
    assert f"CUDA_VISIBLE_DEVICES is {variable}" in caplog.text


@pytest.mark.parametrize("flags", [{"workers": 100_000}, {"workers": 65}, {"per_gpu": 100_000}])
def test_more_processes_than_a_machine_can_run_are_refused_before_anything_is_stored(flags):
    with pytest.raises(windtune.InputError, match="swamp this machine, which may run 64"):
        windtune.run(objective="sphere", **flags)
    assert list(Path().iterdir()) == []


def test_two_computers_may_not_share_an_sqlite_file_but_containers_on_one_may():
    def work_beside(machine):
        sql = "UPDATE wt_leases SET machine = :machine, host = 'node7', heartbeat = {now} + 600"
        other.db.write(lambda tx: tx.run(sql, machine=machine))
        return windtune.work(workers=1)

    windtune.submit(objective="sphere", search={"trials": 1})
    other = InlineWorker()
    other.db.write(other.identity.register)
    with pytest.raises(windtune.InputError, match="worker on node7 is using this SQLite file"):
        work_beside("node7 pid:[1] another-boot")
    (result,) = work_beside(f"container pid:[1] {leases.machine().split()[-1]}")
    assert result["state"] == "finished"


def test_the_cores_take_over_from_a_gpu_that_tensorflow_cannot_use(monkeypatch, caplog):
    toy_forecasting.install(monkeypatch)
    toy_forecasting.submit()
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "2")
    Path("hold-a").touch()
    pids = set()

    def release_once_two_work(summary):
        pids.update(worker["pid"] for worker in summary["workers"])
        pids.update(pid for _, pid, _ in toy_forecasting.started_jobs())
        Path("hold-a").unlink(missing_ok=True) if len(pids) == 2 else None

    (result,) = windtune.work(on_progress=release_once_two_work)
    assert (result["state"], len(pids)) == ("finished", 2)
    assert set(windtune.query("trials")["device"]) == {"cpu"}
    assert caplog.text.count("TensorFlow cannot use GPU 0, so it is idle") == 1


def test_processes_that_outgrow_the_memory_become_fewer_and_lose_no_trial(monkeypatch, caplog):
    def large(trial):
        held = bytearray(b"x") * 400_000_000
        time.sleep(0.5)
        return trial.suggest_float("x", 0, 1) + held[0]

    monkeypatch.setattr(devices, "cpu_workers", lambda: 2)
    monkeypatch.setattr(devices, "memory", lambda: devices.Limit(800_000_000, "the test"))
    result = windtune.run(objective=large, gpus="none", search={"trials": 3})
    assert "falls to 1" in caplog.text and result["studies"][0]["complete"] == 3
    assert set(windtune.query("trials")["tries"]) == {1}
