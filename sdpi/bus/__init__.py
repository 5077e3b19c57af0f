"""Pin maps, the SPI back ends and the socket's two switches."""

from typing import TYPE_CHECKING

from sdpi.bus.interface import Bus, Socket, Switches, is_socket_target
from sdpi.lazy import on_first_use

if TYPE_CHECKING:
    from sdpi.bus.targets import open_socket
else:
    __getattr__ = on_first_use(__name__, {"open_socket": "targets"})

__all__ = ["Bus", "Socket", "Switches", "is_socket_target", "open_socket"]
