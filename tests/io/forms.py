"""One small trial, and writers of it in every form that is read."""

import bz2
import gzip
import lzma
import zipfile

import h5py
import numpy as np
import pandas as pd
from bed_reader import to_bed

import gpmm
from gpmm.io import write_hdf5

TRIAL = gpmm.simulate(lines=30, markers=24, environments=2, families=3, missing_calls=0.05)
PHENO = TRIAL.pheno[["line", "env", "row", "yield", "protein"]].copy()
PHENO.loc[[3, 10], "yield"] = np.nan
CALLS = TRIAL.genotypes.to_frame().rename_axis("line")
CALLS = CALLS.mask(np.random.default_rng(0).random(CALLS.shape) < 0.1, 1.0)
GENOTYPES = gpmm.Genotypes(
    CALLS.to_numpy(), CALLS.index, CALLS.columns, **TRIAL.genotypes.marker_fields
)
KINSHIP = gpmm.vanraden_kinship(GENOTYPES)
PEDIGREE = TRIAL.pedigree.to_frame()
SITES = list(zip(CALLS.columns, *GENOTYPES.marker_fields.values(), strict=True))


def text(content, encoding="utf-8", pack=bytes):
    return lambda path: path.write_bytes(pack(content.encode(encoding)))


def csv(frame, **options):
    return frame.to_csv(lineterminator="\n", **options)


def tabs(rows):
    return "".join("\t".join(map(str, row)) + "\n" for row in rows)


def zipped(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("pheno.csv", PLAIN)


def titled_workbook(path):
    with pd.ExcelWriter(path, engine="xlsxwriter") as writer:
        PHENO.to_excel(writer, sheet_name="plots", index=False, startrow=3, startcol=1)
        writer.sheets["plots"].write(1, 1, "Trial of 2024")


PLAIN = csv(PHENO, index=False)
TABLES = {
    "plain.csv": text(PLAIN),
    "tabs.txt": text(csv(PHENO, index=False, sep="\t", na_rep="NA")),
    "spaces.txt": text(PHENO.to_string(index=False, na_rep=".")),
    "semicolons.csv": text(csv(PHENO, index=False, sep=";", decimal=",", na_rep="-")),
    "spaced-commas.txt": text(csv(PHENO, index=False, sep=" ", decimal=",", na_rep="*")),
    "quoted-commas.csv": text(csv(PHENO, index=False, decimal=",", quoting=1, na_rep="NaN")),
    "gzip.csv.gz": text(PLAIN, pack=gzip.compress),
    "bzip2.csv.bz2": text(PLAIN, pack=bz2.compress),
    "xz.csv.xz": text(PLAIN, pack=lzma.compress),
    "archive.zip": zipped,
    "bom.csv": text(PLAIN.replace("\n", "\r\n"), "utf-8-sig"),
    "utf16.csv": text(PLAIN, "utf-16"),
    "utf16-unmarked.csv": text(PLAIN.replace("\n", "\r"), "utf-16-le"),
    "title.csv": text("Trial of 2024\nExported,2024-05-01\n\n" + PLAIN + ",,,,\n\n"),
    "padded-title.csv": text("Trial,,,,\nSite:,North,,,\n,,,,\n" + PLAIN),
    "padded.csv": text(PLAIN.replace(",", " , ").replace("\n", " ,\n\n")),
    "declared.csv": text("sep=|\n" + PLAIN.replace(",", "|")),
    "book.xlsx": titled_workbook,
    "table.parquet": PHENO.to_parquet,
    "indexed.parquet": PHENO.set_index("line").to_parquet,
}


def spelled(name, words, absent):
    return [absent if np.isnan(call) else words[int(call)] for call in CALLS[name]]


def vcf(layout, words, absent):
    header = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *CALLS.index]
    rows = [
        [chromosome, position, name, other, counted, ".", "PASS", ".", layout]
        + spelled(name, words, absent)
        for name, chromosome, position, counted, other in SITES
    ]
    return tabs([["##fileformat=VCFv4.2"], header, *rows])


HAPMAP_HEADER = "rs# alleles chrom pos strand assembly# center protLSID assayLSID panelLSID QCcode"


def hapmap(letters):
    rows = [[*HAPMAP_HEADER.split(), *CALLS.index]]
    for name, chromosome, position, b, a in SITES:
        words = [a + a, a + b, b + b] if letters == 2 else [a, "R" if a in "AG" else "Y", b]
        calls = spelled(name, words, "N" * letters)
        rows.append([name, f"{a}/{b}", chromosome, position, "+", *["NA"] * 6, *calls])
    return tabs(rows)


def raw():
    header = "FID IID PAT MAT SEX PHENOTYPE " + " ".join(f"{s[0]}_{s[3]}" for s in SITES)
    body = csv(WHOLE.rename(index="0,{},0,0,0,-9".format), sep=" ", header=False, na_rep="NA")
    return f"{header}\n{body.replace(',', ' ')}"


def blupf90(spell):
    return "".join(f"{line:10}{''.join(map(spell, row))}\n" for line, row in FIVES.iterrows())


def bed(path):
    names = ["sid", "chromosome", "bp_position", "allele_1", "allele_2"]
    properties = dict(zip(names, zip(*SITES, strict=True), strict=True))
    to_bed(path, GENOTYPES.read(), {"iid": GENOTYPES.ids, **properties})


