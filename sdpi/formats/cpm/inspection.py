"""Sort a directory's entries into files, damage, and what an interrupted change left."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from sdpi.formats.cpm import names
from sdpi.formats.cpm.directory import File
from sdpi.formats.cpm.editor import (
    MOVING,
    TAG_BITS,
    TEMPORARY,
    TEMPORARY_TYPES,
    Editor,
    placeholder,
)
from sdpi.formats.cpm.entries import Key, Kind, is_name
from sdpi.volume.values import MISSING_DATA, Problem

_LISTED_BAD_ENTRIES = 5


class Inspection:
    """What the directory held when it was read."""

    def __init__(self, editor: Editor) -> None:
        self._editor, self._directory = editor, editor.directory
        self._geometry = editor.directory.geometry
        #: The files as they will be once the unfinished changes are finished.
        self.files = {file.key: file for file in self._directory.files()}
        #: Each has a fix, and the next change to the drive runs them in this order.
        self.unfinished: list[Problem] = []
        #: Any of these makes the drive read-only.
        self.damage: list[Problem] = []
        #: Why a file cannot be read.
        self.faults: dict[Key, str] = {}
        self._find_bad_entries()
        self._find_repeats()
        self._find_replacements()
        self._find_leftovers()
        self._find_shared_blocks()

    def problems(self) -> Iterator[Problem]:
        """Yield everything. Where there is damage, a repair could be a guess, so none is made."""
        yield from self.damage
        for problem in (*self.unfinished, *self._wrong_sums()):
            yield replace(problem, remedy=None, fix=None) if self.damage else problem
        for key, file in self.files.items():
            if key not in self.faults and not file.is_within(self._directory.area):
                yield Problem(MISSING_DATA, f"{file.path} lies beyond the end of the image.")
            if is_name(key.name) and not names.can_be_typed(key.name):
                message = f"{file.path} has a name that cannot be typed in CP/M. Use `sdpi mv`."
                yield Problem("bad-name", message, harmless=True)

    def _find_bad_entries(self) -> None:
        junk = [s for s, e in enumerate(self._directory.entries) if e.kind(s) is Kind.UNKNOWN]
        for key, file in list(self.files.items()):
            faults = filter(None, (entry.fault(self._geometry) for entry in file.entries.values()))
            fault = next(faults, None)
            if file.is_headless and file.entries[file.head].has_surplus(self._geometry):
                # Not the tail of a file, to be erased, but a whole one under a wrong geometry.
                fault = fault or "has a first entry that is too long for this geometry"
            if not is_name(key.name) and (fault or not any(file.blocks)):
                junk += self.files.pop(key).entries
            elif fault:
                self.faults[key] = fault
                self.damage.append(Problem("bad-entry", f"{file.path} {fault}."))
            elif not is_name(key.name):
                self.damage.append(Problem("bad-entry", f"{file.path} has an impossible name."))
        if junk:
            slots = ", ".join(map(str, sorted(junk)[:_LISTED_BAD_ENTRIES]))
            more = f" and {extra} more" if (extra := len(junk) - _LISTED_BAD_ENTRIES) > 0 else ""
            self.damage.append(
                Problem("bad-entry", f"The directory has junk in slot {slots}{more}.")
            )

    def _find_repeats(self) -> None:
        for key, file in self.files.items():
            seen: dict[int, int] = {}
            for slot, entry in list(file.entries.items()):
                first = seen.setdefault(entry.number(self._geometry), slot)
                if first == slot or key in self.faults or file.is_headless:
                    continue
                if entry == file.entries[first]:
                    del file.entries[slot]
                    fix = partial(self._editor.free, [slot])
                    self._add_unfinished(
                        "repeated-entry",
                        f"{file.path} has an entry twice.",
                        "Free one of the two.",
                        fix,
                    )
                else:
                    message = f"{file.path} has two different entries for the same part."
                    self.damage.append(Problem("repeated-extent", message))

    def _find_replacements(self) -> None:
        tagged = [f for f in self.files.values() if _tag(f) and not f.is_headless]
        for file in [file for file in self.files.values() if file.is_headless]:
            for slot, entry in file.entries.items():
                source = next((s for s in tagged if entry == placeholder(entry, s.head)), None)
                if source is None:
                    continue
                tagged.remove(source)
                entries = {s: e.named(file.key, entry.flags) for s, e in source.entries.items()}
                self.files[file.key] = File(file.key, entries, self._geometry)
                del self.files[source.key]
                self._add_unfinished(
                    "unfinished-change",
                    f"{file.path} was being replaced, and CP/M still lists it as {source.path}.",
                    "Finish the replacement.",
                    partial(self._editor.finish, source, list(entries.values()), slot),
                )
                break

    def _find_leftovers(self) -> None:
        for key, file in list(self.files.items()):
            if key in self.faults:
                continue
            if file.is_headless:
                kind, what = "headless-file", "has no first entry, so CP/M cannot open it"
            elif _tag(file) == TEMPORARY or (_tag(file) == MOVING and self._has_twin(file)):
                kind, what = "unfinished-change", "is a spare name that an interrupted change left"
            else:
                continue
            del self.files[key]
            fix = partial(self._editor.erase, file)
            # Freeing these first makes room for the entries of an unfinished replacement.
            self.unfinished.insert(0, Problem(kind, f"{file.path} {what}.", "Erase it.", True, fix))

    def _find_shared_blocks(self) -> None:
        if max(self._directory.uses.values(), default=0) < 2:
            return
        owners: dict[int, list[str]] = defaultdict(list)
        for key, file in self.files.items():
            for entry in file.entries.values() if key not in self.faults else ():
                for block in entry.blocks(self._geometry):
                    if self._directory.uses[block] > 1:
                        owners[block].append(file.path)
        for paths in dict.fromkeys(tuple(paths[:2]) for paths in owners.values() if paths[1:]):
            message = f"{paths[0]} shares blocks with {paths[1]}."
            self.damage.append(Problem("cross-linked", message))

    def _has_twin(self, file: File) -> bool:
        contents = (file.blocks, file.counted_size)
        return any(file.blocks) and any(
            other is not file
            and other.key not in self.faults
            and not other.is_headless
            and (other.blocks, other.counted_size) == contents
            for other in self.files.values()
        )

    def _wrong_sums(self) -> Iterator[Problem]:
        if records := self._editor.stamps.wrong_sums():

            def fix() -> None:
                for position, record in records.items():
                    self._directory.area.write(position, record)

            message = "DateStamper's file has a wrong checksum."
            yield Problem("date-stamps", message, "Recalculate the checksum.", True, fix)

    def _add_unfinished(
        self, kind: str, message: str, remedy: str, fix: Callable[[], None]
    ) -> None:
        self.unfinished.append(Problem(kind, message, remedy, True, fix))


def _tag(file: File) -> int | None:
    tag = file.flags & TAG_BITS
    is_temporary = tag == TEMPORARY and file.key.name.decode().endswith(TEMPORARY_TYPES)
    return tag if is_temporary or tag == MOVING else None
