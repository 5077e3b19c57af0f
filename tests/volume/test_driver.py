"""A driver works without a Volume, and a Volume needs no more of a driver than its interface."""

from datetime import datetime

import pytest

from sdpi.block.layers import Window
from sdpi.layouts.card_map import CardMap
from sdpi.volume import Driver, Entry, Usage, Volume, paths
from sdpi.volume.source import Source
from sdpi.volume.values import Details, Settings
from sdpi.volume.whole_file import WholeFile
from tests.support.volumes import KINDS, MemoryDevice


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_a_driver_alone(kind):
    found = CardMap(kind.device()).volume()
    driver = found.format.driver(found.window, Settings())
    place = paths.place(driver, kind.path("NOTE.TXT"))
    driver.store(place, Source.of(b"note"), Details(datetime.now().astimezone()))
    driver.sync()

    driver = found.format.driver(found.window, Settings())
    [entry] = driver.children(paths.resolve(driver, kind.root))
    assert (entry.name, driver.body(entry).read(0, 4)) == ("NOTE.TXT", b"note")
    driver.remove(entry)
    driver.sync()
    assert list(driver.check()) == []


class Dictionary(Driver):
    format = "dictionary"
    detect = plan_format = used_sectors = check = None

    def __init__(self):
        super().__init__(Window(MemoryDevice(1)), Settings())
        self.files = {}

    def usage(self):
        return Usage(100, 100)

    def children(self, directory):
        return [Entry(f"/{name}", name, len(data)) for name, data in self.files.items()]

    def body(self, entry):
        return WholeFile(self, entry, self.files[entry.name])

    def store(self, place, source, details):
        self.files[place.old.name if place.old else place.name] = source.read()


def test_a_volume_on_the_smallest_driver():
    driver = Dictionary()
    volume = Volume(driver)
    for line in ("one", "two"):
        with volume.open("/log.txt", "a") as file:
            print(line, file=file)
    assert driver.files == {"log.txt": b"one\ntwo\n"}
    assert [entry.size for entry in volume.glob("*.TXT")] == [8]
    with pytest.raises(OSError, match="dictionary format does not have directories"):
        volume.mkdir("/folder")
