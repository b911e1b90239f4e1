"""Dates, with or without a time, as days since 1970."""

from __future__ import annotations

import datetime
import math
import re

EPOCH = datetime.date(1970, 1, 1).toordinal()
MONTH_NAMES = "january february march april may june july august september october november december"
MONTHS = {name[:length]: number for number, name in enumerate(MONTH_NAMES.split(), 1) for length in (3, 4, 9)}
# A year of two digits is in this century below this, as in POSIX.
PIVOT = 69

TIME = (
    r"(?:(?:,? |T)(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-6]\d(?:\.\d+)?))?"
    r"(?: ?(?P<half>[AP])M)?"
    r" ?(?:Z|UTC|GMT|(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?)?"
)
YEAR, DAY, NAME = r"(?P<year>\d{4}|\d\d)", r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>[a-z]{3,9})\.?"
FORMS = [
    re.compile(form + TIME, re.ASCII | re.IGNORECASE)
    for form in (
        r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        r"(?P<first>\d\d?)([-/.])(?P<next>\d\d?)\2(?P<year>\d{4})",
        r"(?P<first>\d\d?)/(?P<next>\d\d?)/(?P<year>\d\d)",
        r"(?P<first>\d\d)\.(?P<next>\d\d)\.(?P<year>\d\d)",
        rf"{DAY}\.?[- ]{NAME},?[- ]{YEAR}",
        rf"{NAME} {DAY},? {YEAR}",
    )
]
HAS_DIGIT = re.compile(r"\d")


def parse(text: str) -> tuple[float, float]:
    """Its value if the day comes first, and if the month does. Each is NaN if it is then no date.

    They are equal where the form leaves no doubt. A time with a zone is moved to UTC.
    """
    forms = FORMS if HAS_DIGIT.search(text) else []
    found = next(filter(None, (form.fullmatch(text) for form in forms)), None)
    if found is None:
        return math.nan, math.nan
    parts = found.groupdict()
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 2000 if year < PIVOT else 1900
    time = _share_of_day(parts) if parts["hour"] else 0.0
    if "first" in parts:
        first, second = int(parts["first"]), int(parts["next"])
        return _days(year, second, first) + time, _days(year, first, second) + time
    month = int(parts["month"]) if parts["month"].isdigit() else MONTHS.get(parts["month"].lower(), 0)
    value = _days(year, month, int(parts["day"])) + time
    return value, value


def _days(year: int, month: int, day: int) -> float:
    try:
        return datetime.date(year, month, day).toordinal() - EPOCH
    except ValueError:
        return math.nan


def _share_of_day(parts: dict[str, str]) -> float:
    hour = int(parts["hour"])
    if hour > (12 if parts["half"] else 24):
        return math.nan
    if parts["half"]:
        hour = hour % 12 + (12 if parts["half"] in "Pp" else 0)
    minutes = 60 * hour + int(parts["minute"])
    if parts["sign"]:
        minutes -= int(parts["sign"] + "1") * (60 * int(parts["hours"]) + int(parts["minutes"] or 0))
    return (60 * minutes + float(parts["second"] or 0)) / 86400
