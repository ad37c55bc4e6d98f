"""Opening the GPUs that each back end offers, and noting what keeps any other card from use."""

from collections import Counter
from typing import Any

from scanner.backend.choosing import cards
from scanner.backend.choosing.diagnosis import why_unseen
from scanner.backend.device import Device, OutOfMemoryError, UnfitError
from scanner.backend.hardware import AMD, NVIDIA
from scanner.backend.opencl import discovery
from scanner.backend.opencl.device import opened
from scanner.backend.xla import plugins, runtime
from scanner.backend.xla.device import XlaDevice
from scanner.common.errors import Obstacle

GPU_BACKENDS = ("opencl", "xla")
_NOT_BUILT_FOR_GPUS = ("Unknown backend", "JAX_PLATFORMS")  # how a plain JAX says that it has none


class GpuSearch:
    def __init__(self, precision: str) -> None:
        self._precision = precision
        self._noted: dict[Obstacle, None] = {}
        self._seen: Counter[int] = Counter()  # by maker, the most cards that one driver offers
        self._has_asked_opencl = False

    def note(self, obstacle: Obstacle) -> None:
        self._noted[obstacle] = None

    def open(self, backend: str) -> list[Device]:
        """Returns the GPUs that would share a scan under this back end."""
        return self._through_opencl() if backend == "opencl" else self._through_xla()

    def obstacles(self) -> list[Obstacle]:
        """Lists what was noted, after the machine's cards that no back end has offered."""
        unseen = why_unseen(cards.installed(), self._seen, asked_opencl=self._has_asked_opencl)
        return [*unseen, *self._noted]

    def _through_xla(self) -> list[Device]:
        if stale := plugins.stale():
            self.note(stale)
            return []
        try:
            found = runtime.gpus()
        except RuntimeError as error:
            if not plugins.are_installed() and str(error).startswith(_NOT_BUILT_FOR_GPUS):
                return []
            remedy = "Check the card's driver, and that the plugin is for its version of CUDA"
            self.note(Obstacle(f'JAX\'s plugin finds no GPU ("{error!s:.300}")', remedy))
            return []
        self._seen |= Counter(AMD if "rocm" in x.client.platform_version else NVIDIA for x in found)
        return list(map(XlaDevice, found))

    def _through_opencl(self) -> list[Device]:
        """Two drivers may offer one card, so only the first that has a usable one is taken."""
        self._has_asked_opencl = True
        chosen: list[Any] = []
        devices: list[Device] = []
        offers = discovery.gpus()
        for offer in offers:
            self._seen |= Counter(gpu.vendor_id for gpu in offer)
            # Integrated graphics beside a card would only hold the last tile up.
            for group in discovery.cards_before_integrated(offer):
                if not devices:
                    devices, chosen = self._started(group), chosen + group
        tried = {gpu.vendor_id for gpu in chosen}
        for gpu in (gpu for offer in offers for gpu in offer if gpu not in chosen):
            if gpu.host_unified_memory or gpu.vendor_id not in tried:
                what = f"{gpu.name.strip()} is passed over for {devices[0].name}"
                self.note(Obstacle(what, "To use it, hide the other from its driver"))
        return devices

    def _started(self, gpus: list[Any]) -> list[Device]:
        devices: list[Device] = []
        for gpu in gpus:
            name = gpu.name.strip()
            if self._precision == "float64" and not discovery.has_float64(gpu):
                remedy = "It can run --precision float32, which is less accurate"
                self.note(Obstacle(f"{name} has no float64", remedy))
                continue
            try:
                devices.append(opened(gpu, True))
            except (UnfitError, OutOfMemoryError) as error:
                what = f"{name} does not start, since {str(error) or 'its memory is full'}"
                self.note(Obstacle(what, "End the other programs that use it"))
        return devices
