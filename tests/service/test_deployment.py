"""The dashboard's guards, and the Compose file as far as it goes without a container engine."""

import contextlib
import re
import subprocess
import sys
from pathlib import Path

import yaml

import windtune
from tests.support.manual import example
from tests.support.postgres import free_port
from tests.support.processes import answer, cli, started, system_program, until

ROOT = Path(__file__).parents[2]
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


def test_the_dashboard_needs_a_password_off_loopback():
    assert "WINDTUNE_DASHBOARD_PASSWORD" in cli("dashboard", "--host", "0.0.0.0", code=2).stderr


def test_the_compose_file_fits_its_schema():
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "compose-spec"]
    assert subprocess.run([*command, ROOT / "docker-compose.yml"]).returncode == 0


def test_compose_publishes_on_loopback_and_holds_no_password():
    for service in SERVICES.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        secrets = [value for key, value in service["environment"].items() if "PASSWORD" in key]
        assert all(value.startswith("${") for value in secrets)
    assert re.search(r"(?m)^USER (?!root|0)", (ROOT / "Dockerfile").read_text())


def test_the_manuals_file_of_passwords_is_private_and_is_not_overwritten():
    command = ["sh", "-c", example("openssl rand")]
    system_program("openssl")
    subprocess.run(command, check=True, umask=0o022)
    passwords = Path(".env").read_text()
    assert re.fullmatch(r"(\w+_PASSWORD=\w{32}\n){2}", passwords)
    assert Path(".env").stat().st_mode & 0o777 == 0o600
    subprocess.run(command, capture_output=True)
    assert Path(".env").read_text() == passwords


def test_the_manuals_clusters_fit_the_default_connections_and_no_pod_ends_another():
    free = 97  # of PostgreSQL's 100, since three are kept for superusers
    jobs, cpus = re.search(r"--array=1-(\d+) --cpus-per-task=(\d+)", example("sbatch")).groups()
    assert int(jobs) * (int(cpus) + 2) <= free
    job = yaml.safe_load(example("kind: Job"))["spec"]
    pod = job["template"]["spec"]
    assert job["parallelism"] * (pod["containers"][0]["resources"]["limits"]["cpu"] + 2) <= free
    assert job["backoffLimitPerIndex"] > 0 and "backoffLimit" not in job
    assert (job["completionMode"], pod["restartPolicy"]) == ("Indexed", "Never")  # as that needs


def test_the_compose_services_commands_work(postgres):
    url = postgres.new_database()
    password, port = re.search(r":([^:/]+)@", url)[1], free_port()
    here = {
        "WINDTUNE_STORAGE": url.replace(f":{password}", ""),
        "PGPASSWORD": password,
        "WINDTUNE_DASHBOARD_PASSWORD": "open",
    }
    # The container's own address and port become this machine's loopback and a free port.
    local = {"0.0.0.0": "127.0.0.1", "8080": port}
    with contextlib.ExitStack() as stack:
        for name in ("worker", "dashboard"):
            environment = {key: here[key] for key in SERVICES[name]["environment"]}
            stack.enter_context(
                started(
                    *(local.get(word, word) for word in SERVICES[name]["command"]), **environment
                )
            )
        assert until(lambda: answer(port)) == 401
        assert answer(port, password="wrong") == 401
        assert answer(port, password="open") == 200
        windtune.submit(objective="ackley", storage=url, search={"trials": 5})
        until(lambda: windtune.status("ackley", storage=url)["state"] == "finished")
    refused = cli(
        *SERVICES["gpu-worker"]["command"],
        "--storage",
        url,
        code=2,
        env={"CUDA_VISIBLE_DEVICES": "", "PYTHONPATH": str(ROOT)},
    )
    assert "asks for a GPU" in refused.stderr
