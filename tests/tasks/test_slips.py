"""A likely slip raises a TypeError that names the argument."""

import io

import pytest

import sdpi

IMAGE = sdpi.MemoryImage(0, b"a")


@pytest.mark.parametrize(
    ("call", "argument"),
    [
        (lambda disk, volume, entry: sdpi.check(volume), "disk"),
        (lambda disk, volume, entry: sdpi.repair(volume), "disk"),
        (lambda disk, volume, entry: sdpi.bench(volume), "disk"),
        (lambda disk, volume, entry: sdpi.Menu(disk), "volume"),
        (lambda disk, volume, entry: sdpi.get(volume, "file", entry), "dest"),
        (lambda disk, volume, entry: sdpi.load_all(volume, entry), "folder"),
        (lambda disk, volume, entry: sdpi.write_image(IMAGE, entry), "path"),
        (lambda disk, volume, entry: sdpi.save(volume, entry, "copy"), "image"),
        (lambda disk, volume, entry: sdpi.save(volume, "name", b"code"), "name"),
        (lambda disk, volume, entry: sdpi.backup(disk, entry), "path"),
        (lambda disk, volume, entry: sdpi.restore(disk, "old.img", confirm=True), "confirm"),
        (lambda disk, volume, entry: sdpi.import_log(disk, io.BytesIO(), columns=3), "columns"),
        (
            lambda disk, volume, entry: sdpi.export_log(disk.format("mat"), "x", progress=1),
            "progress",
        ),
    ],
)
def test_the_argument_is_named(call, argument, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "card.img").write_bytes(bytes(1 << 20))
    with sdpi.open("card.img") as disk:
        volume = disk.format("fat12")
        # Its path lies in the scratch folder, in case it is taken for one on the host.
        volume.mkdir(tmp_path, parents=True)
        volume.write_file(tmp_path / "file", b"text")
        with pytest.raises(TypeError, match=f"^{argument} must be"):
            call(disk, volume, volume.stat(tmp_path / "file"))
