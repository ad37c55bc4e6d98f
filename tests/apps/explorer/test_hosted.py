"""The page where notebooks are hosted: in a real browser, behind real proxies on loopback."""

import html
import os
import re
import shutil
import socket
import subprocess
import sys
import webbrowser
from contextlib import contextmanager
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import pytest
from browser import Page, chromium, requested
from helpers import HENON, free_port, running, span, wait_until

import scanner
from scanner.apps.explorer import relay

JOB = HENON | {"axes": {"a": span(0, 1.4, 9), "b": span(0, 0.4, 9)}}
# Like Colab's proxy, it has a name of its own and passes no websocket on. The notebook that holds
# the frame comes from another origin.
NGINX = """
daemon off; master_process off; pid nginx.pid; error_log errors.log; events {{}}
http {{
    access_log off; client_body_temp_path .; proxy_temp_path .;
    fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
    server {{
        listen 127.0.0.1:{outer};
        location / {{ proxy_pass http://127.0.0.1:{inner}; proxy_set_header Host colab.invalid; }}
    }}
    server {{ listen 127.0.0.1:{notebook}; root .; }}
}}"""


@pytest.fixture(scope="module")
def driver(needs_chromium):
    with chromium() as found:
        yield found


@contextmanager
def listening(command, port, **options):
    def answers():
        assert process.poll() is None, "the proxy has ended"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with running(command, stderr=subprocess.DEVNULL, **options) as process:
        wait_until(answers)
        yield


def status(url, data=None, **headers):
    try:
        with build_opener(ProxyHandler({})).open(Request(url, data, headers)) as response:
            return response.status
    except HTTPError as error:
        with error:
            return error.code


def assert_usable(page):
    page.finished()
    assert page.image("image").size > 10_000
    before = page.ends
    with page.new_view():
        page.scroll((0.7, 0.2))
    assert page.ends != before


def test_behind_jupyters_proxy(driver, monkeypatch, capsys):
    monkeypatch.setenv("JUPYTERHUB_SERVICE_PREFIX", "/user/ada/")
    port, home = free_port(), str(Path.cwd())
    command = [sys.executable, "-m", "jupyter_server", "--allow-root", "--ip=127.0.0.1"]
    command += [f"--port={port}", "--ServerApp.base_url=/user/ada/", "--IdentityProvider.token=hub"]
    folders = dict.fromkeys(("JUPYTER_CONFIG_DIR", "JUPYTER_RUNTIME_DIR", "JUPYTER_DATA_DIR"), home)
    hub = f"http://127.0.0.1:{port}"
    with (
        listening(command, port, env=os.environ | folders),
        scanner.explore(JOB, wait=False) as explorer,
    ):
        path = html.unescape(re.search(r'src="(.*?)"', explorer._repr_html_())[1])
        assert path.startswith("/user/ada/proxy/") and path in capsys.readouterr().out
        logged_in = {"Authorization": "token hub"}
        assert status(hub + path.partition("?")[0], **logged_in) == 403
        assert status(hub + path, **logged_in) == 200
        driver.get(f"{hub}/user/ada/api/me?token=hub")
        requested(driver)
        assert_usable(Page(driver, hub + path))
        addresses = [url for url in requested(driver) if not url.startswith(("data:", "blob:"))]
        assert all(f":{port}/user/ada/proxy/" in url for url in addresses)
        assert not any("/relay" in url for url in addresses)
        driver.get("about:blank")


def test_in_colabs_frame_without_websockets(driver, monkeypatch):
    nginx = shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin")
    if nginx is None:
        assert not os.environ.get("REQUIRE_NGINX")
        pytest.skip("no nginx here; install nginx-light")
    monkeypatch.setitem(sys.modules, "google.colab", sys)
    monkeypatch.setattr(relay, "_POLL_SECONDS", 0.2)
    monkeypatch.setattr(relay, "_ABANDONED_SECONDS", 5)
    channels, opening = [], relay.Channel.open
    monkeypatch.setattr(relay.Channel, "open", lambda *a: channels.append(a[0]) or opening(*a))
    ports = {name: free_port() for name in ("inner", "outer", "notebook")}
    Path("nginx.conf").write_text(NGINX.format(**ports))
    proxy = f"http://127.0.0.1:{ports['outer']}/"
    with (
        listening(
            [nginx, "-p", Path.cwd(), "-c", "nginx.conf", "-e", "errors.log"], ports["outer"]
        ),
        scanner.explore(JOB, port=ports["inner"], wait=False) as explorer,
    ):
        ask = f"async (port) => port == {ports['inner']} && '{proxy}'"
        colab = f"<script>google = {{colab: {{kernel: {{proxyPort: {ask}}}}}}}</script>"
        Path("index.html").write_text(f'<body style="margin: 0">{colab}{explorer._repr_html_()}')
        assert status(proxy) == status(f"{proxy}relay", b'{"action": "open"}') == 403
        assert status(f"{proxy}relay?{explorer.url.partition('?')[2]}", b"nonsense") == 410
        assert_usable(Page(driver, f"http://127.0.0.1:{ports['notebook']}/", is_in_frame=True))
        driver.switch_to.default_content()
        driver.get("about:blank")
        (channel,) = channels
        wait_until(lambda: channel.id not in channel._channels)  # so the tab's work is stopped


def test_the_private_file_leads_a_browser_to_the_page(driver, monkeypatch):
    opened = []
    monkeypatch.setattr(webbrowser, "open", opened.append)
    monkeypatch.setenv("HOME", str(Path.cwd()))
    with scanner.explore(JOB, browser=False, wait=False) as explorer:
        explorer._open_browser()
        assert "token" not in opened[0]
        Page(driver, opened[0]).finished()
        driver.get("about:blank")
