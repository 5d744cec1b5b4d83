"""Numeric genotype tables, with individuals in rows or in columns, and PLINK's ``.raw``."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpmm.errors import listing, warn
from gpmm.genetics.labels import NUMBERED_MARKERS, as_labels
from gpmm.io import names
from gpmm.io.cells import MISSING_WORDS
from gpmm.io.delimited import Delimited, bare_name, is_number
from gpmm.io.markers import Options, Parsed, as_positions, numbered_markers
from gpmm.io.matrices import Dosages, NumberParser, batches

RAW_HEADER = ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"]

_LABELS = names.INDIVIDUAL | names.MARKER | names.EITHER
_LEADING = _LABELS | names.INDIVIDUAL_DETAILS | set(names.MARKER_DETAILS)
_RAW_NAME = re.compile(r"(.+)_([^_()]+)(?:\(/([^()]+)\))?")
_MARKER_LIKE = re.compile(
    r"(rs|ss|m|mk|mrk|marker|locus|loc|ax|affx|wpt|bopa\d?|pz[a-e]|gm|chr)[-_.]?\d"
    r"|.*snp|\w+[:_]\d{4,}",
    re.IGNORECASE,
)
_INDIVIDUAL_LIKE = re.compile(r"(l|g|id|ind|line|geno|sample|animal|taxa|entry)?[-_. ]?\d+$", re.I)


@dataclass(frozen=True)
class _Layout:
    leading: list[str]  # the names of the columns before the dosages
    label: int  # which of them holds the rows' labels
    columns: list[str]  # the labels of the other columns
    first_line: int
    named: bool = True


def read_dosage_table(table: Delimited, options: Options) -> Parsed:
    layout, source = _layout(table, options), table.source
    width, count = len(layout.columns), len(layout.leading)
    parser = NumberParser(
        source,
        table.separator,
        options.decimal,
        options.missing,
        lambda place: f"column {layout.columns[place]!r}",
    )
    dosages = Dosages(source, width, options.missing.numbers)
    details: list[list[str]] = []
    for batch in batches(table.lines(layout.first_line)):
        rows, start = [], len(details)
        for number, line in batch:
            cells, text = table.split_labels(line, count)
            if not cells[layout.label]:
                raise table.error("the row has no label.", number)
            details.append(cells)
            rows.append((number, parser.evened(number, text, width)))
        dosages.append(parser.parse(rows, width), map("".join, details[start:]))
    values, leading = dosages.finish(), list(zip(*details, strict=True))
    labels = leading[layout.label]
    if len(set(labels)) < len(labels) and all(_is_dosage(c, options) for c in set(labels)):
        raise table.error(
            "the first column holds dosages, not labels. Individuals are matched by id, so the "
            "table needs them."
        )
    if bare_name(labels[-1]) in names.TOTALS:
        raise table.error(
            f"the last row, {labels[-1]!r}, looks like a summary. Leave it out with "
            f"skip_rows=[{number}].",
            number,
        )
    notes = [] if layout.named else [NUMBERED_MARKERS]
    if _individuals_in_rows(table, layout, labels, options):
        return Parsed(values, labels, layout.columns, notes=notes)
    kinds = [bare_name(name) for name in layout.leading]
    if "counted" in kinds:  # in PLINK's .traw, ALT is the allele that is not counted
        kinds = ["ref" if kind == "alt" else kind for kind in kinds]
    fields: dict = {
        names.MARKER_DETAILS.get(k): cells for k, cells in zip(kinds, leading, strict=True)
    }
    fields.pop(None, None)
    if "positions" in fields:
        fields["positions"] = as_positions(fields["positions"])
    return Parsed(values.T, layout.columns, labels, fields, notes=["Individuals are in columns."])


def read_raw(table: Delimited, options: Options) -> Parsed:
    """PLINK's ``--recode A``, whose columns are named ``marker_allele`` or ``marker_A(/G)``."""
    parsed = read_dosage_table(table, options)
    assert isinstance(parsed.dosages, np.ndarray)
    additive = [k for k, name in enumerate(parsed.markers) if not name.endswith("_HET")]
    parts = [_RAW_NAME.fullmatch(parsed.markers[k]) for k in additive]
    if not parts or not all(parts):
        parsed.notes.append("The column names do not end in the counted allele, and were kept.")
        return parsed
    if len(additive) < len(parsed.markers):
        parsed.dosages = parsed.dosages.take(additive, axis=1)
        parsed.notes.append("The dominance columns (_HET) were left out.")
    markers, counted, other = zip(*(part.groups(".") for part in parts if part), strict=True)
    parsed.markers, parsed.ploidy = markers, 2
    parsed.fields = {"counted_alleles": counted, "other_alleles": other}
    return parsed


