"""Against a real Slurm on one host, which these tests start and stop."""

import getpass
import ipaddress
import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
from helpers import assert_identical, free_port, run, running, tile_files, wait_until

import scanner
from scanner.run.slurm import submit

SEARCHED = f"{os.environ['PATH']}{os.pathsep}/usr/sbin"
PROGRAMS = {name: shutil.which(name, path=SEARCHED) for name in ("munged", "slurmctld", "slurmd")}
AWKWARD = "a b'c\"d $(touch pwned) `e`;%j#é"

CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={controller}
SlurmdPort={node}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/node.pid
ProctrackType=proctrack/pgid
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=main Nodes=localhost Default=YES
PartitionName=short Nodes=localhost
"""


def ask(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


def skip(reason):
    assert not os.environ.get("REQUIRE_SLURM"), reason
    pytest.skip(reason)


def on_loopback(command):
    """Slurm's daemons listen on the address of the host's name."""
    if ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
        return command
    if os.geteuid():
        skip("Slurm would listen beyond loopback, and only root can prevent that")
    return ["unshare", "--uts", "sh", "-c", 'hostname localhost && exec "$@"', "sh", *command]


@pytest.fixture(scope="module")
def slurm():
    if not all(PROGRAMS.values()) or not shutil.which("sbatch"):
        skip("no Slurm here; install slurmctld, slurmd, slurm-client and munge")
    with ExitStack() as stack:
        folder = Path(
            stack.enter_context(tempfile.TemporaryDirectory())
        )  # a socket's path is short
        ports = {"controller": free_port(), "node": free_port()}
        text = CONFIGURATION.format(folder=folder, user=getpass.getuser(), **ports)
        (folder / "slurm.conf").write_text(text)
        (folder / "key").touch(0o600)
        (folder / "key").write_bytes(os.urandom(128))
        stack.enter_context(pytest.MonkeyPatch.context()).setenv(
            "SLURM_CONF", f"{folder}/slurm.conf"
        )
        log = stack.enter_context((folder / "daemons.log").open("w"))

        def start(*command):
            stack.enter_context(running(on_loopback(command), stdout=log, stderr=log))

        files = [f"--{name}-file={folder}/{name}" for name in ("key", "pid", "seed")]
        start(PROGRAMS["munged"], "-F", "-f", f"--socket={folder}/munge.socket", *files)
        wait_until((folder / "munge.socket").exists)
        start(PROGRAMS["slurmctld"], "-D")
        start(PROGRAMS["slurmd"], "-D", "-N", "localhost")
        wait_until(lambda: ask("sinfo", "-h", "-o", "%T") == "idle")
        yield
        ask("scancel", "--me")
        wait_for_queue()


def wait_for_queue():
    wait_until(lambda: not ask("squeue", "-h"), 300)


def test_an_array_and_its_merge_with_a_frozen_job_and_an_awkward_path(slurm, job, reference):
    output = Path(AWKWARD, f"{AWKWARD}.h5")
    options = ["-p", "short", "-t", "5", "--mem", "1G", "-A", "lab", "-c", "1", "--sbatch=--hold"]
    done = run(
        "submit", job, "-o", output, "--shards", 3, *options, f"--sbatch=--comment={AWKWARD}"
    )
    assert done.exit_code == 0, done.stderr
    array, merge = done.stdout.split()
    shown = ask("scontrol", "show", "job", array)
    for setting in ("Partition=short", "TimeLimit=00:05:00", "MinMemoryNode=1G", "Account=lab"):
        assert setting in shown and setting in ask("scontrol", "show", "job", merge)
    assert f"Comment={AWKWARD}" in shown and "ArrayTaskId=0-2" in shown

    job.write_text("ruined")
    ask("scontrol", "release", f"{array},{merge}")
    wait_for_queue()
    assert_identical(scanner.open_result(output), reference)
    assert len(list(Path(f"{output}.slurm").glob("*.log"))) == 4
    assert not list(Path().rglob("pwned"))


def test_a_task_that_slurm_ends_is_the_only_one_sent_again(slurm, job, reference):
    scanner.scan(job, "out.h5", shard=(0, 2), tile=10)
    sent = scanner.submit(job, "out.h5", shards=2)
    assert sent["shards"] == [1]
    wait_until(lambda: len(tile_files()) > 80)
    ask("scancel", sent["jobs"][0])  # the signals of a time limit, and of pre-emption
    wait_for_queue()
    kept = len(tile_files())
    assert 80 < kept < 150
    assert (
        f"{150 - kept} of 150 tiles are missing"
        in next(sent["logs"].glob("merge*.log")).read_text()
    )

    again = scanner.submit(job, "out.h5", shards=2)
    wait_for_queue()
    log = next(again["logs"].glob(f"shard-{again['jobs'][0]}_1.log")).read_text()
    assert f"{kept - 75} of them done" in log
    assert_identical(scanner.open_result("out.h5"), reference)
    assert scanner.submit(job, "out.h5", shards=2)["jobs"] == []


def test_a_backslash_and_a_python_model(slurm, python_job):
    scanner.submit(python_job, "a\\b/out.h5", shards=1)
    wait_for_queue()
    assert scanner.open_result("a\\b/out.h5")["period"].tolist() == [1, 2, 4]


def test_options_override_the_environment_and_a_limit_spans_all_arrays(slurm, job, monkeypatch):
    usual = {"PARTITION": "main", "TIMELIMIT": "9", "ARRAY_INX": "5-6", "ACCOUNT": "site"}
    for name, value in usual.items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    monkeypatch.setattr(submit, "_ARRAY_SIZE", 2)
    options = {"partition": "short", "time": 5, "at_once": 1, "sbatch": ["--hold"]}
    jobs = scanner.submit(job, "out.h5", shards=4, **options)["jobs"]
    first, second, merge = shown = [ask("scontrol", "show", "job", number) for number in jobs]
    ask("scancel", *jobs)
    for setting in ("Partition=short", "TimeLimit=00:05:00", "Account=site"):
        assert all(setting in text for text in shown)
    assert "ArrayTaskId=0-1%1" in first and "ArrayTaskId" not in merge
    assert f"Dependency=afterany:{jobs[0]}" in second


def test_a_refusal_is_passed_on(slurm, job):
    done = run("submit", job, "--shards", 2, "-p", "absent")
    assert done.exit_code == 1 and "invalid partition" in done.stderr.lower()
