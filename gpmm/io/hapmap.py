"""HapMap text: the count of each site's second allele, from one- or two-letter calls."""

import numpy as np

from gpmm.genetics.codes import MISSING
from gpmm.io.delimited import Delimited, bare_name
from gpmm.io.markers import Options, Parsed, Sites, many_alleles_note
from gpmm.io.matrices import Dosages, NumberParser, batches

_FIXED = 11  # rs#, alleles, chrom, pos, and seven that say nothing about the calls
_ALLELES = "ACGT+-"
_GAP, _UNKNOWN, _INVALID = 5, 6, 7
# IUPAC's codes for heterozygotes, and TASSEL's 0 for an insertion with a deletion.
_PAIRS = {"R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC", "0": "+-"}
_PAIRS |= {allele: 2 * allele for allele in _ALLELES} | dict.fromkeys("NX?.BDHV", "NN")


def _codes(letters: dict[str, str]) -> np.ndarray:
    table = np.full(256, _INVALID, np.uint8)
    for letter, allele in letters.items():
        table[[ord(letter), ord(letter.lower())]] = (_ALLELES + "N").index(allele)
    return table


_OF_LETTER = _codes({allele: allele for allele in _ALLELES} | dict.fromkeys("NX?.0", "N"))
_OF_CODE = [_codes({code: pair[side] for code, pair in _PAIRS.items()}) for side in (0, 1)]


def is_hapmap_header(cells: list[str]) -> bool:
    names = [bare_name(cell) for cell in cells[:_FIXED]]
    return len(cells) > _FIXED and names[1] == "alleles" and names[4] == "strand"


def read_hapmap(table: Delimited, options: Options) -> Parsed:
    number, header = table.head[table.header_place()]
    while header and not header[-1]:
        header = header[:-1]
    ids, source = header[_FIXED:], table.source
    if not ids:
        raise table.error(f"a HapMap header has {_FIXED} names, and then the individuals.", number)
    shaper = NumberParser(source, table.separator, None, options.missing, str)
    sites, dosages = Sites(source), Dosages(source, len(ids))
    many_alleles, lost, gaps = [], 0, 0
    for batch in batches(table.lines(number + 1)):
        block = np.empty((len(batch), len(ids)), np.int8)
        for row, (number, line) in enumerate(batch):
            (name, listed, chromosome, position, *_), text = table.split_labels(line, _FIXED)
            text = shaper.evened(number, text, len(ids))
            calls = _calls(text, table.separator, len(ids), options.missing.words)
            if calls.max() == _INVALID:
                place = int(calls.max(axis=0).argmax())
                call = text.split(table.separator)[place][:40]
                raise table.error(
                    f"the call {call!r} of {ids[place]!r} is not a HapMap call. If it marks a "
                    f"missing one, pass missing=[{call!r}].",
                    number,
                )
            calls[:, calls.max(axis=0) == _UNKNOWN] = _UNKNOWN  # the A of NA is no allele
            known = [_ALLELES.index(a) for a in listed.upper().split("/") if a in set(_ALLELES)]
            copies = np.bincount(calls.ravel(), minlength=_INVALID)[:_UNKNOWN]
            if _GAP not in known and not copies[_GAP - 1] and copies[_GAP]:
                gaps += int((calls == _GAP).any(axis=0).sum())
                calls[calls == _GAP], copies[_GAP] = _UNKNOWN, 0
            other, counted = _two_alleles(list(dict.fromkeys(known)), copies.tolist())
            worth = np.full(_INVALID + 1, -3, np.int8)
            worth[other], worth[counted] = 0, 1
            sums = worth[calls[0]] + worth[calls[1]]
            block[row] = np.where(sums < 0, MISSING, sums)
            if len(known) > 2 or np.count_nonzero(copies) > 2:
                many_alleles.append(name)
                lost += int(np.sum((sums < 0) & (calls.max(axis=0) < _UNKNOWN)))
            sites.add(
                number,
                name,
                chromosome,
                position,
                *((_ALLELES + "..")[a] for a in (counted, other)),
            )
        dosages.append(block, (line[:100] for _, line in batch))
    notes = many_alleles_note(many_alleles, lost)
    if gaps:
        notes.append(
            f"{gaps:,} calls with '-', at sites with no such allele, were taken as missing."
        )
    return sites.parsed(dosages.finish().T, ids, notes)


def _calls(text: str, separator: str, count: int, missing: tuple[str, ...]) -> np.ndarray:
    """The (2, individuals) codes of each call's alleles."""
    data = np.frombuffer((text + separator).encode("ascii", "replace"), np.uint8)
    size, calls = len(data) // count, None
    if len(data) == size * count and size in (2, 3):
        cells = data.reshape(count, size).T
        calls = _OF_LETTER[cells[:2]] if size == 3 else np.stack([c[cells[0]] for c in _OF_CODE])
        if calls.max() < _INVALID and (cells[-1] == ord(separator)).all():
            return calls
    pairs = []
    for cell in map(str.strip, text.split(separator)):
        letters = cell.upper().replace("/", "").replace("|", "")
        pair = _PAIRS.get(letters, "NN" if cell in missing else letters)
        pairs.append(pair if len(pair) == 2 else "!!")
    data = np.frombuffer("".join(pairs).encode("ascii", "replace"), np.uint8)
    return _OF_LETTER[data.reshape(count, 2).T]


def _two_alleles(listed: list[int], copies: list[int]) -> tuple[int, int]:
    """The two commonest alleles, filled up from the listed ones and put in their order."""
    seen = sorted((a for a in range(_UNKNOWN) if copies[a]), key=lambda a: -copies[a])
    kept = list(dict.fromkeys(seen + listed))[:2]
    kept.sort(key=lambda allele: listed.index(allele) if allele in listed else len(listed))
    other, counted = (*kept, _INVALID, _INVALID)[:2]  # a code that no call has by now
    return other, counted
