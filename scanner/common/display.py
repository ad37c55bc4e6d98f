"""How a notebook shows a result. Drawing lies above the store, so the package's top sets this."""

from collections.abc import Callable
from typing import Any

as_html: Callable[[Any], str] = repr
