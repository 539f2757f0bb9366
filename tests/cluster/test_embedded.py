"""Real embedded Rays. Each start takes seconds, so a test checks several promises of one run."""

import ipaddress
import json
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

import ggt_lab
from ggt_lab.campaign import runner
from ggt_lab.cluster import starting
from tests.cluster.processes import Family
from tests.support import FILES, PAPER, SMALL, answers, cli, command, finish, readout, refusal, save, spawn, until

SIMULATED = SMALL | {"lab": {"positives": 3}}


def in_process(protocol):
    return json.loads(cli("run", save(protocol), "--in-process", "--json", "--out", "plain").stdout)


def test_an_embedded_run_touches_only_loopback_and_gives_the_same_result():
    if (
        not shutil.which("strace")
        or subprocess.run(["unshare", "-rn", "ip", "link"], check=False, capture_output=True).returncode
    ):
        pytest.skip("needs strace, ip and a network namespace")
    expected = in_process(PAPER | {"lab": {"positives": 4}})
    # In a namespace with only loopback, a stray connection is seen but goes nowhere.
    inside = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    trace = ["strace", "-f", "-qq", "--seccomp-bpf", "-e", "trace=connect,bind", "-o", "trace.txt"]
    done = subprocess.run(
        [*inside, *trace, *command("run", "protocol.yaml", "--json")],
        capture_output=True,
        text=True,
        check=True,
        timeout=240,
    )
    assert json.loads(done.stdout) == expected
    assert "ray" not in done.stderr.casefold()
    hosts = re.findall(r'inet_(?:addr\(|pton\(AF_INET6, )"(?:::ffff:)?([^"]+)"', Path("trace.txt").read_text())
    assert len(hosts) > 10
    assert [host for host in set(hosts) if not ipaddress.ip_address(host).is_loopback] == []


@pytest.mark.slow
def test_a_campaign_outlives_its_actors_and_workers(monkeypatch):
    expected = in_process(
        SIMULATED | {"samples": 2000, "prevalence": 0.002, "stages": [{"screen": {"pools": 700}}, "refine"]}
    )
    monkeypatch.setenv("GGT_LAB_WORKERS", "1")
    running = spawn("run", "protocol.yaml", "--json")
    family, victims = Family(running.pid), {"ray::StageActor.step", "ray::LabActor", "ray::work"}
    while victims and running.poll() is None:
        for title in list(victims):
            if found := family.titled(title):
                found[0].kill()
                victims.remove(title)
    out, _ = finish(running)
    assert not victims
    assert json.loads(out) == expected
    assert not family.alive()


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow
def test_no_ray_process_outlives_its_driver(ending):
    running = spawn("run", save(SIMULATED), preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    family = Family(running.pid)
    until(lambda: family.titled("ray::StageActor"))
    running.send_signal(ending)
    _, err = finish(running, 130 if ending == signal.SIGINT else -ending)
    assert ("same command resumes" in err) == (ending == signal.SIGINT)
    until(lambda: not family.alive(), 0 if ending == signal.SIGINT else 20)
    cli("run", "protocol.yaml", "--in-process")  # the dead process's lock does not block


@pytest.mark.slow
def test_clearing_up_spares_a_driver_whose_words_hold_rays_name():
    out, _ = finish(spawn("run", save(SIMULATED), "--out", "ray/tray-7", "--json"))
    assert json.loads(out)["status"] == "done"


@pytest.mark.slow
def test_a_waiting_run_holds_no_ray_and_starts_it_again():
    running = spawn("run", save(FILES), "--out", "run")
    family = Family(running.pid)
    try:
        until(lambda: family.titled("ray::StageActor"))
        until(lambda: not family.alive())
        assert Path("run/rounds/001/pools.csv").exists()
        assert running.poll() is None
        until(lambda: psutil.Process(running.pid).cpu_percent(1) < 10, 30)
        cli("submit", "run", readout(answers()))
        until(lambda: Path("run/rounds/002/pools.csv").exists() or running.poll() is not None)
        assert running.poll() is None
    finally:
        running.kill()
        running.communicate()


def test_a_ray_that_has_moved_a_private_name_is_named(monkeypatch):
    monkeypatch.setattr(starting, "_private", lambda module, name: None)
    monkeypatch.setitem(sys.modules, "ray", SimpleNamespace(__version__="2.99", is_initialized=bool))
    assert "Ray 2.99 has moved what ggt-lab needs to keep it on this machine" in refusal("run", save(SIMULATED))


def test_ctrl_c_inside_a_kernel_is_an_interruption(monkeypatch):
    def kernel(*_):
        raise SystemError("CPUDispatcher returned a result with an exception set") from KeyboardInterrupt()

    monkeypatch.setattr(runner, "advance", kernel)
    assert "same command resumes" in cli("run", save(SIMULATED), "--in-process", code=130).stderr
    with pytest.raises(KeyboardInterrupt):
        ggt_lab.run(SIMULATED, in_process=True)
