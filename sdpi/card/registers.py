"""The card's registers, each declared as a table of named bit fields."""

from collections import ChainMap
from enum import IntFlag
from typing import Self

from sdpi.block.device import SECTOR
from sdpi.card.protocol import with_crc7

# The SD Association publishes no list; these are the makers that the IDs are seen with.
_SD_MAKERS = {
    0x01: "Panasonic",
    0x02: "Toshiba",
    0x03: "SanDisk",
    0x1B: "Samsung",
    0x1D: "ADATA",
    0x27: "Phison",
    0x28: "Lexar",
    0x41: "Kingston",
    0x74: "Transcend",
    0x82: "Sony",
    0x9F: "Kingston",
}
_TENTHS = (0, 10, 12, 13, 15, 20, 25, 30, 35, 40, 45, 50, 55, 60, 70, 80)
_SPEED_CLASSES = {0: 0, 1: 2, 2: 4, 3: 6, 4: 10}
_AU_KIB = (0, *(16 << n for n in range(10)), *(1024 * mib for mib in (12, 16, 24, 32, 64)))
_CSD_V2_UNIT_SECTORS = 1024


class Bits:
    """A field from bit `high` down to bit `low`, numbered as in the specification."""

    def __init__(self, high: int, low: int | None = None) -> None:
        self.low = high if low is None else low
        self.width = high - self.low + 1
        self.mask = (1 << self.width) - 1 << self.low

    def __get__(self, register: "Register", _: type) -> int:
        return (int.from_bytes(register.raw) & self.mask) >> self.low


