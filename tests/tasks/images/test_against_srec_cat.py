"""Whatever srec_cat reads, sdpi reads to the same bytes at the same addresses.

The files are made from a seed, record by record, without sdpi or bincopy. srec_cat's answer
is taken from its plain hexadecimal dump, so no record reader of ours stands in between.
"""

import random
import re

import pytest

import sdpi
from tests.support.needs import run_tool
from tests.support.records import intel, motorola

SEEDS = range(120)
TEXT = [
    "",
    "; Z80 assembler V2.1",
    "# built 12:30:45",
    "/* :0100000041BE */",
    "$$ MODULE",
    "   0 START 0100H  1 LOOP 0103H",
    "  main $1A2B",
    "  : indented",
    "$",
    "Copyright \xa9 1984",
    "\f",
    "\x02\x11",
    "\0" * 40,
    "x" * 5000,
]
# Each is text in one kind of file, and a damaged record in the other.
TEXT_OF_KIND = {
    "-intel": ["Symbols:", "S1 20240001", "S100"],
    "-motorola": [":note", ":1234567890"],
}


def length(chance, most):
    return chance.choice([0, 1, 2, 16, 32, most, chance.randint(1, most)])


def near_an_edge(chance, bits):
    top = 1 << bits
    return chance.choice([0, top - chance.randint(1, 40), chance.randrange(top), 0x100, 0x110])


def intel_file(chance):
    kinds = chance.choice([[0], [0, 0, 2, 3], [0, 0, 4, 5], [0, 0, 0, 2, 3, 4, 5]])
    lines = []
    for kind in chance.choices(kinds, k=chance.randint(0, 14)):
        if kind == 0:
            lines.append(intel(0, near_an_edge(chance, 16), chance.randbytes(length(chance, 255))))
        elif kind in (2, 4):
            lines.append(
                intel(kind, 0, chance.choice([0xFFFF, near_an_edge(chance, 16)]).to_bytes(2))
            )
        else:
            lines.append(intel(kind, 0, chance.randbytes(4)))
    lines.append(intel(0, near_an_edge(chance, 16), chance.randbytes(chance.randint(1, 60))))
    end = intel(1, chance.choice([0, 0x100]))
    stale = intel(0, 0x4000, b"left over")
    return lines + chance.choice([[end], [end], [intel(0, 0)], [], [end, stale], [end, stale[:9]]])


def motorola_file(chance):
    lines = chance.choice([[], [motorola(0, 0, 2, b"HDR")], [motorola(0, 0, 0)]])
    count = 0
    for kind in chance.choices([1, 1, 2, 3, 5, 6, 9], k=chance.randint(0, 14)):
        if kind <= 3:
            data = chance.randbytes(length(chance, 250))
            lines.append(motorola(kind, near_an_edge(chance, 8 * (kind + 1)), kind + 1, data))
            count += 1
        elif kind == 9:
            lines.append(motorola(9, 0, 2))
        else:
            lines.append(motorola(kind, count, chance.randint(kind - 3, 4)))
    lines.append(motorola(1, 0x8000, 2, b"end"))
    kind = chance.choice([7, 8, 9])
    return lines + chance.choice([[], [motorola(kind, chance.randrange(1, 0xFFFF), 11 - kind)]])


def as_written(chance, records, form):
    lines = [line[0] + line[1:].lower() for line in records] if chance.random() < 0.2 else records
    for _ in range(chance.choice([0, 1, 5])):
        lines.insert(chance.randint(0, len(lines)), chance.choice(TEXT + TEXT_OF_KIND[form]))
    newline = chance.choice(["\n", "\r\n"])
    return (newline.join(lines) + chance.choice(["", newline, newline + "\x1a" * 9])).encode(
        "latin-1"
    )


def srec_cat(path, form, *options):
    """Return each address's byte, or None if the file gives an address two values."""
    done = run_tool("srec_cat", *options, path, form, "-o", "-", "-hex-dump", check=False)
    if done.returncode:
        assert re.search(rb"contradictory|multiple", done.stderr), done.stderr
        return None
    memory = {}
    for line in done.stdout.decode("latin-1").splitlines():
        cells = (line[10 + 3 * n : 12 + 3 * n] for n in range(16))
        memory.update((int(line[:8], 16) + n, int(c, 16)) for n, c in enumerate(cells) if c.strip())
    return memory


def by_address(image):
    return {start + n: byte for start, data in image.parts() for n, byte in enumerate(data)}


@pytest.mark.parametrize(
    ("form", "name", "make"),
    [("-intel", "in.hex", intel_file), ("-motorola", "in.s19", motorola_file)],
)
def test_seeded_files(form, name, make, tmp_path, volume_of):
    volume, path, out = volume_of("fat16"), tmp_path / name, tmp_path / f"out-{name}"
    patched = 0
    for seed in SEEDS:
        chance = random.Random(seed)
        path.write_bytes(as_written(chance, make(chance), form))
        expected = srec_cat(path, form)
        if patches := expected is None:
            patched += 1
            with pytest.raises(sdpi.InputError, match="--patches"):
                sdpi.read_image(path)
            expected = srec_cat(path, form, "-contradictory-bytes=ignore")
        image = sdpi.read_image(path, patches=patches)
        assert by_address(image) == expected, seed

        volume.write_file(name, path.read_bytes())
        assert sdpi.load(volume, name, patches=patches) == image, seed
        sdpi.write_image(image, out)
        assert srec_cat(out, form) == expected, seed
    assert 10 < patched < len(SEEDS) - 10
