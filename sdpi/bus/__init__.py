"""Pin maps, the SPI back ends and the socket's two switches."""

from sdpi.bus.interface import Bus, Socket, Switches
from sdpi.bus.targets import is_socket_target, open_socket

__all__ = ["Bus", "Socket", "Switches", "is_socket_target", "open_socket"]
