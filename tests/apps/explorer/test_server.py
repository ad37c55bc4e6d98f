import http.client
import re
import signal
import socket
import subprocess
import sys
import webbrowser
from contextlib import closing
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from helpers import COMMAND, HENON, run, running

import scanner
from scanner.apps import explorer as module

UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "MDEyMzQ1Njc4OWFiY2RlZg==",
}


def get(url, target, **headers):
    with closing(http.client.HTTPConnection("127.0.0.1", urlsplit(url).port, timeout=60)) as link:
        link.request("GET", target, headers=headers)
        with link.getresponse() as response:
            return response.status, "" if response.status == 101 else response.read().decode()


@pytest.fixture(scope="module")
def url():
    with scanner.explore(HENON, browser=False, wait=False) as explorer:
        yield explorer.url


@pytest.mark.parametrize("path", ["/", "/ws", "/metadata", "/autoload.js", "/relay"])
@pytest.mark.parametrize("query", ["", "?token=", "?token=wrong", "?token=%ff%00"])
def test_nothing_is_served_without_the_token(url, path, query):
    assert get(url, path + query, **UPGRADE)[0] == 403


def test_other_origins_and_hosts_are_refused_even_with_the_token(url):
    query, own = urlsplit(url).query, urlsplit(url).netloc
    status, page = get(url, f"/?{query}")
    session = re.search(r'"token":"([^"]+)"', page)[1]
    upgrade = UPGRADE | {"Sec-WebSocket-Protocol": f"bokeh, {session}"}
    assert status == 200 and get(url, "/ws", **upgrade)[0] == 403
    for origin in ("http://example.invalid", "http://127.0.0.1:1", "null"):
        assert get(url, f"/ws?{query}", Origin=origin, **upgrade)[0] == 403
    assert get(url, f"/?{query}", Host="example.invalid")[0] == 403
    assert get(url, f"/ws?{query}", Origin=f"http://{own}", **upgrade)[0] == 101
    tunnel = {"Host": "localhost:9000", "Origin": "http://localhost:9000"}
    assert get(url, f"/ws?{query}", **tunnel, **upgrade)[0] == 101


def test_the_command_prints_its_address_first_and_stops_quietly():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with running([*COMMAND, "explore", "--no-browser"], **pipes) as process:
        url = process.stdout.readline().split()[-1]
        assert url.startswith("http://127.0.0.1:")
        assert get(url, f"/?{urlsplit(url).query}")[0] == 200
        process.send_signal(signal.SIGTERM)
        assert (process.communicate(timeout=60)[1], process.returncode) == ("", 0)


def test_a_taken_port_a_bad_job_and_a_missing_extra(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = run("explore", "--port", taken.getsockname()[1])
    assert done.exit_code == 2 and "Choose another --port" in done.stderr
    assert "absent.h5" in run("explore", "absent.h5").stderr
    assert "Did you mean 'henon'" in run("explore", "--model", "hennon").stderr
    monkeypatch.setattr(module, "find_spec", lambda name: None)
    assert "'explore' extra" in run("explore").stderr


def test_a_laptop_opens_a_browser_a_node_prints_a_tunnel_and_a_notebook_gets_a_frame(
    monkeypatch, capsys
):
    opened = []
    monkeypatch.setattr(webbrowser, "open", opened.append)
    for name in ("SSH_CONNECTION", "SLURM_JOB_ID", "PBS_JOBID"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("DISPLAY", ":0")
    monkeypatch.setenv("HOME", str(Path.cwd()))
    with scanner.explore(wait=False) as explorer:
        assert "ssh" not in capsys.readouterr().out.splitlines()[1:]
        (file,) = Path().absolute().glob("scanner-explorer-*.html")
        assert opened == [file.as_uri()] and explorer.url in file.read_text()
        assert file.stat().st_mode & 0o077 == 0
        assert get(explorer.url, f"/?{urlsplit(explorer.url).query}")[0] == 200
        assert not file.exists()

    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "ipykernel", sys)
        with scanner.explore() as explorer:
            assert f'src="{explorer.url}"' in explorer._repr_html_()

    for name, value in {
        "SLURM_JOB_ID": "7",
        "SLURM_SUBMIT_HOST": "login",
        "LOGNAME": "a b",
    }.items():
        monkeypatch.setenv(name, value)
    with scanner.explore(wait=False) as explorer:
        port = urlsplit(explorer.url).port
    assert f"ssh -N -L {port}:127.0.0.1:{port} -J 'a b@login' " in capsys.readouterr().out
    assert len(opened) == 1
    with pytest.raises(ConnectionRefusedError):
        get(explorer.url, "/")
