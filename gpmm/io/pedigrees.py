"""Pedigree files."""

from collections import Counter
from collections.abc import Iterable, Sequence

from gpmm.errors import OptionError, suggestion
from gpmm.genetics.pedigree import UNKNOWN, Pedigree, pedigree_columns
from gpmm.io import limits, names
from gpmm.io.delimited import SPACES, Delimited, Row, bare_name, is_number, open_source
from gpmm.io.files import FilePath, existing, reading


def read_pedigree(
    path: FilePath,
    *,
    columns: Sequence[str | int] | None = None,
    header: bool | None = None,
    unknown: Iterable[object] = UNKNOWN,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    skip_rows: int | Iterable[int] | None = None,
) -> Pedigree:
    """Reads individuals and their parents, in any order of rows.

    Parameters
    ----------
    columns : the names, or positions from 0, of the individual, its sire and its dam; by default
        found by their usual names, or else the first three (the next three in a ``.fam`` file)
    header : whether the file has one
    unknown : the marks of an unknown parent
    separator, encoding, sheet, skip_rows : as for `read_table`
    """
    if columns is not None and (isinstance(columns, str) or len(columns) != 3):
        raise OptionError("columns must name three columns: individual, sire and dam.")
    file = existing(path)
    with reading(file):
        source = open_source(file, encoding, sheet, skip_rows)
        table = Delimited(source, separator, limits.TABLE_COLUMNS)
        (first, cells), headed = _first_row(table, columns)
        headed = headed if header is None else header
        if columns is not None:
            places = [_place(column, cells if headed else []) for column in columns]
        else:
            usual = [1, 2, 3] if file.suffix.lower() == ".fam" else [0, 1, 2]
            usual = [1, 2, 3] if headed and not cells[0] and len(cells) > 3 else usual
            places = (headed and pedigree_columns(cells)) or usual
        width = len(cells)
        if headed and all(len(row) == width + 1 and row[-1] for n, row in table.head if n > first):
            places, width = [place + 1 for place in places], width + 1  # R's row names
        trios = _trios(table, first + headed, places, width)
        return Pedigree(*zip(*trios, strict=True), unknown=unknown)


def _first_row(table: Delimited, columns: Sequence[str | int] | None) -> tuple[Row, bool]:
    """The header or first record, below any title, and whether it is a header."""
    wanted = {column for column in columns or () if isinstance(column, str)}
    uses = Counter(cell for _, cells in table.head for cell in cells)
    for row in table.head[: 1 if table.source.header_given else 20]:
        places = pedigree_columns(row[1])  # names that recur are parents, called Sire and Dam
        if (wanted and wanted <= set(row[1])) or (places and uses[row[1][places[1]]] == 1):
            return row, True
    rows = [row for row in table.head if len(row[1]) >= 3 and not row[1][0].startswith("#")]
    if not rows:
        raise table.error("a pedigree needs three columns: individual, sire and dam.")
    cells, later = rows[0][1][:3], [cell for _, row in rows[1:] for cell in row[:3]]
    numbered = bool(later) and all(is_number(cell) or cell in UNKNOWN for cell in later)
    worded = not any(is_number(cell) or cell in UNKNOWN for cell in cells[1:])
    named = bare_name(cells[0]) in names.INDIVIDUAL | names.EITHER | {""}
    plain = not any(map(str.isdigit, "".join(cells))) and not set(cells) & set(later)
    coded = bool(later) and all(c in UNKNOWN or any(map(str.isdigit, c)) for c in later)
    return rows[0], bool(wanted) or (worded and (numbered or named or (plain and coded)))


def _place(column: str | int, header: list[str]) -> int:
    if isinstance(column, int) and column >= 0:
        return column
    if column not in header:
        raise OptionError(f"The pedigree has no column {column!r}. {suggestion(column, header)}")
    return header.index(str(column))


def _trios(table: Delimited, first: int, places: list[int], width: int) -> list[list[str]]:
    budget, trios, size = limits.Budget(table.source.path), [], 0
    for number, cells in table.rows(first):
        uneven = len(cells) != width if table.separator == SPACES else any(cells[width:])
        if uneven or len(cells) <= max(places):
            raise table.error(
                f"there are {len(cells):,} cells, not {max(width, max(places) + 1):,}. Write 0 or "
                "NA for an unknown parent, and quote ids that hold the separator.",
                number,
            )
        trios.append([cells[place].strip() for place in places])
        size += 5 * limits.LABEL_BYTES + sum(map(len, cells)) + len(cells)
        budget.check(size, table.source.share)
    if not trios:
        raise table.error("it has a header and no rows.")
    return trios
