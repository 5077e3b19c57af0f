"""fsspec's own test suites, and pandas, judge the sdpi:// protocol."""

import gc
import pickle
from concurrent.futures import ThreadPoolExecutor

import fsspec
import pandas
import pytest
from fsspec.tests import abstract

import sdpi
from sdpi.tasks.filesystem import CardFileSystem
from tests.support.cards import blank_image
from tests.support.needs import run_tool
from tests.support.volumes import KINDS

fsspec.register_implementation("sdpi", CardFileSystem, clobber=True)


def formatted(path, name="fat12", size=2 << 20, **options):
    with sdpi.open(blank_image(path, size)) as disk:
        disk.format(name, **options)
    return str(path)


class Fixtures(abstract.AbstractFixtures):
    @pytest.fixture(scope="class")
    @classmethod
    def fs(cls, tmp_path_factory):
        image = formatted(tmp_path_factory.mktemp("card") / "card.img", no_partition_table=True)
        yield CardFileSystem(image)
        run_tool("fsck.fat", "-n", image)

    @pytest.fixture
    def fs_path(self):
        return "/"


class TestCopy(abstract.AbstractCopyTests, Fixtures):
    pass


class TestGet(abstract.AbstractGetTests, Fixtures):
    pass


class TestPut(abstract.AbstractPutTests, Fixtures):
    pass


class TestOpen(abstract.AbstractOpenTests, Fixtures):
    pass


class TestPipe(abstract.AbstractPipeTests, Fixtures):
    pass


@pytest.fixture
def image(tmp_path):
    return formatted(tmp_path / "card.img")


@pytest.mark.parametrize("name", ["log.csv", "logs/2026/log.csv.gz"])
def test_pandas_writes_and_reads_through_the_protocol(name, image):
    options = {"storage_options": {"target": f"sim:{image}"}}
    table = pandas.DataFrame({"time": range(500), "°C": [n / 4 for n in range(500)]})
    table.to_csv(f"sdpi://{name}", index=False, **options)
    assert pandas.read_csv(f"sdpi://{name}", **options).equals(table)
    with sdpi.open(image) as disk:
        assert disk.volume().exists(name)


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_every_format_with_files(kind, tmp_path):
    image = kind.device().save(tmp_path / "card.img")
    files, path = CardFileSystem(image), kind.path("ONE.TXT")
    with files.open(path, "w") as file:
        file.write("first\n")
    with files.open(f"sdpi://{path}", "a") as file:
        file.write("second\n")
    files.cp(path, kind.path("TWO.TXT"))
    files.mv(path, kind.path("THREE.TXT"))
    found = {name.rpartition("/")[2]: files.cat(name) for name in files.find("/")}
    assert found == dict.fromkeys(["THREE.TXT", "TWO.TXT"], b"first\nsecond\n")
    assert files.cat_file(kind.path("TWO.TXT"), -7, -1) == b"second"


def test_the_card_is_held_only_while_a_file_is_open(image):
    files = CardFileSystem(image)
    file = files.open("/a", "wb")
    file.write(b"data")
    with pytest.raises(sdpi.SetupError, match="in use"):
        sdpi.open(image)
    file.close()
    steps = files.walk("/")
    next(steps)
    with pytest.raises(FileNotFoundError):
        files.open("/missing")
    files.open("/a").read(1)  # dropped, and never closed
    gc.collect()
    with sdpi.open(image) as disk:
        assert disk.volume().read_file("/a") == b"data"


def test_filesystems_in_many_threads_share_the_card(image):
    def write(number):
        with fsspec.open(f"sdpi://logs/{number}.txt", "w", target=image) as file:
            file.write(str(number) * 999)

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(write, range(18)))
    copy = pickle.loads(pickle.dumps(CardFileSystem(image)))
    assert copy.cat("/logs/*") == {f"/logs/{n}.txt": b"%d" % n * 999 for n in range(18)}


@pytest.mark.parametrize("call", ["exists", "isdir", "isfile", "find", "glob", "walk", "ls"])
def test_a_missing_card_is_not_a_missing_file(call, sd_card):
    sd_card.remove()
    with pytest.raises(sdpi.NoCardError):
        getattr(CardFileSystem(), call)("/a")


def test_a_move_to_another_spelling_keeps_the_file(image):
    files = CardFileSystem(image)
    files.pipe("/dir/name.txt", b"data")
    files.mv("/dir/name.txt", "/dir/Name.TXT")
    files.mv("/dir", "/DIR", recursive=True)
    files.mv("/DIR", "/into/", recursive=True)
    assert files.cat(files.find("/")) == {"/into/DIR/Name.TXT": b"data"}


@pytest.mark.parametrize(
    ("source", "dest", "options", "expected"),
    [
        ("/d", "/e", {"recursive": True, "maxdepth": 1}, ["/e/a", "/e/sub/a"]),
        (["/d"], ["/e"], {"recursive": True}, ["/e/a", "/e/sub/a"]),
        (["/d/a", "/d/sub"], "/e", {"recursive": True}, ["/e/a", "/e/sub/a"]),
        ("/d/*", "/e", {"recursive": True}, ["/e/a", "/e/sub/a"]),
        ("/d/**/a", "/e", {}, ["/e/a", "/e/sub/a"]),
        ("/d/*", "/e/", {}, ["/e/a", "/d/sub/a"]),
        ("/d/*", "/d/new/", {"recursive": True}, ["/d/new/a", "/d/new/sub/a"]),
    ],
)
def test_a_move_of_several_files_loses_none(image, source, dest, options, expected):
    files = CardFileSystem(image)
    files.pipe({"/d/a": b"upper", "/d/sub/a": b"lower"})
    files.mv(source, dest, **options)
    assert files.cat(files.find("/")) == dict(zip(expected, [b"upper", b"lower"], strict=True))


@pytest.mark.parametrize(("source", "dest"), [("/d/*", "/d/sub/"), (["/d/z", "/e/z"], "/f/")])
def test_a_move_that_cannot_work_loses_nothing(image, source, dest):
    files = CardFileSystem(image)
    files.pipe(before := {"/d/z": b"one", "/e/z": b"two", "/d/sub/a": b"three"})
    with pytest.raises(OSError, match=r"itself|would both be"):
        files.mv(source, dest, recursive=True)
    assert files.cat(files.find("/")) == before


def test_a_transaction_stores_all_or_nothing(image):
    files = CardFileSystem(image)
    files.pipe("/log", b"old")

    def change(error):
        with files.transaction:
            for path, mode in (("/log", "ab"), ("/new", "wb")):
                with files.open(path, mode) as file:
                    file.write(b"+")
            assert files.cat("/*") == {"/log": b"old"}
            if error:
                raise error

    with pytest.raises(KeyError):
        change(KeyError)
    change(None)
    assert files.cat("/*") == {"/log": b"old+", "/new": b"+"}


def test_odd_names_stay_apart_and_inside_the_folder(tmp_path):
    image = formatted(tmp_path / "card.img", "memsds", 9 << 20)
    with sdpi.open(image) as disk:
        for slot, name in enumerate(["twin", "twin", "../escape"]):
            disk.volume().write_file(name, b"%d" % slot, slot=slot, load=0x1800)
    files = CardFileSystem(image)
    files.get("/", str(tmp_path / "out"), recursive=True)
    fetched = {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    assert fetched == {"@0": b"0", "@1": b"1", "@2": b"2"}
    files.cp("/@2", "/copy")
    assert files.info("/copy")["load"] == 0x1800
