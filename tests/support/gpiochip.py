"""The wires behind gpiochip.c. Only a program started by RealLibraryPi imports this."""

import ctypes
import os
import time

from sdpi.bus import machine
from sdpi.sim import SimulatedCard
from sdpi.sim.hardware.header import GPIOS, HYDRA, Header

__all__ = ["card", "claimed", "header", "system_calls"]

CALL_SECONDS = 5e-6
LEAVE = -1

card = SimulatedCard(os.environ["CARD"]) if "CARD" in os.environ else SimulatedCard()
header = Header(card, HYDRA._replace(pull_ups=False))
kernel = ctypes.CDLL(os.environ["LD_PRELOAD"])
real_sleep = time.sleep


def system_calls():
    return ctypes.c_ulong.in_dll(kernel, "system_calls").value


def claimed():
    return [gpio for gpio in GPIOS if machine.pin_owner(gpio)]


@ctypes.CFUNCTYPE(None, ctypes.c_int, ctypes.c_int, ctypes.c_int)
def configure_line(line, level, pull):
    if pull != LEAVE:
        header.set_pull(line, ("floating", "up", "down")[pull])
    if level == LEAVE:
        header.let_go(line)
    else:
        header.drive(line, level)


@ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int)
def get_line(line):
    card.clock.advance(CALL_SECONDS)
    return header.level(line)


@ctypes.CFUNCTYPE(None, ctypes.c_int, ctypes.c_int)
def set_line(line, level):
    card.clock.advance(CALL_SECONDS)
    header.drive(line, level)


def monotonic():
    card.clock.advance(CALL_SECONDS)
    return card.clock.now


def sleep(seconds):
    card.clock.advance(seconds)
    real_sleep(seconds)  # other processes need the time


for name in ("configure_line", "get_line", "set_line"):
    pointer = ctypes.cast(globals()[name], ctypes.c_void_p)
    ctypes.c_void_p.in_dll(kernel, name).value = pointer.value
# Deadlines follow the card's clock, so that a loaded machine misses none.
time.monotonic, time.sleep = monotonic, sleep
