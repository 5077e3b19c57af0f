"""Random transfers, quirks and faults, each judged against the card's real contents."""

import math
import random
from collections import Counter

from sdpi.block.verify import Verified
from sdpi.bus.simulated import SimulatedSocket
from sdpi.card import SDCard
from sdpi.errors import NoCardError, SdpiError, VerifyError, WriteProtectedError
from sdpi.sim import Fault, Quirk, SimulatedCard
from sdpi.sim.faults import BYTE_FAULTS
from tests.support.sdcards import MEMORY_KINDS, SwitchlessSocket, random_habits

SECTORS = 1024
TRANSFERS_PER_CARD = 20
LONGEST_SECONDS = 5
CLOCKS = (25_000_000, 25_000_000, 25_000_000, 4_000_000, 400_000)
STUCK = (Fault.DO_STUCK_LOW, Fault.DO_STUCK_HIGH)
FAILURES = ("wrong bytes", "false successes", "other sectors harmed", "hangs", "needless errors")
#: A card that checks no CRCs programs a garbled block, and obeys any garbled command.
UNPREVENTABLE = "harmed on a card that checks no CRCs"
GARBLING = {Fault.COMMAND_BIT, Fault.WRITE_BIT, Fault.DI_BIT}
FATAL = (Fault.REMOVAL, Fault.POWER_LOSS, Fault.BROWNOUT, Fault.ENDLESS_BUSY)


def soak(transfers, seed):
    """Count what became of each transfer, and how often each fault struck."""
    dice, outcomes, struck = random.Random(seed), Counter(), Counter()
    for first in range(0, transfers, TRANSFERS_PER_CARD):
        rig = Rig(dice, outcomes)
        for _ in range(min(TRANSFERS_PER_CARD, transfers - first)):
            struck.update(rig.transfer())
    return outcomes, struck


class Rig:
    def __init__(self, dice, outcomes):
        self.dice, self.outcomes = dice, outcomes
        kind, seed = dice.choice(MEMORY_KINDS), dice.getrandbits(32)
        self.habits = random_habits(dice, 8) if dice.random() < 0.75 else []
        self.sim = SimulatedCard(sectors=SECTORS, kind=kind, seed=seed, quirks=self.habits)
        self.sim.poke(0, self.data(dice.choice([SECTORS, SECTORS // 2])))
        self.socket = dice.choice([SimulatedSocket, SwitchlessSocket])(self.sim)
        self.hz = dice.choice(CLOCKS)
        self.card = None
        self.obeyed_garbage = False

    def has(self, quirk):
        return any(habit.quirk is quirk for habit in self.habits)

    def may_have_obeyed_garbage(self):
        """In this transfer or an earlier one."""
        return self.obeyed_garbage or (self.has(Quirk.NO_CRC) and self.sim.faults.struck & GARBLING)

    def data(self, count):
        """Mostly noise, and some of the sectors that look like an idle or a stuck line."""
        dice = self.dice
        plain = (bytes(512), b"\xff" * 512)
        return b"".join(
            dice.choice(plain) if dice.random() < 0.2 else dice.randbytes(512) for _ in range(count)
        )

    def inject(self, count):
        """Plan a fault, and tell whether the driver has to get past it."""
        dice = self.dice
        fault = dice.choice(list(Fault))
        if fault in BYTE_FAULTS:
            after = dice.randrange(600 * count + dice.choice([0, 1500, 5000]))
        else:
            after = dice.randrange(2 if fault in (Fault.COMMAND_BIT, Fault.RESPONSE_BIT) else count)
        times = dice.choice([1, 1, 1, 2, 5])
        if fault in STUCK:
            times = dice.choice([dice.randint(1, 20), dice.randint(400, 1200), math.inf])
        self.planned.add(fault)
        self.sim.faults.inject(fault, after=after, times=times)
        if fault is Fault.DO_STUCK_HIGH and self.has(Quirk.GAP_BEFORE_BUSY):
            return False  # it hides busy, and a command sent then hangs this card
        return fault not in FATAL and times < (math.inf if fault in STUCK else 3)

    def transfer(self):
        dice, sim = self.dice, self.sim
        count = dice.choice([1, 1, 2, 3, 8, dice.randint(1, 32)])
        lba = dice.choice([SECTORS - count, *dice.choices(range(SECTORS - count), k=9)])
        data = self.data(count) if dice.random() < 0.5 else None
        before, began = sim.peek(0, SECTORS), sim.clock.now
        self.planned = set()
        mild = [self.inject(count) for _ in range(dice.choice([1, 1, 2, 3]))] == [True]
        if self.has(Quirk.HANGS_ON_LAST_BLOCK) and lba + count > SECTORS - 8:
            mild = False  # a stream that is stopped late runs into the last block
        try:
            self.card = self.card or SDCard(self.socket, hz=self.hz)
            self.attempt(lba, count, data, before)
            self.outcomes["succeeded"] += 1
        except SdpiError as error:
            self.outcomes["no card" if isinstance(error, NoCardError) else "other error"] += 1
            if isinstance(error, WriteProtectedError) and self.may_have_obeyed_garbage():
                self.outcomes[UNPREVENTABLE] += 1
            else:
                self.outcomes["needless errors"] += mild and not isinstance(error, VerifyError)
            self.card = None
        self.outcomes["hangs"] += sim.clock.now - began > LONGEST_SECONDS
        struck = set(sim.faults.struck)
        if not self.old_or_new(before, lba, data or b""):
            unguarded = struck & GARBLING and self.has(Quirk.NO_CRC)
            self.outcomes[UNPREVENTABLE if unguarded else "other sectors harmed"] += 1
        self.obeyed_garbage = self.may_have_obeyed_garbage()
        sim.faults.clear()
        if self.card is None or struck.intersection(FATAL):  # one may strike after the last byte
            self.card = None
            sim.insert()
        return struck

    def attempt(self, lba, count, data, before):
        if data is None:
            expected = before[512 * lba : 512 * (lba + count)]
            self.outcomes["wrong bytes"] += self.card.read(lba, count) != expected
            return
        # No protocol can see a block that is accepted and then dropped. Read-back is for that,
        # and is kept out of the other cases so that it cannot cover for the driver.
        device = Verified(self.card) if Fault.DROPPED_WRITE in self.planned else self.card
        device.write(lba, data)
        self.outcomes["false successes"] += self.sim.peek(lba, count) != data

    def old_or_new(self, before, lba, data):
        after, start, end = self.sim.peek(0, SECTORS), 512 * lba, 512 * lba + len(data)
        return (after[:start], after[end:]) == (before[:start], before[end:]) and all(
            after[at : at + 512] in (before[at : at + 512], data[at - start : at - start + 512])
            for at in range(start, end, 512)
        )
