"""How a browser reaches the explorer: directly, through a tunnel, or through a notebook's host."""

import getpass
import html
import json
import os
import socket
import sys
import tempfile
import webbrowser
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

from scanner.common.wording import as_command

_FRAME_STYLE = "box-sizing: border-box; width: 100%; height: 820px; border: 1px solid #d8dce3"
# Only Colab's page can tell the address that its proxy has for a port.
_COLAB_FRAME = """<iframe title="scanner" id="scanner-{port}" style="{style}"></iframe>
<script>
google.colab.kernel.proxyPort({port}).then((address) => {{
  document.getElementById("scanner-{port}").src = new URL({query}, address)
}})
</script>"""


def is_colab() -> bool:
    return "google.colab" in sys.modules


def hub_address(port: int) -> str | None:
    """Under JupyterHub, returns the address at which jupyter-server-proxy offers a port.

    It is a path alone unless the hub has told its public host.
    """
    prefix = os.environ.get("JUPYTERHUB_SERVICE_PREFIX")
    if prefix is None:
        return None
    public = urlsplit(os.environ.get("JUPYTERHUB_PUBLIC_URL", ""))
    host = f"{public.scheme}://{public.netloc}" if public.netloc else ""
    return f"{host}{prefix.rstrip('/')}/proxy/{port}/"


def is_hosted() -> bool:
    return is_colab() or hub_address(0) is not None


def frame(url: str, port: int) -> str:
    """Returns the HTML with which a notebook shows the page."""
    query = f"?{urlsplit(url).query}"
    if is_colab():
        return _COLAB_FRAME.format(port=port, style=_FRAME_STYLE, query=json.dumps(query))
    source = url if (hub := hub_address(port)) is None else hub + query
    return f'<iframe title="scanner" src="{html.escape(source)}" style="{_FRAME_STYLE}"></iframe>'


def directions(url: str, port: int) -> str | None:
    """Tells a user whose browser is on another machine how to get here."""
    if is_colab():
        return "In Colab, end a cell with the explorer to see it."
    if hub := hub_address(port):
        query = urlsplit(url).query
        return f"On this JupyterHub, which needs jupyter-server-proxy, open {hub}?{query}"
    is_remote = any(name in os.environ for name in ("SSH_CONNECTION", "SLURM_JOB_ID", "PBS_JOBID"))
    if is_remote or not _has_screen():
        return f"From another machine, first run: {tunnel_command(port)}"
    return None


def open_browser(url: str) -> Callable[[], None]:
    """Opens the page through a private file that forwards to it, and returns how to remove that.

    The address holds the token, and every user can read a browser's command line. The file is in
    the home folder if it can be, since a browser from Snap or Flatpak has a /tmp of its own.
    """
    folder = Path.home() if os.access(Path.home(), os.W_OK) else None
    descriptor, name = tempfile.mkstemp(".html", "scanner-explorer-", folder)
    with os.fdopen(descriptor, "w", encoding="utf-8") as file:
        file.write(f'<meta http-equiv="refresh" content="0; url={html.escape(url)}">\n')
    webbrowser.open(Path(name).as_uri())
    return partial(_remove, Path(name))


def _remove(path: Path) -> None:
    with suppress(OSError):  # it is gone already, or Windows still has it open
        path.unlink()


def _has_screen() -> bool:
    return sys.platform != "linux" or "DISPLAY" in os.environ or "WAYLAND_DISPLAY" in os.environ


def tunnel_command(port: int) -> str:
    """A batch job's node is reached through the host that submitted it."""
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        user = "USER"
    host = socket.gethostname()
    login = os.environ.get("SLURM_SUBMIT_HOST") or os.environ.get("PBS_O_HOST") or host
    jump = ["-J", f"{user}@{login}"] if login != host else []
    return as_command("ssh", "-N", "-L", f"{port}:127.0.0.1:{port}", *jump, f"{user}@{host}")
