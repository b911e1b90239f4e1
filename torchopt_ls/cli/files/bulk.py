"""Splits and converts regular lines, by pyarrow's reader if it is installed, and else by NumPy's.

Both give the same values. Lines that are not regular are left to ``rows.py``.
"""

from __future__ import annotations

import io
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from .base import BLANKS, Block, Columns, Form

NUMPY_TYPES = {Form.WHOLE: "i8", Form.DECIMAL_POINT: "f8"}
# pyarrow's threads share a block in this many pieces.
PIECES = 4


def split_in_bulk(
    text: str, line: int, delimiter: str, width: int, forms: Mapping[int, Form]
) -> Block | None:
    """``None`` unless each line is a row, and each cell has the form expected. ``line`` is the first's."""
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if _has_doubtful_quotes(text, delimiter):
        return None
    data = f"\n{text}".encode()  # so that every line follows a line end
    codes = np.frombuffer(data, np.uint8)
    count = np.count_nonzero(codes[:-1] == ord("\n"))
    if any(Form.WHOLE in form for form in forms.values()) and _has_leading_zero(codes, delimiter):
        forms = {place: Form.UNKNOWN if Form.WHOLE in form else form for place, form in forms.items()}
    try:
        if (arrow := _arrow()) is None:
            columns = _by_numpy(text, delimiter, width, forms)
        else:
            columns = _by_arrow(arrow, data, delimiter, width, forms)
    except (ValueError, Warning):
        return None
    if any(len(cells) != count for cells in columns.values()) or _may_have_empty_row(columns):
        return None
    return Block(line + np.arange(count), columns)


def _arrow() -> Any:
    try:
        import pyarrow.csv
    except Exception:  # it may be broken as well as absent
        return None
    return pyarrow if hasattr(pyarrow.Array, "__dlpack__") else None  # which came in 15


def _by_numpy(text: str, delimiter: str, width: int, forms: Mapping[int, Form]) -> Columns:
    dtypes = {place: NUMPY_TYPES.get(form, "O") for place, form in forms.items()}
    fields = [(str(place), dtypes.get(place, "U1")) for place in range(width)]
    lines = io.StringIO(text)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # before NumPy 2.3, 1.5 as an integer only warns
        table = np.loadtxt(lines, fields, comments=None, delimiter=delimiter, quotechar='"', ndmin=1)
    columns: Columns = {}
    for place, dtype in dtypes.items():
        cells = table[str(place)]
        columns[place] = cells.tolist() if dtype == "O" else _finite(cells)
    return columns


def _by_arrow(arrow: Any, data: bytes, delimiter: str, width: int, forms: Mapping[int, Form]) -> Columns:
    labels = arrow.dictionary(arrow.int32(), arrow.string())
    numbers = {
        Form.WHOLE: arrow.int64(),
        Form.DECIMAL_POINT: arrow.float64(),
        Form.DECIMAL_COMMA: arrow.float64(),
    }
    types = {str(place): numbers.get(form & ~Form.GAPS, labels) for place, form in forms.items()}
    mark = "," if any(Form.DECIMAL_COMMA in form for form in forms.values()) else "."
    table = arrow.csv.read_csv(
        arrow.BufferReader(data),
        arrow.csv.ReadOptions(
            column_names=list(map(str, range(width))), block_size=len(data) // PIECES + 2**12
        ),
        arrow.csv.ParseOptions(delimiter=delimiter),
        arrow.csv.ConvertOptions(
            column_types=types, include_columns=list(types), null_values=list(BLANKS), decimal_point=mark
        ),
        memory_pool=arrow.system_memory_pool(),  # its own pool would keep what is freed
    )
    columns: Columns = {}
    for place, cells in zip(forms, table.columns, strict=True):
        if cells.type == labels:
            columns[place] = _texts(cells.combine_chunks())
        else:
            columns[place] = _numbers(cells.combine_chunks())
    return columns


def _texts(cells: Any) -> list[str]:
    distinct = np.array(cells.dictionary.to_pylist(), object)
    return distinct[np.from_dlpack(cells.indices).astype(int)].tolist()


def _numbers(cells: Any) -> np.ndarray:
    """Through DLPack, since pyarrow's ``to_numpy`` imports pandas."""
    if not cells.null_count:
        return _finite(np.from_dlpack(cells))
    present = np.from_dlpack(cells.is_valid().cast("uint8")) > 0
    numbers = np.full(len(cells), np.nan)
    numbers[present] = _finite(np.from_dlpack(cells.drop_null()))
    return numbers


def _finite(numbers: np.ndarray) -> np.ndarray:
    numbers = np.ascontiguousarray(numbers, float)
    if not np.isfinite(numbers).all():
        raise ValueError("a cell such as inf is text")
    return numbers


def _has_doubtful_quotes(text: str, delimiter: str) -> bool:
    """A cell may go on past the last line, or open its quote after a space."""
    if '"' not in text:
        return False
    last_line = text[text.rfind("\n", 0, -1) + 1 :]
    return last_line.count('"') % 2 == 1 or (delimiter != " " and ' "' in text)


def _has_leading_zero(codes: np.ndarray, delimiter: str) -> bool:
    """Whether some cell may be like 02139 or 0x1F, which would lose its zero as a number."""
    after = codes[2:]
    goes_on = (after - ord("0") < 10) | ((after | 32) == ord("x"))
    before = codes[np.flatnonzero((codes[1:-1] == ord("0")) & goes_on)]
    # From "+" to ":" are the digits, and the marks within numbers, dates and times.
    return bool(((before < ord("+")) | (before > ord(":")) | (before == delimiter.encode()[-1])).any())


def _may_have_empty_row(columns: Columns) -> bool:
    """A row of nothing but delimiters is no row, which only ``rows.py`` can tell."""
    arrays = [cells for cells in columns.values() if isinstance(cells, np.ndarray)]
    texts = [cells for cells in columns.values() if not isinstance(cells, np.ndarray)]
    rows: Any = np.arange(len((arrays or texts)[0]))
    for numbers in arrays:
        rows = rows[np.isnan(numbers[rows])]
    rows = rows.tolist()
    for cells in texts:
        rows = [row for row in rows if not cells[row].strip()]
    return bool(rows)
