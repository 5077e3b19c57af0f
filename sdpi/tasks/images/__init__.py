"""Memory images: bytes with their addresses, in host files and on a card."""
