"""A command's flags to the arguments of the library."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

import click

import gpmm
from gpmm.errors import suggestion

_CONNECT_SECONDS = 15
_OWN_FLAGS = ("method", "methods", "truth", "folds", "scheme", "repeats", "by")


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
    ids = [flags["id"], *(name for term in spec.random for name in term.id_columns)]
    same = (
        "formula",
        "random",
        "residual",
        "id",
        "weights",
        "seed",
        "memory",
        "progress",
        "family",
        "link",
    )
    data, genotypes = read_data(flags["data"], flags, ids), read_markers(flags["genotypes"], flags)
    kernels = _kernels(flags, genotypes)
    spent = flags["single_step"] and not any(term.markers for term in spec.random)
    arguments = {name: flags[name] for name in same} | {
        "data": data,
        "genotypes": None if spent else genotypes,
        "kernels": kernels,
        "start_variances": flags["start_variance"],
        "fixed_variances": flags["fixed_variance"],
        "client": _connect(flags["scheduler"]) if flags["scheduler"] else None,
    }
    if flags["residual_covariance"]:
        arguments["residual_covariance"] = gpmm.read_kinship(flags["residual_covariance"])
    if flags["reml"] is False:
        arguments["reml"] = False
    options = keywords(flags["option"])
    if taken := set(options) & {*arguments, *_OWN_FLAGS}:
        raise gpmm.OptionError(f"{taken.pop()!r} has a flag of its own; see --help.")
    if names := [name.strip() for item in flags.get("methods", ()) for name in item.split(",")]:
        arguments["methods"] = names
    return arguments | options


def _kernels(flags: dict[str, Any], genotypes: Any) -> dict[str, Any]:
    from gpmm.io import open_genotypes

    def pedigree(path: str) -> Any:
        groups = {"groups": list(flags["group"])} if flags["group"] else {}
        return read_with(gpmm.read_pedigree, path, flags["pedigree_option"] | groups)

    def single_step(path: str) -> Any:
        if genotypes is None:
            raise gpmm.OptionError("--single-step needs --genotypes.")
        blend = {} if flags["blend"] is None else {"blend": flags["blend"]}
        typed = open_genotypes(genotypes, on_disk=False)
        return gpmm.SingleStep(pedigree(path), typed, tune=flags["tune"], **blend)

    if not flags["single_step"] and (flags["tune"] or flags["blend"] is not None):
        raise gpmm.OptionError("--blend and --tune need --single-step.")
    if (flags["group"] or flags["pedigree_option"]) and not flags["pedigree"] | flags[
        "single_step"
    ]:
        raise gpmm.OptionError("--group and --pedigree-option need --pedigree or --single-step.")
    readers: dict[str, Callable[[str], Any]] = {
        "kinship": gpmm.read_kinship,
        "pedigree": pedigree,
        "markers": lambda path: open_genotypes(read_markers(path, flags), on_disk=False),
        "environments": lambda path: gpmm.environment_kinship(_by_first_column(path)),
        "single_step": single_step,
    }
    names = [name for flag in readers for name in flags[flag]]
    if twice := [name for name in names if names.count(name) > 1]:
        raise gpmm.OptionError(f"{twice[0]!r} names two kernels.")
    return {
        name: read(path) for flag, read in readers.items() for name, path in flags[flag].items()
    }


def _by_first_column(path: str) -> Any:
    table = gpmm.read_table(path)
    return table.set_index(table.columns[0])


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
