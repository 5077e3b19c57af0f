"""The same operations on a volume and on a real directory must agree, errors included."""

import os
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from tests.support.volumes import KINDS, mounted, payload, snapshot

FLAT_NAMES = ["A.TXT", "B.BIN", "NOEXT", "LONGNAME.DAT"]
LONG_NAMES = ["A.TXT", "b", "a long name, the first.txt", "a long name, the second.txt"]
SIZES = st.sampled_from([0, 1, 31, 511, 512, 513, 1024, 2500, 7000])
DATA = st.builds(payload, st.integers(0, 9), SIZES)
PICK = st.integers(0, 99)
MODES = st.sampled_from(["rb", "r+b", "wb", "w+b", "ab", "a+b", "xb"])


def outcome(action):
    try:
        return action()
    except OSError as error:
        return type(error), error.errno


class VolumeMachine(RuleBasedStateMachine):
    def __init__(self, kind, blank, scratch):
        super().__init__()
        self.kind, self.scratch = kind, scratch
        self.device = blank.copy()
        self.volume = mounted(self.device)
        self.room = self.volume.usage().free
        self.host = Path(tempfile.mkdtemp(dir=scratch))
        self.handles = []

    def existing(self):
        return sorted(str(path.relative_to(self.host)) for path in self.host.rglob("*"))

    def pick(self, number):
        """Choose a path that mostly exists, or could."""
        names = LONG_NAMES if self.kind.nested else FLAT_NAMES
        existing = self.existing()
        parents = [path for path in existing if self.kind.nested and path.count("/") < 3]
        directories = [path for path in parents if (self.host / path).is_dir()]
        inside = [f"{parent}/{name}" for parent in directories + parents[:1] for name in names[1:3]]
        choices = existing + names + inside
        return choices[number % len(choices)]

    def is_open(self, path):
        """A volume refuses to delete an open file, which POSIX allows."""
        host = self.host / path
        return host.is_file() and any(
            os.path.samestat(host.stat(), os.fstat(theirs.fileno())) for _, theirs in self.handles
        )

    def agree(self, ours, theirs):
        assert outcome(ours) == outcome(theirs)

    @rule(number=PICK, data=DATA)
    def write_file(self, number, data):
        if not self.is_open(path := self.pick(number)):
            self.agree(
                lambda: self.volume.write_file(self.kind.path(path), data) or len(data),
                lambda: (self.host / path).write_bytes(data),
            )

    @rule(number=PICK)
    def remove(self, number):
        if not self.is_open(path := self.pick(number)):
            self.agree(lambda: self.volume.remove(self.kind.path(path)), (self.host / path).unlink)

    @precondition(lambda self: self.kind.nested)
    @rule(number=PICK)
    def mkdir(self, number):
        path = self.pick(number)
        self.agree(lambda: self.volume.mkdir(path), (self.host / path).mkdir)

    @precondition(lambda self: self.kind.nested)
    @rule(number=PICK)
    def rmdir(self, number):
        path = self.pick(number)
        self.agree(lambda: self.volume.rmdir(path), (self.host / path).rmdir)

    @rule(first=PICK, second=PICK)
    def rename(self, first, second):
        old, new = self.pick(first), self.pick(second)
        if not self.is_open(new):
            ours = outcome(lambda: self.volume.rename(self.kind.path(old), self.kind.path(new)))
            theirs = outcome(lambda: os.replace(self.host / old, self.host / new))
            # Where several errors apply, POSIX lets a system report any one.
            assert (ours is None) == (theirs is None), (ours, theirs)

    @precondition(lambda self: len(self.handles) < 3)
    @rule(number=PICK, mode=MODES)
    def open(self, number, mode):
        path = self.pick(number)
        ours = outcome(lambda: self.volume.open(self.kind.path(path), mode, buffering=0))
        theirs = outcome(lambda: (self.host / path).open(mode, buffering=0))
        if isinstance(ours, tuple) or isinstance(theirs, tuple):
            assert ours == theirs
        else:
            self.handles.append((ours, theirs))

    def on_both(self, number, action):
        ours, theirs = self.handles[number % len(self.handles)]
        self.agree(lambda: (action(ours), ours.tell()), lambda: (action(theirs), theirs.tell()))

    @precondition(lambda self: self.handles)
    @rule(number=PICK, offset=st.none() | SIZES, data=DATA)
    def write(self, number, offset, data):
        if offset is not None:
            self.on_both(number, lambda file: file.seek(offset))
        self.on_both(number, lambda file: file.write(data))

    @precondition(lambda self: self.handles)
    @rule(number=PICK, offset=SIZES, whence=st.sampled_from([0, 1, 2]), size=SIZES)
    def read(self, number, offset, whence, size):
        self.on_both(number, lambda file: file.seek(-offset if whence else offset, whence))
        self.on_both(number, lambda file: file.read(size))

    @precondition(lambda self: self.handles)
    @rule(number=PICK, size=st.none() | SIZES)
    def truncate(self, number, size):
        self.on_both(number, lambda file: file.truncate(size))

    @precondition(lambda self: self.handles)
    @rule(number=PICK)
    def flush(self, number):
        self.on_both(number, lambda file: file.flush())

    @precondition(lambda self: self.handles)
    @rule(number=PICK)
    def close(self, number):
        for file in self.handles.pop(number % len(self.handles)):
            file.close()

    @rule()
    def reopen(self):
        while self.handles:
            self.close(0)
        self.volume.close()
        self.volume = mounted(self.device)
        assert self.volume.check() == []

    @invariant()
    def contents_agree(self):
        assert snapshot(self.volume) == {
            self.kind.path(path): (self.host / path).read_bytes()
            if (self.host / path).is_file()
            else None
            for path in self.existing()
        }

    def teardown(self):
        self.reopen()
        self.contents_agree()
        self.kind.judge(self.device, self.scratch)
        for entry in reversed(list(self.volume.walk(self.kind.root))):
            (self.volume.rmdir if entry.is_dir else self.volume.remove)(entry.locator)
        # A FAT32 or exFAT root keeps the clusters that it grew by.
        kept = 2048 if self.kind.name in ("fat32", "exfat") else 0
        assert 0 <= self.room - self.volume.usage().free <= kept
        shutil.rmtree(self.host)


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_a_volume_behaves_as_a_directory_does(kind, tmp_path):
    if kind.fsck:
        kind.judge(kind.device(), tmp_path)  # skips now, not midway, if the tool is absent
    blank = kind.device()
    run_state_machine_as_test(
        lambda: VolumeMachine(kind, blank, tmp_path),
        settings=settings(
            max_examples=int(os.environ.get("SDPI_EXAMPLES", 30)), stateful_step_count=40
        ),
    )
