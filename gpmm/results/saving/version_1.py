"""The JSON of version 1, which spelled out Python's objects, rewritten as that of version 2."""

from typing import Any

# Each class, with its record and the fields that have other names there.
_RECORDS: dict[str, tuple[str, dict[str, str]]] = {
    "Block": ("coded_term", {}),
    "Call": ("call", {}),
    "Coding": ("coding", {"blocks": "terms", "states": "transforms"}),
    "Column": ("column", {}),
    "ColumnPattern": ("column_pattern", {}),
    "ColumnRange": ("column_range", {}),
    "Component": ("component", {}),
    "Encoding": ("model", {"spec": "formula"}),
    "Estimates": ("fit", {"encoding": "model", "carried": "expected_residuals"}),
    "FactorForm": ("factor_form", {}),
    "Field": ("field", {}),
    "FixedEncoding": ("fixed_part", {"recipe": "aliases"}),
    "FixedSpec": ("fixed_formula", {}),
    "Levels": ("levels", {"names": "factors"}),
    "Literal": ("literal", {}),
    "Markers": ("markers", {}),
    "ModelSpec": ("formula", {"formula": "text"}),
    "Records": ("records", {"remarks": "notes"}),
    "Run": ("run", {}),
    "Spline": ("spline", {}),
    "StructureSpec": ("structure", {}),
    "TermEncoding": (
        "term",
        {"spec": "formula", "sides": "structure_levels", "copies": "independent_blocks"},
    ),
    "TermSpec": ("term_formula", {}),
    "Variable": ("variable", {}),
}
_FIGURES = {
    "coef": "coefficient_variances",
    "blues": "mean_variances",
    "signature": "fixed_signature",
    "blups": "effect_error_variances",
    "gebv": "gebv_error_variances",
    "diagonal": "kinship_diagonal",
    "weight": "variance_weight",
    "h2": "sampled_heritability",
    "cullis": "cullis_heritability",
}


def migrated(content: list[Any]) -> dict[str, Any]:
    labels: list[list[Any]] = []

    def value(item: Any) -> Any:
        if isinstance(item, list):
            return {"list": [value(one) for one in item]}
        if not isinstance(item, dict):
            return item
        kind, inner = item["type"], item["value"]
        if kind in _RECORDS:
            name, renamed = _RECORDS[kind]
            return {"record": name} | {renamed.get(k, k): value(own) for k, own in inner.items()}
        if kind == "array":
            return {"array": inner}
        if kind == "labels":
            labels.append(inner)
            return {"labels": len(labels) - 1}
        if kind == "dict":
            return {"mapping": [[value(key), value(own)] for key, own in inner]}
        parts = [value(one) for one in inner]
        return parts if kind == "tuple" else {kind: parts}

    fit, inference, memo = map(value, content)
    figures: dict[str, dict[str, Any]] = {}
    for key, figure in memo["mapping"]:
        prefix, _, subject = key.partition("/")
        figures.setdefault(_FIGURES[prefix], {})[subject] = figure
    model, weights = fit["model"], figures.get("variance_weight", {})
    shared = weights.pop("markers", None)  # one for all marker terms without slopes
    for number, term in enumerate(model["terms"]):
        if term["kind"] == "markers":
            term["markers"] = model["markers"]
            weights.setdefault(str(number), shared)
    stored = dict(inference["mapping"])
    covariances = {
        "fixed": stored["fixed"],
        "entries": stored["entries"],
        "of_entries": stored["joint"],
    }
    return {"fit": fit, "covariances": covariances, "figures": figures, "labels": labels}
