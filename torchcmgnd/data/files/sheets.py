"""Text, xlsx and Parquet files as rows of cells."""

import codecs
import csv
import gzip
import io
import os
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from . import dates, numbers
from .hints import MAX_BYTES, MAX_CELLS, FileError, Hints, check_bytes, check_size

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GAP, _SPACE, _UNSPLIT = "  ", " ", "\x1f"
# Before 3.1, pandas reads numbers to the last bit only on request, and slowly.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


class Sheet:
    """Rows that are not blank, each with its line number."""

    lines: Sequence[int]
    sep: str | None = None
    code_page: str | None = None  # set where the encoding is a guess

    def cells(self, row: int) -> list[Any]:
        raise NotImplementedError

    def body(
        self, rows: range, width: int, raw: Collection[int], decimal: str | None
    ) -> pd.DataFrame:
        """Return ``rows`` indexed by line, with at least ``width`` columns.

        Columns not in ``raw`` may come back as numbers, if they are plain ones under ``decimal``.
        """
        raise NotImplementedError


class Grid(Sheet):
    """Cells that already have types, under any rows of names."""

    def __init__(self, frame: pd.DataFrame, head: Sequence[list[Any]] = ()) -> None:
        frame = frame.set_axis(range(frame.shape[1]), axis=1)
        self.head = head
        self.frame = frame.set_axis(range(len(head) + 1, len(head) + len(frame) + 1)).dropna(
            how="all"
        )
        self.lines = [*range(1, len(head) + 1), *self.frame.index]

    def cells(self, row: int) -> list[Any]:
        below = row - len(self.head)
        return (
            self.head[row] if below < 0 else self.frame.iloc[[below]].to_numpy(object)[0].tolist()
        )

    def body(
        self, rows: range, width: int, raw: Collection[int], decimal: str | None
    ) -> pd.DataFrame:
        return self.frame.iloc[max(0, rows.start - len(self.head)) : rows.stop - len(self.head)]


def _split(line: str, sep: str) -> list[str]:
    if sep == _GAP:
        return re.split(r"\s{2,}", line.strip())
    if sep == _SPACE:
        line = re.sub(r"(?i)\b(adj) (close)", r"\1_\2", line.strip().replace("\t", " "))
    if '"' not in line and sep != _SPACE:
        return line.split(sep)
    return next(csv.reader([line], delimiter=sep, skipinitialspace=True))


