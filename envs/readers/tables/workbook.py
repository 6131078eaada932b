"""The sheets of an xlsx workbook, as rows of text."""

import datetime
import io
import warnings
import zipfile
from pathlib import Path

from envs.errors import InputError
from envs.readers.text import read_bytes, too_large

SUFFIXES = (".xlsx", ".xlsm")
MAX_UNPACKED_BYTES = 100_000_000
MAX_CELLS = 5_000_000

Sheets = dict[str, list[list[str]]]


def read_sheets(path: Path) -> Sheets:
    """Return every sheet's rows. A formula gives its saved result, or else its own text."""
    content = read_bytes(path)
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise too_large(path, f"{MAX_UNPACKED_BYTES // 10**6} MB unpacked")
        sheets = _load(path, content, results=False)
        formulas = [
            (name, i, j)
            for name, rows in sheets.items()
            for i, row in enumerate(rows)
            for j, cell in enumerate(row)
            if cell.startswith("=")
        ]
        results = _load(path, content, results=True) if formulas else {}
        for name, i, j in formulas:
            sheets[name][i][j] = results[name][i][j] or sheets[name][i][j]
    except InputError:
        raise
    except Exception:  # openpyxl has no error class of its own for a damaged file
        raise InputError(
            f"{path}: not a readable xlsx workbook. Save it again as .xlsx, without a password, "
            "or as CSV."
        ) from None
    return sheets


def _load(path: Path, content: bytes, results: bool) -> Sheets:
    import openpyxl  # slow to import, and most runs never need it

    sheets: Sheets = {}
    cells = 0
    with warnings.catch_warnings(action="ignore"):  # about styles and other things not read
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs record a wrong extent
            rows = sheets[sheet.title] = []
            for row in sheet.iter_rows(values_only=True):
                cells += len(row) + 1
                if cells > MAX_CELLS:
                    raise too_large(path, f"{MAX_CELLS:,} cells")
                rows.append([_text(value) for value in row])
    return sheets


def _text(value: object) -> str:
    if isinstance(value, datetime.datetime | datetime.time):
        return value.isoformat()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value)
