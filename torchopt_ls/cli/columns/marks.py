"""A file's decimal mark: the one under which more of its cells are numbers."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import islice

from .. import CommandError
from ..files.base import File
from . import numbers
from .column import Column
from .scan import Scan, scan

# So many of a column's texts with a sure mark are enough to count.
ENOUGH = 200


def read_columns(
    file: File, places: Collection[int], as_text: Collection[int], given: str | None, known: str | None = None
) -> Scan:
    """The mark is ``given`` by the user, or found. ``known``, that of an earlier file, settles a doubt."""
    if given is not None:
        return scan(file, places, as_text, given)
    usual = known or file.usual_mark
    start = scan(file, places, as_text, usual, blocks=1)
    mark = leading_mark(start, as_text) or usual
    whole = scan(file, places, as_text, mark)
    leading = leading_mark(whole, as_text)
    if (leading or usual) != mark:
        whole = scan(file, places, as_text, leading or usual)
    for place, column in whole.columns.items():
        if place not in as_text and not (leading or known):
            _refuse_doubt(column)
        if place not in as_text and _is_money_with_thousands(column):
            whole.columns[place] = replace(column, mark=".")
    return whole


def marked_cells(column: Column) -> Iterator[tuple[str, int, str]]:
    """Numbers with a point or a comma: each one's text, its count, and the marks that fit it."""
    if column.witness is not None:
        yield column.witness[1], column.plain_count, numbers.marks_that_fit(column.witness[1])
    for text, count in zip(column.texts, column.counts, strict=True):
        if ("." in text or "," in text) and (marks := numbers.marks_that_fit(text, column.mark)):
            yield text, count, marks


def place_of(column: Column, text: str) -> str:
    if column.witness is not None and column.witness[1] == text:
        return column.place(column.witness[0])
    return column.place_of_text(column.texts.index(text))


def leading_mark(found: Scan, as_text: Collection[int]) -> str | None:
    """Return the mark that most of the cells with a sure one have, if there are any."""
    votes = {".": 0, ",": 0}
    for place, column in found.columns.items():
        if place in as_text:
            continue
        sure = ((marks, count) for _, count, marks in marked_cells(column) if len(marks) == 1)
        for mark, count in islice(sure, ENOUGH):
            votes[mark] += count
    return None if votes["."] == votes[","] else max(votes, key=votes.__getitem__)


def _refuse_doubt(column: Column) -> None:
    """``1,234`` and ``1.234`` fit both marks. That is a decimal only if the delimiter suggests it."""
    for text, _, marks in marked_cells(column):
        point, comma = numbers.amount(text, "."), numbers.amount(text, ",")
        if len(marks) == 2 and column.mark not in text and point and comma and point != comma:
            raise CommandError(
                f"{place_of(column, text)} has {text!r}, which is ambiguous: "
                f"{point.value:g} with a decimal point, and {comma.value:g} with a decimal comma. "
                "Give --decimal . or --decimal ,"
            )


def _is_money_with_thousands(column: Column) -> bool:
    """``$60,475`` is read as such even in a file of decimal commas."""
    if column.mark == "." or column.witness is not None:
        return False
    marked = [(text, marks) for text, _, marks in islice(marked_cells(column), ENOUGH)]
    return bool(marked) and all(marks == "." and numbers.CURRENCIES & set(text) for text, marks in marked)
