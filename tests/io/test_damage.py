"""Seeded damage to every form of file ends in a result or a GpmmError."""

import os
import random
import warnings

import pytest

import gpmm
from tests.io import forms

ROUNDS = int(os.environ.get("GPMM_DAMAGE_ROUNDS", "15"))
SCRAPS = [
    *(bytes([code]) for code in b"\n\r\t ,;\"'.-/|:#<0159eN\x00\xff\xe9"),
    *b"NA inf 1e999 -127 99999999999999999999 <Trait> <Phenotype> sep= 1,234 Total".split(),
    *"\u00b2 \u0663 \u2028 \ufeff \x1c \x0c".encode().split(b" "),
    b"",
]
KINDS = {
    "read_table": forms.TABLES,
    "read_genotypes": forms.GENOTYPE_FILES | forms.WITH_BASES,
    "read_kinship": forms.KINSHIPS,
    "read_pedigree": forms.PEDIGREES,
}
CASES = [(reader, name) for reader, files in KINDS.items() for name in files]


def damaged(content, rng):
    for _ in range(rng.choice([1, 1, 2, 6])):
        place = rng.randrange(min(len(content), rng.choice([15, 400, 10**9])) + 1)
        before, after = content[:place], content[place:]
        content = rng.choice(
            [
                before,
                after,
                before + rng.choice(SCRAPS) + after,
                before + rng.choice(SCRAPS) + after[1:],
                before + rng.randbytes(1) + after[1:],
                before + after[rng.randrange(40) :],
                before + after[: rng.randrange(200)] + after,
            ]
        )
    return content


def attempt(reader, path):
    """Whether the file was read; any error but a GpmmError fails the test."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", gpmm.GpmmWarning)
        try:
            return getattr(gpmm, reader)(path) is not None
        except gpmm.GpmmError as error:
            assert str(path.parent) in str(error)
            return False


@pytest.mark.parametrize(("reader", "name"), CASES)
def test_damaged_files(tmp_path, reader, name):
    path, rng = forms.written(tmp_path, KINDS[reader], name), random.Random(reader + name)
    assert attempt(reader, path)
    for other in KINDS:
        attempt(other, path)
    originals = {part: part.read_bytes() for part in sorted(tmp_path.iterdir())}
    for _ in range(ROUNDS):
        part = rng.choice(list(originals))
        part.write_bytes(damaged(originals[part], rng))
        attempt(reader, path)
        part.write_bytes(originals[part])


@pytest.mark.parametrize("reader", KINDS)
def test_scraps(file_of, reader):
    rng = random.Random(reader)
    pieces = SCRAPS + [b"\n", b",", b"a", b"1", b"\t"] * 8
    for _ in range(20 * ROUNDS):
        attempt(reader, file_of(b"".join(rng.choices(pieces, k=rng.randrange(25)))))
