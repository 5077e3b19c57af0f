"""Notice floats that are being read as integers. The card does not say which a value is."""

import logging
import struct
from collections import Counter
from collections.abc import Iterable, Iterator

from sdpi.volume.records import Row

_FIRST_SAMPLE, _SAMPLE = 512, 32  # records of the first batch, and of each later one
_SHARE = 0.9
_SIGN_MASK = 0x7FFFFFFF
# The bits of the floats from a millionth to a thousand million, which read as integers near 1e9.
_USUAL_FLOATS = range(*struct.unpack("<2I", struct.pack("<2f", 1e-6, 1e9)))
_INFINITY, _NAN = 0x7F800000, 0x7FC00000


def warning_of_floats(batches: Iterable[list[Row]]) -> Iterator[list[Row]]:
    """Pass i32 records on, and then warn of the sensors whose values look like f32."""
    sampled: Counter[int] = Counter()
    floats: Counter[int] = Counter()
    example: dict[int, int] = {}
    sample = _FIRST_SAMPLE
    for rows in batches:
        for _, sensor, value in rows[:sample]:
            if (bits := value & _SIGN_MASK) not in (0, _INFINITY, _NAN):
                sampled[sensor] += 1
                if bits in _USUAL_FLOATS:
                    floats[sensor] += 1
                    example[sensor] = value
        sample = _SAMPLE
        yield rows
    if sensors := sorted(n for n in floats if floats[n] >= _SHARE * sampled[n]):
        value = example[sensors[0]]
        (as_float,) = struct.unpack("<f", struct.pack("<i", value))
        logging.getLogger(__name__).warning(
            f"The values of sensor {', '.join(map(str, sensors))} look like floats that were "
            f"read as integers: {value} would be {as_float:.6g}. "
            "Give --type f32 if they are, or --type i32 if not."
        )
