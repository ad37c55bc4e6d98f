"""The GPUs that this machine holds, as the system tells of them. No driver is loaded to ask."""

import re
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from scanner.backend import hardware
from scanner.backend.hardware import AMD, INTEL, NVIDIA

MAKERS = {NVIDIA: "NVIDIA", AMD: "AMD", INTEL: "Intel"}
UNKNOWN_MAKER = 0
_GPU_CLASSES = ("0x03", "0x12")  # PCI's display controllers, and its processing accelerators
_NAME_LISTS = ("usr/share/misc/pci.ids", "usr/share/hwdata/pci.ids")
_VIRTUAL_DISPLAYS = (
    "virtio_gpu",
    "virtio-pci",
    "vmwgfx",
    "qxl",
    "vboxvideo",
    "vgem",
    "faux_driver",
)


class Card(NamedTuple):
    name: str
    maker: int  # its PCI number


def installed() -> list[Card]:
    """A container or WSL may hide the PCI bus, and then other traces are used."""
    cards = _on_the_bus()
    makers, files = {card.maker for card in cards}, hardware.ROOT / "dev"
    if NVIDIA not in makers:
        by_file = [f"the NVIDIA GPU at /dev/{x.name}" for x in sorted(files.glob("nvidia[0-9]*"))]
        cards += [Card(name, NVIDIA) for name in _named_by_nvidia_smi() or by_file]
    if AMD not in makers and (files / "kfd").exists():
        cards.append(Card("the AMD GPU at /dev/kfd", AMD))
    if not cards and (files / "dxg").exists():
        cards.append(Card("the GPU that Windows shares with WSL", UNKNOWN_MAKER))
    for node in [] if cards else sorted(files.glob("dri/renderD*")):
        driver = hardware.ROOT / "sys/class/drm" / node.name / "device/driver"
        if driver.resolve().name not in _VIRTUAL_DISPLAYS:
            cards.append(Card(f"the GPU at /dev/dri/{node.name}", UNKNOWN_MAKER))
    return cards


def _on_the_bus() -> list[Card]:
    cards = []
    for slot in sorted(hardware.ROOT.glob("sys/bus/pci/devices/*")):
        with suppress(ValueError):
            if _text(slot / "class").startswith(_GPU_CLASSES):
                maker, model = (int(_text(slot / name), 16) for name in ("vendor", "device"))
                if maker in MAKERS:  # a server's own display adapter computes nothing
                    cards.append(Card(_name(slot.name, maker, model), maker))
    return cards


def _name(slot: str, maker: int, model: int) -> str:
    about = _text(hardware.ROOT / "proc/driver/nvidia/gpus" / slot / "information")
    if named := re.search(r"^Model:\s*(\S.*)", about, re.MULTILINE):
        return named[1].strip()
    # A maker's line is followed by its models' lines, each indented by a tab.
    entry = rf"^{maker:04x} .*\n(?:[\t#].*\n)*?\t{model:04x} +(.*)"
    for path in _NAME_LISTS:
        if named := re.search(entry, _text(hardware.ROOT / path), re.MULTILINE):
            return f"{MAKERS[maker]} {named[1]}"
    return f"the {MAKERS[maker]} GPU {maker:04x}:{model:04x}"


def _named_by_nvidia_smi() -> list[str]:
    program = shutil.which("nvidia-smi") or shutil.which(
        hardware.ROOT / "usr/lib/wsl/lib/nvidia-smi"
    )
    if program is None:
        return []
    try:
        listed = subprocess.run([program, "-L"], capture_output=True, timeout=10).stdout
    except (OSError, subprocess.TimeoutExpired):
        return []
    return re.findall(r"^GPU \d+: (.*?) \(UUID", listed.decode(errors="replace"), re.MULTILINE)


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""
