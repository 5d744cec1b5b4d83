"""What the usual names of columns mean. They are compared in small letters, without punctuation."""

INDIVIDUAL = {"line", "lineid", "linename", "lines", "taxa", "taxon", "individual", "ind", "iid"}
INDIVIDUAL |= {"animal", "animalid", "sample", "sampleid", "samplename", "genotype", "geno", "gid"}
INDIVIDUAL |= {"accession", "variety", "cultivar", "hybrid", "clone", "entry", "germplasm"}
MARKER = {"marker", "markers", "markerid", "markername", "snp", "snps", "snpid", "snpname", "rs"}
MARKER |= {"rsid", "locus", "variant", "variantid", "probesetid"}
EITHER = {"id", "name"}
TOTALS = {"total", "totals", "grandtotal", "sum", "mean", "average"}

# Columns that stand between the labels and the dosages, and the field of Genotypes that each fills.
MARKER_DETAILS: dict[str, str | None] = {
    **dict.fromkeys(["chrom", "chr", "chromosome"], "chromosomes"),
    **dict.fromkeys(["pos", "position", "bp"], "positions"),
    **dict.fromkeys(["counted", "countedallele", "alt", "a1"], "counted_alleles"),
    **dict.fromkeys(["otherallele", "ref", "a2"], "other_alleles"),
    **dict.fromkeys(["alleles", "cm", "strand"]),
}
INDIVIDUAL_DETAILS = {"fid", "pat", "mat", "sex", "phenotype", "family", "pop", "population"}
