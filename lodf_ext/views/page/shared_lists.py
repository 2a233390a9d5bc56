"""The lists in the report's JSON in which each text, subject, branch and bus stands once.

Tables and the map refer to an entry by its position in its list, its id, which keeps the file small. A subject is an
element, a bus or a contingency, with its name and its location. `payload.py` and `map_data.py` fill the lists.
"""

from collections.abc import Hashable
from typing import Any

from ..text import shortened
from .subjects import Subject, SubjectLookup

MAX_TEXT_LENGTH = 240  # characters of a name, a description or a table cell


class Numbering(dict[Any, int]):
    """Gives the ids 0, 1, 2 ... to keys in the order of their first use. Iterating yields the keys in that order."""

    def id_of(self, key: Any) -> int:
        """Return the id of the key, and add the key if it is new."""
        return self.setdefault(key, len(self))


class SharedLists:
    """Collects what the page refers to. Only that is written, so the page's ids are not the grid's positions."""

    def __init__(self, lookup: SubjectLookup) -> None:
        self._lookup = lookup
        self._subjects = Numbering()  # the keys are subjects whose branches and buses are the page's ids
        self.texts = Numbering()
        self.branches = Numbering()  # the keys are branches of the grid
        self.buses = Numbering()  # the keys are buses of the grid
        self.contingency_ids: dict[Hashable, int] = {}  # the subject id of each contingency asked for so far

    def element_id(self, label: str) -> int:
        """Return the subject id for a label such as "line:3"."""
        return self._subject_id(self._lookup.element(label))

    def contingency_id(self, name: Hashable) -> int:
        """Return the subject id for a contingency."""
        if name not in self.contingency_ids:
            self.contingency_ids[name] = self._subject_id(self._lookup.contingency(name))
        return self.contingency_ids[name]

    def packed_subjects(self) -> list[list[Any]]:
        """Return [name, detail, branch ids, bus ids] for each subject, in the order of their ids."""
        return [
            [
                shortened(subject.name, MAX_TEXT_LENGTH),
                shortened(subject.detail, MAX_TEXT_LENGTH),
                subject.branches,
                subject.buses,
            ]
            for subject in self._subjects
        ]

    def _subject_id(self, subject: Subject) -> int:
        """Return the id of a subject, and put its branches and buses on the map."""
        with_page_ids = Subject(
            name=subject.name,
            detail=subject.detail,
            branches=tuple(map(self.branches.id_of, subject.branches)),
            buses=tuple(map(self.buses.id_of, subject.buses)),
        )
        return self._subjects.id_of(with_page_ids)
