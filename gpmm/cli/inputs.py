"""A command's flags to the arguments of the library."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

import click

import gpmm
from gpmm.errors import suggestion

_CONNECT_SECONDS = 15


def keywords(given: dict[str, Any]) -> dict[str, Any]:
    return {name.replace("-", "_"): value for name, value in given.items()}


def read_with(reader: Callable[..., Any], path: str, options: dict[str, Any]) -> Any:
    known = list(inspect.signature(reader).parameters)[1:]
    for name in keywords(options):
        if name not in known:
            raise gpmm.OptionError(
                f"{reader.__name__} has no option {name!r}. {suggestion(name, known)}"
            )
    return reader(path, **keywords(options))


def read_data(path: str, flags: dict[str, Any], ids: Iterable[str | None]) -> Any:
    """Columns of ids are read as text, so that ``1.10`` and a line named ``NA`` survive."""
    options = dict(flags["data_option"])
    if flags["missing"]:
        options["missing"] = list(flags["missing"])
    table = read_with(gpmm.read_table, path, options)
    risky = [
        name
        for name in dict.fromkeys(ids)
        if name in table.columns and (table[name].dtype.kind == "f" or table[name].isna().any())
    ]
    return read_with(gpmm.read_table, path, {"text_columns": risky} | options) if risky else table


def read_markers(path: str | None, flags: dict[str, Any]) -> Any:
    """The path itself where nothing is asked of it, so that the library can stream the file."""
    filters = {k: flags[k] for k in ("min_maf", "min_call_rate") if flags.get(k) is not None}
    if path is None or not (filters or flags["genotype_option"]):
        return path
    genotypes = read_with(gpmm.read_genotypes, path, flags["genotype_option"])
    return genotypes.filter(**filters) if filters else genotypes


def model_arguments(flags: dict[str, Any]) -> dict[str, Any]:
    """The arguments that `fit`, `compare` and `cross_validate` share."""
    # A mistake in a formula shows before any large file is read.
    spec = gpmm.parse_model(flags["formula"], random=flags["random"], residual=flags["residual"])
    if twice := set(flags["kinship"]) & set(flags["pedigree"]):
        raise gpmm.OptionError(f"{twice.pop()!r} names both a kinship and a pedigree.")
    ids = [flags["id"], *(term.kernel[0] for term in spec.random if term.kernel)]
    same = ("formula", "random", "residual", "id", "weights", "seed", "memory", "progress")
    arguments = {name: flags[name] for name in same} | {
        "data": read_data(flags["data"], flags, ids),
        "genotypes": read_markers(flags["genotypes"], flags),
        "kernels": {name: gpmm.read_kinship(file) for name, file in flags["kinship"].items()}
        | {name: gpmm.read_pedigree(file) for name, file in flags["pedigree"].items()},
        "start_variances": flags["start_variance"],
        "fixed_variances": flags["fixed_variance"],
        "client": _connect(flags["scheduler"]) if flags["scheduler"] else None,
    }
    options = keywords(flags["option"])
    if taken := set(options) & {*arguments, *flags}:
        raise gpmm.OptionError(f"{taken.pop()!r} has a flag of its own; see --help.")
    if names := [name.strip() for item in flags.get("methods", ()) for name in item.split(",")]:
        arguments["methods"] = names
    return arguments | options


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise gpmm.OptionError(
            "--scheduler needs Dask: install gpmm with the extra 'dask'."
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise gpmm.OptionError(f"No Dask scheduler answers at {address}: {error}") from None
    return click.get_current_context().with_resource(client)
