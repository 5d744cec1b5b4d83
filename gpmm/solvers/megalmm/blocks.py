"""Traits grouped by their missing cells, each group with the eigenvectors of its own rows."""

from dataclasses import dataclass

import numpy as np

from gpmm.solvers.traits import Pattern, Spectrum

FEW_GAPS = 0.15  # up to this share of a trait's cells, imputing them mixes about as well
EIGENVECTOR_CELLS = 60_000_000  # the room for the eigenvectors of incomplete patterns
MANY_TRAITS = 48  # from here on, cross-products come from `WeightCurves`
_SHARED_FROM = 6  # traits of one pattern that earn a block of their own


@dataclass(frozen=True, eq=False)
class Block:
    """T traits that are updated together: B is one if they share their rows, and otherwise T.

    Attributes
    ----------
    rows : (B, n) rows of the table, padded with a row that the trait does not have
    sizes : (B,) the numbers of rows before padding
    spectra : one per term. A ``complete`` block has every row, and the model's own spectra.
    fixed : per term, the (B, p, n) rotated orthonormal basis of the traits' own fixed columns
    back : (B, p, p) matrices from coefficients on that basis to the working ``columns`` (T, p)
    shared : per term, the (s, T, n) rotated fixed columns that traits share
    gaps : (gaps, 2) positions in ``traits`` and rows of the cells that are imputed
    """

    traits: np.ndarray
    rows: np.ndarray
    sizes: np.ndarray
    complete: bool
    spectra: tuple[Spectrum, ...]
    fixed: tuple[np.ndarray, ...]
    back: np.ndarray
    columns: np.ndarray
    shared: tuple[np.ndarray, ...]
    gaps: np.ndarray

    def take(self, values: np.ndarray) -> np.ndarray:
        """This block's rows of (T, all rows) values."""
        return values if self.complete else values[np.arange(len(values))[:, None], self.rows]


def build_blocks(
    patterns: tuple[Pattern, ...],
    kernels: list[np.ndarray],
    spectra: tuple[Spectrum, ...],
    shared: np.ndarray,
    recorded: np.ndarray,
) -> tuple[Block, ...]:
    """Blocks for all traits; ``shared`` is (s, traits, rows) and ``recorded`` (traits, rows)."""
    n_rows = recorded.shape[1]
    exact, imputed, room = [], [], EIGENVECTOR_CELLS // len(kernels)
    for pattern in sorted(patterns, key=lambda pattern: len(pattern.rows)):
        size, count = len(pattern.rows), len(pattern.traits)
        need = size**2 * (1 if count >= _SHARED_FROM else count)
        if size < (1 - FEW_GAPS) * n_rows and need <= room:
            exact.append(pattern)
            room -= need
        else:
            imputed.append(pattern)
    groups = [[pattern] for pattern in _filled(imputed, n_rows)]
    groups += [[pattern] for pattern in exact if len(pattern.traits) >= _SHARED_FROM]
    groups += _stacks([pattern for pattern in exact if len(pattern.traits) < _SHARED_FROM])
    return tuple(_block(group, kernels, spectra, shared, recorded) for group in groups)


def _filled(patterns: list[Pattern], n_rows: int) -> list[Pattern]:
    """Patterns extended to every row, and merged where their fixed matrices agree.

    An imputed cell carries no information, so its row of the fixed matrix can be anything.
    """
    merged: list[tuple[np.ndarray, list[Pattern]]] = []
    for pattern in reversed(patterns):
        for matrix, members in merged[:8]:
            known = matrix[pattern.rows]
            if known.shape == pattern.matrix.shape and np.all(
                np.isnan(known) | (np.abs(known - pattern.matrix) <= 1e-13 * np.abs(known))
            ):
                matrix[pattern.rows] = pattern.matrix
                members.append(pattern)
                break
        else:
            matrix = np.full((n_rows, pattern.matrix.shape[1]), np.nan)
            matrix[pattern.rows] = pattern.matrix
            merged.append((matrix, [pattern]))
    filled = []
    for matrix, members in merged:
        traits = np.concatenate([member.traits for member in members])
        columns = np.concatenate([member.columns for member in members])
        matrix = np.where(np.isnan(matrix), np.nanmean(matrix, axis=0), matrix)
        order = np.argsort(traits)
        filled.append(Pattern(np.arange(n_rows), matrix, traits[order], columns[order]))
    return filled


def _stacks(patterns: list[Pattern]) -> list[list[Pattern]]:
    """Single traits, sorted by size, in groups that need little padding."""
    stacks: list[list[Pattern]] = []
    for pattern in patterns:
        for trait, columns in zip(pattern.traits, pattern.columns, strict=True):
            if (
                not stacks
                or len(pattern.rows) > 1.2 * len(stacks[-1][0].rows) + 16
                or len(stacks[-1]) == 128
            ):
                stacks.append([])
            stacks[-1].append(Pattern(pattern.rows, pattern.matrix, trait[None], columns[None]))
    return stacks


def _block(
    group: list[Pattern],
    kernels: list[np.ndarray],
    spectra: tuple[Spectrum, ...],
    shared: np.ndarray,
    recorded: np.ndarray,
) -> Block:
    traits = np.concatenate([pattern.traits for pattern in group])
    sizes = np.array([len(pattern.rows) for pattern in group])
    complete = sizes[0] == recorded.shape[1]
    if not complete:
        spectra = tuple(Spectrum.of(kernel, [one.rows for one in group]) for kernel in kernels)
    width = max(pattern.matrix.shape[1] for pattern in group)
    rows = np.empty((len(group), sizes.max()), dtype=int)
    fixed, back = np.zeros((len(group), width, sizes.max())), np.zeros((len(group), width, width))
    columns = []
    for index, pattern in enumerate(group):
        size, count = pattern.matrix.shape
        rows[index] = np.argmin(recorded[pattern.traits[0]])
        rows[index, :size] = pattern.rows
        basis, triangle = np.linalg.qr(pattern.matrix)
        fixed[index, :count, :size] = basis.T
        back[index, :count, :count] = np.linalg.inv(triangle).T
        columns.append(np.pad(pattern.columns, ((0, 0), (0, width - count)), constant_values=-1))
    common = shared[:, traits[:, None], rows] if len(shared) else np.zeros((0, 1, 1))
    return Block(
        traits=traits,
        rows=rows,
        sizes=sizes,
        complete=bool(complete),
        spectra=spectra,
        fixed=tuple(fixed @ spectrum.vectors for spectrum in spectra),
        back=back,
        columns=np.concatenate(columns),
        shared=tuple(np.array([one.rotate(column) for column in common]) for one in spectra),
        gaps=np.argwhere(~recorded[traits]) if complete else np.zeros((0, 2), dtype=int),
    )
