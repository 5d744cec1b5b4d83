"""The commands that fit models and use them."""

import sys
from typing import Any

import click

import gpmm
from gpmm.cli import flags as shared
from gpmm.cli.inputs import model_arguments, read_data, read_markers


@click.command()
@shared.model
@click.option("--method", default="auto", show_default=True, help="See gpmm solvers.")
@shared.output("--save", help="A model file to write, for gpmm predict.")
@click.option("--errors/--no-errors", default=None, help="Prediction errors; by default if cheap.")
def fit(**flags: Any) -> None:
    """Fit a model, and write its tables.

    \b
    gpmm fit "yield ~ env" --random "snp + snp:env" --data pheno.csv \\
        --genotypes lines.bed --id line --method thgs --out results
    """
    result = gpmm.fit(**model_arguments(flags), method=flags["method"])
    _deliver(result, flags, errors=flags["errors"])


@click.command()
@shared.model
@shared.methods
@click.option("--truth", metavar="FILE", help="True genetic values, as gpmm simulate writes them.")
def compare(**flags: Any) -> None:
    """Fit one model by several methods, side by side."""
    truth = gpmm.read_table(flags["truth"]) if flags["truth"] else None
    result = gpmm.compare(**model_arguments(flags), truth=truth)
    if not result.fits:
        click.echo(result.summary())
        raise gpmm.ModelError("No method fitted the model.")
    _deliver(result, flags)


@click.command()
@shared.model
@shared.methods
@click.option(
    "--folds", default="5", show_default=True, help="A number, or a column to leave out by."
)
@click.option(
    "--scheme", type=click.Choice(["cv1", "cv2", "records"]), help="New lines, or sparse testing."
)
@click.option(
    "--repeats", type=int, default=1, show_default=True, help="Draws of the random folds."
)
@click.option(
    "--by", metavar="COLUMN", help="Score within its levels; by default the environments."
)
def cv(**flags: Any) -> None:
    """Cross-validate methods on the same folds."""
    folds = int(flags["folds"]) if flags["folds"].isdecimal() else flags["folds"]
    plan = {name: flags[name] for name in ("scheme", "repeats", "by")}
    result = gpmm.cross_validate(**model_arguments(flags), folds=folds, **plan)
    _deliver(result, flags)


@click.command()
@click.argument("model")
@click.option("--genotypes", metavar="FILE", help="The individuals to score.")
@click.option("--data", metavar="FILE", help="Rows to predict, fixed effects included.")
@click.option("--term", "terms", multiple=True, help="With --data, a random term to include.")
@click.option(
    "--max-absent",
    type=float,
    default=0.2,
    show_default=True,
    help="The share of markers that may be absent.",
)
@shared.table_reading
@shared.genotype_reading
@shared.output("--out", help="A CSV file or .xlsx workbook to write; by default the screen.")
def predict(**flags: Any) -> None:
    """Score new genotypes, or predict new rows, from a saved model.

    \b
    gpmm predict model.gpmm --genotypes next_season.bed --out scores.csv
    """
    if not flags["genotypes"] and not flags["data"]:
        raise click.UsageError("Give --genotypes, --data or both.")
    from gpmm.results.export import export_table

    model, genotypes = gpmm.load(flags["model"]), read_markers(flags["genotypes"], flags)
    if flags["data"]:
        table = read_data(flags["data"], flags, [model.id])
        values = model.predict(
            table, genotypes, terms=flags["terms"] or None, max_absent=flags["max_absent"]
        )
        values = (
            values.to_frame("predicted") if values.ndim == 1 else values.add_prefix("predicted_")
        )
        table = table.join(values, lsuffix="_given")
    else:
        table = model.gebv(genotypes, max_absent=flags["max_absent"]).dropna(axis=1, how="all")
    export_table(flags["out"] or sys.stdout.buffer, table, "predictions")
    if flags["out"]:
        click.echo(f"Wrote {len(table):,} rows to {flags['out']}")


@click.command()
@click.argument("name", required=False)
def solvers(name: str | None) -> None:
    """List the methods, or show what one fits and its options."""
    from gpmm.solvers import get_solver

    if name is None:
        for known in gpmm.list_solvers():
            try:
                click.echo(f"{known:10} {get_solver(known).description}")
            except gpmm.GpmmError as error:
                click.echo(f"{known:10} {error}")
        return
    click.echo(gpmm.describe_solver(name))


def _deliver(result: Any, flags: dict[str, Any], **settings: Any) -> None:
    """Writes the files, then prints. No failure of one output costs the user another."""
    writers = {"save": "save", "out": "export", "report": "report"}
    written, failures = [], []
    for flag, method in writers.items():
        if path := flags.get(flag):
            try:
                getattr(result, method)(path, **({} if flag == "report" else settings))
                written.append(path)
            except (gpmm.GpmmError, OSError, MemoryError) as error:
                failures.append(f"--{flag}: {error}")
    click.echo(result.summary())
    if written:
        click.echo(f"\nWrote {', '.join(written)}")
    if failures:
        raise gpmm.FileFormatError(" ".join(failures))


COMMANDS = [fit, compare, cv, predict, solvers]