def foreign_hdf5(path):
    with h5py.File(path, "w") as file:
        file["calls/matrix"] = CALLS.to_numpy().T
        file["calls/samples"], file["calls/snps"] = list(CALLS.index), list(CALLS.columns)


WHOLE, FIVES = CALLS.astype("Int64"), CALLS.fillna(5)
MAPPED = WHOLE.T.set_axis(
    pd.MultiIndex.from_tuples(SITES, names=["snp", "chr", "pos", "alt", "ref"])
)
WITH_ALLELES = {
    "plink.bed": bed,
    "plink.raw": text(raw()),
    "calls.vcf": text(vcf("GT", ["0/0", "1|0", "1/1"], "./.")),
    "depths.vcf.gz": text(vcf("GT:DP", ["0/0:3", "0/1:12", "1/1"], "."), pack=gzip.compress),
    "dosages.vcf": text(vcf("DP:DS", ["3:0.0", "4:1", "9:2.000"], "0")),
    "one-letter.hmp.txt": text(hapmap(1)),
    "two-letter.hmp.txt": text(hapmap(2)),
    "hapmap.csv": text(hapmap(2).replace("\t", ",").replace("NN", "NA")),
    "own.h5": lambda path: write_hdf5(GENOTYPES, path),
    "mapped.csv": text(csv(MAPPED)),
}
WITHOUT_MARKER_NAMES = {
    "blupf90.snp": text(blupf90("{:.0f}".format)),
    "fractions.snp": text(blupf90("{:.2f}".format)),
    "headless.txt": text(csv(WHOLE, header=False, sep=" ", na_rep="NA")),
}
GENOTYPE_FILES = WITH_ALLELES | WITHOUT_MARKER_NAMES
GENOTYPE_FILES |= {
    "foreign.h5": foreign_hdf5,
    "rows.csv": text(csv(WHOLE)),
    "floats.csv": text(csv(CALLS.rename_axis(None), sep=";", decimal=",")),
    "columns.tsv": text(csv(WHOLE.T, sep="\t", na_rep="NA")),
    "from-r.txt": text(csv(CALLS, sep=" ", index_label=False, quoting=2, na_rep="NA")),
    "row-numbers.csv": text(csv(WHOLE.reset_index())),
    "aligned.txt": text(CALLS.rename_axis(None).to_string()),
    "tassel.txt": text("<Numeric>\n" + csv(WHOLE, sep="\t", index_label="<Marker>", na_rep="NA")),
    "book.xlsx": CALLS.to_excel,
    "table.parquet": CALLS.to_parquet,
}


def gcta(path):
    KINSHIP.to_numpy("<f4")[np.tril_indices(30)].tofile(path)
    path.with_suffix(".id").write_text(tabs((0, line) for line in KINSHIP.index))


TRIPLETS = [(a, b, KINSHIP.loc[a, b]) for a in KINSHIP for b in KINSHIP]
TRIANGLE = [[line, *KINSHIP.loc[line, :line]] for line in KINSHIP]
KINSHIPS = {
    "square.csv": text(csv(KINSHIP)),
    "shuffled.csv": text(csv(KINSHIP.iloc[:, ::-1], sep=";", decimal=",", index_label="id")),
    "from-r.txt": text(csv(KINSHIP, sep=" ", index_label=False, quoting=2)),
    "columns-only.csv": text(csv(KINSHIP, index=False)),
    "rows-only.csv": text(csv(KINSHIP, header=False)),
    "half-empty.csv": text(csv(KINSHIP.where(np.tri(30, dtype=bool)))),
    "tassel.txt": text("##Matrix_Type=IBS\n30\n" + csv(KINSHIP, sep="\t", header=False)),
    "triangle.txt": text(tabs([[30], *TRIANGLE])),
    "triplets.txt": text(tabs([("id1", "id2", "value"), *TRIPLETS])),
    "half-triplets.txt": text(tabs(row for row in TRIPLETS if row[0] >= row[1])),
    "gcta.grm.bin": gcta,
    "book.xlsx": KINSHIP.to_excel,
}
CROSSES = PEDIGREE.dropna()
PEDIGREES = {
    "empty.csv": text(csv(PEDIGREE, index=False)),
    "zeros.txt": text(csv(PEDIGREE[::-1], index=False, header=False, sep=" ", na_rep="0")),
    "no-founders.csv": text(csv(CROSSES[["dam", "id", "sire"]], index=False)),
    "other-names.csv": text(csv(CROSSES, index=False, header=["Tier", "Vater", "Mutter"])),
    "titled.csv": text("Crosses,,\n" + csv(PEDIGREE, index=False, na_rep="NA")),
    "numbered.csv": text(csv(PEDIGREE, na_rep="NA")),
    "from-r.txt": text(csv(PEDIGREE, index_label=False, sep=" ", na_rep="NA")),
    "plink.fam": text(csv(PEDIGREE.assign(sex=0, trait=-9), header=False, sep=" ", na_rep="0")),
    "book.xlsx": lambda path: PEDIGREE.to_excel(path, index=False),
}


def written(folder, forms, name):
    forms[name](folder / name)
    return folder / name