def _layout(table: Delimited, options: Options) -> _Layout:
    place = table.header_place()
    number, header = table.head[place]
    body = [cells for _, cells in table.head[place + 1 :]]
    while header and not header[-1]:
        header = header[:-1]
    values = header[1:]
    if len(set(values)) < len(values) and all(_is_dosage(cell, options) for cell in set(values)):
        width = len(table.head[place][1]) - 1
        if place:
            raise table.error(
                f"there is no header with a name for each of the {width:,} values in a row. If the "
                f"table has none, pass skip_rows={number - 1}.",
                number,
            )
        return _Layout([""], 0, numbered_markers(width), number, named=False)
    longer = [len(cells) > len(header) and bool(cells[len(header)]) for cells in body]
    if 2 * sum(longer) > len(longer) and header[0] and bare_name(header[0]) not in _LABELS:
        header = ["", *header]  # R's write.table gives the row names no cell in the header
    kinds = [bare_name(name) for name in header[:12]]
    count = 1
    while count < len(kinds) and kinds[count] in _LEADING and not _is_data(count, kinds, body):
        count += 1
    columns = header[count:]
    if not columns:
        raise table.error(
            "there should be a column of labels, and then columns of dosages.", number
        )
    if "" in columns:
        raise table.error(f"column {count + columns.index('') + 1:,} has no name.", number)
    late = [name for name in columns[-20:] if bare_name(name) in _LABELS]
    if late and kinds[0] not in _LABELS and header[0]:
        raise table.error(f"the labels, in column {late[0]!r}, must come first.", number)
    label = next((k for k in range(count) if kinds[k] in _LABELS), 0)
    return _Layout(header[:count], label, columns, number + 1)


def _is_data(place: int, kinds: list[str], body: list[list[str]]) -> bool:
    """Whether a column named like a detail is an individual or a marker, such as a line A1."""
    cells = {row[place] for row in body if place < len(row)} - set(MISSING_WORDS)
    return all(map(is_number, cells)) and str(names.MARKER_DETAILS.get(kinds[place])).endswith(
        "alleles"
    )


def _is_dosage(cell: str, options: Options) -> bool:
    return cell in options.missing.words or (
        is_number(cell) and abs(float(cell.replace(",", "."))) < 10
    )


def _individuals_in_rows(
    table: Delimited, layout: _Layout, labels: Sequence[str], options: Options
) -> bool:
    """Decides by the user's word, known ids, the header's names, and last the labels' looks."""
    if options.individuals or not layout.named:
        return options.individuals != "columns"
    if options.known_ids is not None:
        known = set(as_labels(options.known_ids))
        in_rows, in_columns = (len(known.intersection(axis)) for axis in (labels, layout.columns))
        if bool(in_rows) != bool(in_columns):
            return bool(in_rows)
    corner, kinds = layout.leading[layout.label], {bare_name(name) for name in layout.leading}
    if corner.startswith("<"):  # TASSEL's <Marker> names the columns, not the rows
        return True
    if kinds & set(names.MARKER_DETAILS) or bare_name(corner) in names.MARKER:
        return False
    if bare_name(corner) in names.INDIVIDUAL or kinds & names.INDIVIDUAL_DETAILS:
        return True
    evidence = _marker_likeness(layout.columns) - _marker_likeness(labels)
    if abs(evidence) > 0.5:
        return evidence > 0
    if len(labels) > len(layout.columns):
        warn(
            f"{table.source.path}: its {len(labels):,} rows ({listing(labels, 2)}) were taken as "
            "individuals. Pass individuals='columns' if they are markers, or 'rows' to confirm."
        )
    return True


def _marker_likeness(labels: Sequence[str]) -> float:
    sample = [label[:100] for label in labels[:: max(1, len(labels) // 200)]]
    votes = (bool(_MARKER_LIKE.match(x)) - bool(_INDIVIDUAL_LIKE.match(x)) for x in sample)
    return sum(votes) / len(sample)