def _separator(lines: list[str], hints: Hints) -> str:
    """Choose the separator under which most lines are a date and numbers."""
    sample = [line[:600] for line in lines[:30] + lines[30 :: len(lines) // 20 + 1]]

    def score(sep: str) -> tuple[int, float]:
        rows = [_split(line, sep)[:12] for line in sample]
        dated = [sum(bool(dates.spelled(c, hints.date_format)) for c in row) for row in rows]
        counts = [sum(map(numbers.is_number, row)) for row in rows]
        both = sum(
            d > 0 and n > 0 and len(row) > 1 for d, n, row in zip(dated, counts, rows, strict=True)
        )
        width = Counter(map(len, rows)).most_common(1)[0][0]
        regular = sum(len(row) == width for row in rows) if width > 1 or sep == _UNSPLIT else 0
        filled = sum(bool(cell.strip()) for row in rows for cell in row)
        return 2 * both > len(rows), regular * (sum(counts) + sum(dated)) / max(filled, 1)

    scores = {sep: score(sep) for sep in ("\t", ";", "|", _UNSPLIT, ",", _GAP, _SPACE)}
    # Spaces also stand inside cells, so they separate only where nothing else does.
    explicit = [sep for sep in "\t;|," if scores[sep][0]]
    return max(explicit or scores, key=scores.__getitem__)


def _records(text: str) -> tuple[list[int], list[str]]:
    """Split into lines that are not blank, keeping a quoted line break inside its record."""
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    lines, numbered, records, joined = text.split("\n", MAX_CELLS // 2), [], [], 0
    check_size(len(lines), 2)
    for number, line in enumerate(lines, 1):
        if number <= joined or not line.strip(' \t,;|"\x1a\xa0'):
            continue
        if '"' in line and line.count('"') % 2:
            closing = (
                n for n in range(number, min(number + 5, len(lines))) if lines[n].count('"') % 2
            )
            joined = next(closing, -1) + 1 if re.search(r'(^|[,;\t|])"[^"]*$', line) else 0
            line = " ".join(lines[number - 1 : joined]) if joined else line.replace('"', "")
        if not (line.startswith("#") and number > 30 and "N/A" not in line[:5]):
            numbered.append(number)
            records.append(line)
    return numbered, records


class Text(Sheet):
    """Delimited text."""

    sep: str

    def __init__(self, text: str, hints: Hints) -> None:
        self.lines, self.records = _records(text)
        if not self.records:
            raise FileError("it is empty")
        declared = re.fullmatch(r'"?sep=(.)"?[,;\t]*', self.records[0], re.IGNORECASE)
        self.sep = hints.sep or (declared[1] if declared else _separator(self.records, hints))
        self.aligned = self.sep in (_GAP, _SPACE)
        if self.aligned:
            self.records = ["\t".join(_split(record, self.sep)) for record in self.records]
            self.sep = "\t"
        self.width = max(record.count(self.sep) for record in self.records) + 1
        check_size(len(self.records), self.width)

    def cells(self, row: int) -> list[Any]:
        return _split(self.records[row], self.sep)

    def body(
        self, rows: range, width: int, raw: Collection[int], decimal: str | None
    ) -> pd.DataFrame:
        records, lines = self.records[rows.start : rows.stop], self.lines[rows.start : rows.stop]
        for line, record in zip(lines, records, strict=True) if self.aligned else ():
            if record.count("\t") + 1 != width:
                problem = "spaces separate the columns, and this line has too few or too many"
                raise FileError(f"{problem}; mark missing prices with NA, or pass sep=", line)
        names = range(max(width, self.width))
        content = "\n".join([self.sep.join(map(str, names)), *records]).encode(errors="replace")
        plain = decimal is not None and decimal != self.sep
        frame = pd.read_csv(
            io.BytesIO(content),
            sep=self.sep,
            header=0,
            names=names,
            index_col=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            keep_default_na=False,
            na_values=["", "NA", "NaN", "nan", "null", "N/A", "#N/A", ".", "-"],
            converters=dict.fromkeys(raw, str) if plain else None,
            dtype=None if plain else object,
            na_filter=plain,
            decimal=decimal if plain else ".",
            **(_EXACT_FLOATS if len(content) < 2**23 else {}),
        )
        if len(frame) != len(lines):
            raise FileError("its quotation marks don't pair up")
        return frame.set_axis(lines)


def _decode(content: bytes, encoding: str | None) -> tuple[str, str | None]:
    """Return the text, and the code page if one had to be assumed."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:4096]
    if marked is None and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    assumed = None
    try:
        text = content.decode(encoding or marked or "utf-8")
    except LookupError:
        raise FileError(f"there is no encoding {encoding!r}") from None
    except UnicodeError:
        if encoding or marked:
            raise FileError(f"it is not valid {encoding or marked}; pass encoding=") from None
        # A UTF-8 file may hold a few stray bytes; any other has few sequences that are valid.
        mixed = content.decode("utf-8", errors="surrogateescape")
        stray = len(content) - len(mixed.encode(errors="ignore"))
        text, assumed = content.decode("cp1252", errors="replace"), "cp1252"
        if len(content) - len(mixed) > 4 * stray:
            text = mixed.translate(
                {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
            )
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise FileError("it is not text, xlsx or Parquet; if it is text, pass encoding=")
    return text, assumed


def _excel(content: bytes, hints: Hints) -> Sheet:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_bytes(sum(entry.file_size for entry in archive.infolist()))
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if hints.sheet is not None:
        by_position = {str(number): title for number, title in enumerate(sheets)}
        title = hints.sheet if hints.sheet in sheets else by_position.get(str(hints.sheet))
        if title not in sheets:
            raise FileError(f"it has no sheet {hints.sheet!r}, only {', '.join(sheets)}")
        sheets = {title: sheets[title]}
    grids = {}
    for title, sheet in sheets.items():
        sheet.reset_dimensions()  # writers often state them wrongly
        rows, width = [], 0
        for row in sheet.iter_rows(values_only=True):
            rows.append(row)
            width = max(width, len(row))
            check_size(len(rows), width)
        rows = [(*row, *[None] * (width - len(row))) for row in rows]
        grids[title] = Grid(pd.DataFrame(rows, dtype=object))
    tables = [t for t, grid in grids.items() if len(grid.lines) > 1 and grid.frame.shape[1] > 1]
    with_numbers = [
        t for t in tables if grids[t].frame.tail(50).map(numbers.is_number).sum().sum() > 2
    ]
    if len(with_numbers) > 1:
        raise FileError(f"sheets {', '.join(with_numbers)} all hold numbers; pass sheet=")
    return grids[(with_numbers or tables or list(grids))[0]]


def _parquet(content: bytes, hints: Hints) -> Sheet:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
    check_size(file.metadata.num_rows, file.metadata.num_columns)
    frame = file.read().to_pandas()
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    counts = frame.index.names == [None] and frame.index.dtype.kind == "i"
    frame = frame.reset_index(drop=counts, allow_duplicates=True)
    return Grid(
        frame, [list(frame.columns.get_level_values(i)) for i in range(frame.columns.nlevels)]
    )


def _content(source: Any) -> bytes | str:
    if hasattr(source, "read"):
        content = source.read(MAX_BYTES + 1)
    else:
        path = Path(source).expanduser()
        if path.is_dir():
            raise FileError("it is a folder; pass the files in it")
        size = os.path.getsize(path)
        check_bytes(size)
        with open(path, "rb") as file:
            content = file.read(size or MAX_BYTES + 1)  # a pipe has no size
    if content[:2] == b"\x1f\x8b":
        content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_BYTES + 1)
    check_bytes(len(content))
    return content


def open_sheet(source: Any, hints: Hints) -> Sheet:
    """Open a file by what it holds, whatever its name."""
    content = _content(source)
    if isinstance(content, str):
        return Text(content.lstrip("\ufeff"), hints)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileError("it is an old or encrypted Excel workbook; save it as xlsx or CSV")
    binary: dict[bytes, tuple[str, str, Callable[[bytes, Hints], Sheet]]] = {
        b"PK\x03\x04": ("xlsx", "openpyxl", _excel),
        b"PAR1": ("Parquet", "pyarrow", _parquet),
    }
    if content[:4] in binary:
        kind, package, reader = binary[content[:4]]
        try:
            return reader(content, hints)
        except ImportError as error:
            raise ImportError(
                f"reading {kind} files needs {package}: pip install {package}"
            ) from error
        except FileError:
            raise
        except Exception as error:  # each library fails on damage in its own ways
            raise FileError(f"it is not a whole {kind} file ({error})") from error
    text, code_page = _decode(content, hints.encoding)
    sheet = Text(text, hints)
    sheet.code_page = code_page
    return sheet
