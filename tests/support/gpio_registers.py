"""Models of each Pi's GPIO registers. They share no constant with the driver.

An access to anything that is not modelled fails the test.
"""

from sdpi.sim.hardware.header import GPIOS


class Registers:
    def __init__(self, header):
        self.header = header
        self.accesses = 0
        #: The pins whose levels are worked out, which is slow. All others read high.
        self.watched = GPIOS

    def __getitem__(self, offset):
        self.accesses += 1
        return self.load(offset)

    def __setitem__(self, offset, value):
        assert 0 <= value < 1 << 32
        self.accesses += 1
        self.store(offset, value)

    def levels(self):
        return 0xFFFFFFFF - sum(1 << gpio for gpio in self.watched if not self.is_high(gpio))

    def is_high(self, gpio):
        return self.header.level(gpio)

    def show(self, gpio, is_output, latch):
        if is_output:
            self.header.drive(gpio, latch >> gpio & 1)
        else:
            self.header.let_go(gpio)


def pins_in(mask):
    while mask:
        gpio = mask.bit_length() - 1
        mask ^= 1 << gpio
        yield gpio


class Bcm2835(Registers):
    node, size = "/dev/gpiomem", 4096
    GPFSEL = range(0x00, 0x0C, 4)
    GPSET0, GPCLR0, GPLEV0, GPPUD, GPPUDCLK0 = 0x1C, 0x28, 0x34, 0x94, 0x98

    def __init__(self, header):
        super().__init__(header)
        self.functions = [0] * 30
        self.latch = 0
        self.gppud = 0

    def give_to_peripheral(self, gpio):
        self.functions[gpio] = 4

    def state(self, gpio):
        return self.functions[gpio], self.latch >> gpio & 1, self.header.pulls[gpio]

    def load(self, offset):
        if offset == self.GPLEV0:
            return self.levels()
        first = 10 * self.GPFSEL.index(offset)
        return sum(self.functions[first + n] << 3 * n for n in range(10))

    def store(self, offset, value):
        changed = []
        if offset in (self.GPSET0, self.GPCLR0):
            self.latch = self.latch | value if offset == self.GPSET0 else self.latch & ~value
            changed = pins_in(value)
        elif offset in self.GPFSEL:
            first = 10 * self.GPFSEL.index(offset)
            self.functions[first : first + 10] = [value >> 3 * n & 7 for n in range(10)]
            changed = GPIOS[first : first + 10]
        else:
            self.store_pull(offset, value)
        for gpio in changed:
            self.show(gpio, self.functions[gpio] == 1, self.latch)

    def store_pull(self, offset, value):
        if offset == self.GPPUD:
            self.gppud, self.gppud_time = value, self.header.card.clock.now
            return
        assert offset == self.GPPUDCLK0
        for gpio in pins_in(value):
            assert self.header.card.clock.now - self.gppud_time > 1e-6, "GPPUD needs 150 cycles"
            self.header.set_pull(gpio, ("floating", "down", "up")[self.gppud])


class Bcm2711(Bcm2835):
    GPIO_PUP_PDN_CNTRL = (0xE4, 0xE8)
    PULLS = ("floating", "up", "down")

    def load(self, offset):
        if offset not in self.GPIO_PUP_PDN_CNTRL:
            return super().load(offset)
        pins = self.pins_of(offset)
        return sum(self.PULLS.index(self.header.pulls[gpio]) << 2 * (gpio % 16) for gpio in pins)

    def store_pull(self, offset, value):
        for gpio in self.pins_of(offset):
            self.header.set_pull(gpio, self.PULLS[value >> 2 * (gpio % 16) & 3])

    def pins_of(self, offset):
        return GPIOS[16 * self.GPIO_PUP_PDN_CNTRL.index(offset) :][:16]


class Rp1(Registers):
    node, size = "/dev/gpiomem0", 0x30000
    CTRL = range(4, 8 * 28, 8)
    PADS = range(0x20004, 0x20004 + 4 * 28, 4)
    RIO_OUT, RIO_OE, RIO_IN = 0x10000, 0x10004, 0x10008
    SET_ALIAS, CLR_ALIAS = 0x2000, 0x3000
    OD, IE, PUE, PDE = 0x80, 0x40, 0x08, 0x04

    def __init__(self, header):
        super().__init__(header)
        self.ctrl = [0x9F] * 28  # no function
        self.pads = [0x92 | (self.PUE if gpio < 9 else self.PDE) for gpio in GPIOS]
        self.rio = {self.RIO_OUT: 0, self.RIO_OE: 0}

    def give_to_peripheral(self, gpio):
        self.ctrl[gpio] = 0x82
        self.pads[gpio] = self.pads[gpio] & ~self.OD | self.IE

    def state(self, gpio):
        return self.ctrl[gpio], self.pads[gpio], *(word >> gpio & 1 for word in self.rio.values())

    def is_high(self, gpio):
        return self.pads[gpio] & self.IE and super().is_high(gpio)

    def load(self, offset):
        if offset == self.RIO_IN:
            return self.levels()
        if offset in self.CTRL:
            return self.ctrl[self.CTRL.index(offset)]
        return self.pads[self.PADS.index(offset)]

    def store(self, offset, value):
        if offset in self.CTRL:
            changed = [self.CTRL.index(offset)]
            self.ctrl[changed[0]] = value
        elif offset in self.PADS:
            changed = [self.PADS.index(offset)]
            self.pads[changed[0]] = value
            pull = {0: "floating", self.PUE: "up", self.PDE: "down"}[value & (self.PUE | self.PDE)]
            self.header.set_pull(changed[0], pull)
        elif offset - self.SET_ALIAS in self.rio:
            self.rio[offset - self.SET_ALIAS] |= value
            changed = pins_in(value)
        else:
            self.rio[offset - self.CLR_ALIAS] &= ~value
            changed = pins_in(value)
        for gpio in changed:
            enabled = self.rio[self.RIO_OE] >> gpio & 1 and not self.pads[gpio] & self.OD
            self.show(gpio, enabled and self.ctrl[gpio] & 0x1F == 5, self.rio[self.RIO_OUT])


MODELS = {
    "bcm2835": Bcm2835,
    "bcm2836": Bcm2835,
    "bcm2837": Bcm2835,
    "bcm2711": Bcm2711,
    "bcm2712": Rp1,
}
