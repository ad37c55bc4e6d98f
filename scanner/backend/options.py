"""Where and how to compute, as a user asks for it. Checking it loads no library."""

from typing import NamedTuple, Self

from scanner.errors import InputError
from scanner.text.tables import as_choice

DEVICES = ("auto", "cpu", "gpu")
BACKENDS = ("auto", "native", "opencl", "xla")


class Hardware(NamedTuple):
    device: str = "auto"
    backend: str = "auto"

    @classmethod
    def read(cls, device: object, backend: object) -> Self:
        chosen = cls(as_choice(device, "device", DEVICES), as_choice(backend, "backend", BACKENDS))
        if chosen == ("gpu", "native"):
            raise InputError(
                "the native back end runs on a CPU alone. For a GPU, use --backend opencl or xla."
            )
        return chosen