class Text(Bits):
    """A field of ASCII."""

    def decode(self, value: int) -> str:
        """Keep a card's control codes off the terminal."""
        text = value.to_bytes(self.width // 8).rstrip(b"\0 ").decode("latin-1")
        return "".join(char if char.isascii() and char.isprintable() else "?" for char in text)


class Register:
    def __init__(self, raw: bytes) -> None:
        self.raw = raw

    def fields(self) -> dict[str, int | str]:
        """Every field from the top bit down, after the whole register in hex."""
        fields: dict[str, int | str] = {"raw": self.raw.hex()}
        for name, bits in sorted(self._table().items(), key=lambda item: -item[1].low):
            value = getattr(self, name)
            fields[name] = bits.decode(value) if isinstance(bits, Text) else value
        return fields

    @classmethod
    def _table(cls) -> dict[str, Bits]:
        members = ChainMap(*(dict(vars(base)) for base in cls.__mro__))
        return {name: member for name, member in members.items() if isinstance(member, Bits)}


class Ocr(Register):
    powered_up = Bits(31)
    high_capacity = Bits(30)
    uhs2 = Bits(29)
    accepts_1v8 = Bits(24)
    voltage_window = Bits(23, 15)


class Cid(Register):
    maker_id = Bits(127, 120)
    oem = Text(119, 104)
    product = Text(103, 64)
    revision = Bits(63, 56)
    serial = Bits(55, 24)
    year = Bits(19, 12)
    month = Bits(11, 8)

    _FIRST_YEAR = 2000

    @property
    def maker(self) -> str | None:
        return _SD_MAKERS.get(self.maker_id)

    @property
    def date(self) -> str | None:
        return f"{self._FIRST_YEAR + self.year}-{self.month:02}" if 1 <= self.month <= 12 else None


class MmcCid(Cid):
    product = Text(103, 56)
    revision = Bits(55, 48)
    serial = Bits(47, 16)
    month = Bits(15, 12)
    year = Bits(11, 8)

    _FIRST_YEAR = 1997

    @property
    def maker(self) -> None:
        """MMC makers are numbered apart from SD's."""


class CommandClass(IntFlag):
    ERASE = 1 << 5
    GROUP_PROTECTION = 1 << 6
    PASSWORD = 1 << 7
    SWITCH = 1 << 10


class Csd(Register):
    """What all layouts share."""

    structure = Bits(127, 126)
    taac = Bits(119, 112)
    nsac = Bits(111, 104)
    tran_speed = Bits(103, 96)
    ccc = Bits(95, 84)
    read_bl_len = Bits(83, 80)
    read_bl_partial = Bits(79)
    write_blk_misalign = Bits(78)
    read_blk_misalign = Bits(77)
    dsr_imp = Bits(76)
    wp_grp_enable = Bits(31)
    r2w_factor = Bits(28, 26)
    write_bl_len = Bits(25, 22)
    write_bl_partial = Bits(21)
    file_format_grp = Bits(15)
    copy = Bits(14)
    perm_write_protect = Bits(13)
    tmp_write_protect = Bits(12)
    file_format = Bits(11, 10)

    # Where an SD card has them.
    erase_blk_en = Bits(46)
    sector_size = Bits(45, 39)
    wp_grp_size = Bits(38, 32)

    @property
    def sectors(self) -> int:
        raise NotImplementedError

    @property
    def fastest_hz(self) -> int:
        mantissa, exponent = self.tran_speed >> 3 & 0xF, self.tran_speed & 0x7
        return int(_TENTHS[mantissa] * 10_000 * 10**exponent)

    @property
    def erase_group(self) -> int:
        """The sectors that the flash erases at once."""
        return self._in_sectors(self.sector_size + 1)

    @property
    def erase_unit(self) -> int:
        """The sectors that an erase command must be aligned to."""
        return 1 if self.erase_blk_en else self.erase_group

    @property
    def protection_group(self) -> int | None:
        """The sectors in a write-protect group, if the card has such groups."""
        if self.wp_grp_enable and self.supports(CommandClass.GROUP_PROTECTION):
            return self.erase_group * (self.wp_grp_size + 1)
        return None

    def supports(self, commands: CommandClass) -> bool:
        return bool(self.ccc & commands)

    def with_temporary_protection(self, protected: bool) -> Self:
        """A copy that differs in that bit and the CRC7 alone."""
        mask = self._table()["tmp_write_protect"].mask
        value = int.from_bytes(self.raw) & ~mask | mask * protected
        return type(self)(with_crc7(value.to_bytes(len(self.raw))[:-1]))

    def _in_sectors(self, write_blocks: int) -> int:
        return max(1, (write_blocks << self.write_bl_len) // SECTOR)


class CsdV1(Csd):
    c_size = Bits(73, 62)
    vdd_r_curr_min = Bits(61, 59)
    vdd_r_curr_max = Bits(58, 56)
    vdd_w_curr_min = Bits(55, 53)
    vdd_w_curr_max = Bits(52, 50)
    c_size_mult = Bits(49, 47)

    @property
    def sectors(self) -> int:
        return (self.c_size + 1 << self.c_size_mult + 2 + self.read_bl_len) // SECTOR


class CsdV2(Csd):
    c_size = Bits(69, 48)

    @property
    def sectors(self) -> int:
        return (self.c_size + 1) * _CSD_V2_UNIT_SECTORS


class MmcCsd(CsdV1):
    spec_vers = Bits(125, 122)
    erase_grp_size = Bits(46, 42)
    erase_grp_mult = Bits(41, 37)
    wp_grp_size = Bits(36, 32)
    erase_blk_en = sector_size = 0  # only SD has these

    @property
    def erase_group(self) -> int:
        return self._in_sectors((self.erase_grp_size + 1) * (self.erase_grp_mult + 1))


#: An SD card's CSD by its `structure` field.
SD_CSD_LAYOUTS: dict[int, type[Csd]] = {0: CsdV1, 1: CsdV2}


class Scr(Register):
    structure = Bits(63, 60)
    sd_spec = Bits(59, 56)
    data_stat_after_erase = Bits(55)
    sd_security = Bits(54, 52)
    sd_bus_widths = Bits(51, 48)
    sd_spec3 = Bits(47)
    ex_security = Bits(46, 43)
    sd_spec4 = Bits(42)
    sd_specx = Bits(41, 38)
    cmd_support = Bits(35, 32)

    @property
    def version(self) -> str | None:
        """The edition of the specification that the card follows."""
        if self.sd_specx:
            return f"{self.sd_specx + 4}.xx"
        if self.sd_spec3:
            return "4.xx" if self.sd_spec4 else "3.0x"
        return {0: "1.0x", 1: "1.10", 2: "2.00"}.get(self.sd_spec)


class SdStatus(Register):
    dat_bus_width = Bits(511, 510)
    secured_mode = Bits(509)
    sd_card_type = Bits(495, 480)
    size_of_protected_area = Bits(479, 448)
    speed_class = Bits(447, 440)
    performance_move = Bits(439, 432)
    au_size = Bits(431, 428)
    erase_size = Bits(423, 408)
    erase_timeout = Bits(407, 402)
    erase_offset = Bits(401, 400)
    uhs_speed_grade = Bits(399, 396)
    uhs_au_size = Bits(395, 392)
    video_speed_class = Bits(391, 384)
    app_perf_class = Bits(339, 336)
    discard_support = Bits(313)
    fule_support = Bits(312)

    @property
    def rated_class(self) -> int | None:
        """The class as printed on the label."""
        return _SPEED_CLASSES.get(self.speed_class)

    @property
    def allocation_unit(self) -> int | None:
        """The sectors in the card's allocation unit."""
        return _AU_KIB[self.au_size] * 1024 // SECTOR or None

    def erase_seconds(self, sectors: int) -> float:
        """The longest that the card says an erase takes, or 0 if it does not say."""
        if not (self.allocation_unit and self.erase_size):
            return 0.0
        units = sectors // self.allocation_unit + 2  # it may touch part of one at each end
        return units * self.erase_timeout / self.erase_size + self.erase_offset


class SwitchStatus(Register):
    """The answer to CMD6."""

    offers_high_speed = Bits(401)
    access_mode = Bits(379, 376)
