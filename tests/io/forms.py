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


def letters(words, absent="?", frame=CALLS):
    """Calls spelled from each marker's other allele ``a`` and counted allele ``b``."""
    spell = {name: [w.format(a=a, b=b) for w in words] for name, _, _, b, a in SITES}
    return pd.DataFrame({name: spelled(name, spell[name], absent) for name in spell}, frame.index)


def iupac():
    calls = letters(["{a}", "{a}{b}", "{b}"], "N")
    return calls.replace({"AG": "R", "GA": "R", "CT": "Y", "TC": "Y"})


def ped(between):
    def write(path):
        calls = letters([f"{{{x}}}{between}{{{y}}}" for x, y in ("aa", "ba", "bb")], f"0{between}0")
        path.write_text(tabs(("F", line, 0, 0, 1, -9, *row) for line, row in calls.iterrows()))
        path.with_suffix(".map").write_text(tabs((c, name, 0, p) for name, c, p, _, _ in SITES))

    return write


def traw():
    header = ["CHR", "SNP", "(C)M", "POS", "COUNTED", "ALT", *(f"F_{k}" for k in CALLS.index)]
    rows = [[c, name, 0, p, b, a, *spelled(name, "012", "NA")] for name, c, p, b, a in SITES]
    return tabs([header, *rows])


def dart(rows):
    lines = [["*"] * 5 + ["plate 1"] * 30]
    lines.append(["AlleleID", "SNP", "CallRate", "RepAvg", "Unheard of", *CALLS.index])
    for name, _, _, b, a in SITES:
        if rows == 2:
            lines.append([name, "", 0.9, 1, 2, *spelled(name, "110", "-")])
        calls = spelled(name, "011" if rows == 2 else "021", "-")
        lines.append([name, f"7:{a}>{b}", 0.9, 1, 2, *calls])
    return tabs(lines).replace("\t", ",")


def dartag():
    lines = [["*"] * 5 + ["order"] * 30, ["*"] * 5 + list(CALLS.index)]
    lines.append(["MarkerID", "AvgCountRef", "AvgCountSnp", "Chrom", "ChromPos", *range(900, 930)])
    lines += [[name, 7.5, 9.5, c, p, *spelled(name, "012", "NA")] for name, c, p, _, _ in SITES]
    return tabs(lines).replace("\t", ",")


REPORT = "[Header]\nGSGT Version\t2.0.4\nNum SNPs\t24\nNum Samples\t30\n[Data]\n"


def final_report():
    top = letters(["{a}\t{a}", "{a}\t{b}", "{b}\t{b}"], "-\t-")
    ab = letters(["A\tA", "A\tB", "B\tB"], "-\t-")
    header = ["SNP Name", "Sample ID", "Sample Name"]
    header += [f"Allele{k} - {strand}" for strand in ("AB", "Top") for k in (1, 2)]
    rows = [
        [name, f"2004_R{k}C01", line, ab.loc[line, name], top.loc[line, name]]
        for k, line in enumerate(CALLS.index)
        for name in CALLS
    ]
    return REPORT + tabs([header, *rows])


KASP = letters(["{a}:{a}", "{b}:{a}", "{b}:{b}"], "Uncallable")
WELLS = pd.concat([KASP, pd.DataFrame("NTC", ["NTC"] * 2, KASP.columns)])
KASP_LIST = WELLS.stack().rename_axis(["SubjectID", "SNPID"]).rename("Call").reset_index()


def qtl2(path):
    path.write_text(
        "crosstype: f2\ngeno: geno.csv\ngeno_transposed: true\nna.strings:\n- '-'\n"
        "alleles: [S, N]\ngenotypes:\n  1: 1\n  SN: 2\n  N: 3\n"
    )
    path.with_name("geno.csv").write_text(csv(letters(["1", "SN", "N"], "-").T))


def r_file(value):
    def write(path):
        import rdata

        (rdata.write_rds if path.suffix == ".rds" else rdata.write_rda)(path, value)

    return write


PAIRS = letters(["{a}{a}", "{a}{b}", "{b}{b}"], "--")
HALVES = {f"{name}_{k + 1}": PAIRS[name].str[k] for name in PAIRS for k in (0, 1)}
# Forms in which the bases are named, and either may be counted.
WITH_BASES = {
    "pairs.csv": text(csv(PAIRS)),
    "turned.csv": text(csv(PAIRS.T.rename_axis(columns=None).map(str.lower), quoting=1)),
    "halves.csv": text(csv(pd.DataFrame(HALVES))),
    "slashes.txt": text(csv(letters(["{a}/{a}", "{b}/{a}", "{b}/{b}"], "./."), sep=" ")),
    "iupac.csv": text("Run 7,,\nLaboratory:,North" + "," * 23 + "\n" + csv(iupac())),
    "hets.csv": text(csv(letters(["{a}", "H", "{b}"], "-"))),
    "letters.xlsx": PAIRS.to_excel,
    "flapjack.dat": text(
        "# fjFile = GENOTYPE\n"
        + "# fjPedigree\t*\tRP\tL01\n" * 120
        + csv(letters(["{a}", "{a}/{b}", "{b}"], "-"), sep="\t", index_label="")
    ),
    "grid.csv": text(
        "KBiosciences grid report\nProject number,7\n\n" + csv(WELLS, index_label="DNA \\ Assay")
    ),
    "wells.csv": text(
        "LGC-Genomics\nSNPs\n" + "m,1,A,G\n" * 120 + "\nData\n" + csv(KASP_LIST, index=False)
    ),
    "final-report.txt": text(final_report()),
    "plink.ped": ped(" "),
    "compound.ped": ped(""),
    "plink.traw": text(traw()),
    "one-row.csv": text(dart(1)),
    "two-row.csv": text(dart(2)),
}
# Forms in which the counted allele is that of CALLS.
LABORATORY_FILES = {
    "abh.csv": text(csv(letters("AHB", "-"))),
    "abh.hmp.txt": text(
        tabs([[*HAPMAP_HEADER.split(), *CALLS.index]])
        + tabs(
            [m, f"{a}/{b}", c, p, *"+......", *spelled(m, "AHB", "N")] for m, c, p, b, a in SITES
        )
    ),
    "digits.txt": text(csv(letters(["11", "21", "22"], "00"), sep=" ")),
    "vcf-like.csv": text(csv(letters(["0/0", "1|0", "1/1"], "./."))),
    "bxd.csv": text("# nrow 24\n# ncol 31\n" + csv(letters("BHD", "U").T, index_label="marker")),
    "control.yaml": qtl2,
    "dartag.csv": text(dartag()),
    "matrix-report.txt": text(
        REPORT + csv(letters(["AA|0.9", "AB|0.81", "BB|0.7"], "--|0").T, sep="\t", index_label="")
    ),
    "gapit.txt": text(
        csv(WHOLE.rename_axis("taxa").reset_index(), sep="\t", index_label=False, na_rep="NA")
    ),
    "ids-last.csv": text(csv(WHOLE.assign(line=WHOLE.index), index=False)),
    "mixed.txt": text(csv(WHOLE, sep=" ", na_rep="NA").replace(" ", "\t").replace("\t", " ", 40)),
    "frame.rds": r_file(CALLS.reset_index().astype({"line": object})),
}
GENOTYPE_FILES |= LABORATORY_FILES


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
