"""Build sparse matrices from indices that nobody has checked.

SciPy's compiled routines trust their indices, and write outside their arrays if one is wrong.
"""

import numpy as np
import scipy.sparse as sp

from ...core.errors import InputError
from ...core.linalg import Sparse, Vector
from ..source import Source
from .threads import in_blocks, side_by_side

#: For each symmetry, the entry (j, i) as a function of the entry (i, j).
MIRRORS = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conjugate}


def complex_from(real: Vector, imaginary: Vector) -> Vector:
    """Join two parts bit for bit, which `real + 1j * imaginary` does not do for −0 and ∞."""
    joined = np.empty_like(real, np.complex128)
    with np.errstate(invalid="ignore"):
        joined.real, joined.imag = real, imaginary
    return joined


def _indices(source: Source, word: str, indices: Vector, count: int, base: int) -> Vector:
    if indices.dtype.kind not in "iuf":
        raise source.damaged(f"its {word} indices are not integers")
    is_whole = indices.dtype.kind != "f" or (indices == np.floor(indices)).all()
    if indices.size and not (is_whole and base <= indices.min() and indices.max() < count + base):
        valid = (indices >= base) & (indices < count + base) & (indices == np.floor(indices))
        k = int(valid.argmin())
        raise source.damaged(
            f"entry {k + 1} has the {word} index {indices[k]:.15g}, "
            f"but {word}s are numbered {base} to {count + base - 1}"
        )
    indices = indices.astype(np.int32 if count < 2**31 - 1 else np.int64, copy=False)
    return indices - base if base else indices


def from_triplets(
    source: Source,
    shape: tuple[int, int],
    rows: Vector,
    columns: Vector,
    values: Vector,
    *,
    base: int = 0,
    symmetry: str = "general",
) -> Sparse:
    """Return the CSR array with the given entries, and their mirror images if it has a symmetry."""
    source.claim_sparse(*shape, values.size)
    if min(shape) < 0 or not rows.shape == columns.shape == values.shape == (values.size,):
        raise source.damaged("the indices and values of a sparse matrix differ in number")
    axes = [("row", rows, shape[0]), ("column", columns, shape[1])]
    i, j = side_by_side(lambda axis: _indices(source, *axis, base), axes, values.size)
    with np.errstate(invalid="ignore", over="ignore"):
        values = values.astype(np.complex128 if values.dtype.kind == "c" else np.float64, copy=False)
    if symmetry == "general":
        return sp.csr_array((values, (i, j)), shape=shape)
    below, above = _sides(i, j)
    diagonal = np.flatnonzero(below == above)
    check_symmetry(source, shape, values[diagonal], symmetry)
    if twice := _mirrored_entry(shape[0], i, j, below, above):
        raise InputError(
            f"{source.label} is marked {symmetry}, but holds both ({twice[0]}, {twice[1]}) and "
            f"({twice[1]}, {twice[0]}). Keep one triangle, or mark it general."
        )

    images = values
    if symmetry != "symmetric":
        images = MIRRORS[symmetry](values)
        images[diagonal] = values[diagonal]  # They may differ by rounding, and then what is listed holds.
    if not above.any():
        lower, upper = (i, j, values), (j, i, images)
    elif not below.any():
        lower, upper = (j, i, images), (i, j, values)
    else:
        larger, smaller = np.maximum(i, j), np.minimum(i, j)
        lower = larger, smaller, np.where(above, images, values)
        upper = smaller, larger, np.where(above, values, images)
    return _joined(*side_by_side(lambda half: _compressed(shape, *half), [lower, upper], len(values)))


def _sides(i: Vector, j: Vector) -> list[Vector]:
    """Mark the entries below the diagonal, and those above it."""
    return side_by_side(lambda compare: compare(i, j), [np.greater, np.less], len(i))


def _compressed(shape: tuple[int, int], i: Vector, j: Vector, values: Vector) -> Sparse:
    """Return a canonical CSR array. It shares `j` and `values` if they are in order, as in most exports."""
    if (i[:-1] <= i[1:]).all():
        pointers = i.searchsorted(np.arange(shape[0] + 1, dtype=i.dtype))
        pointers = pointers.astype(sp.get_index_dtype(maxval=len(i)))
        if (matrix := sp.csr_array((values, j, pointers), shape=shape)).has_canonical_format:
            return matrix
    return sp.csr_array((values, (i, j)), shape=shape)


def _joined(lower: Sparse, upper: Sparse) -> Sparse:
    """Join two canonical triangles that share their diagonal. A sum would drop the zeros that are listed."""
    index_type = sp.get_index_dtype(maxval=max(lower.nnz + upper.nnz, *lower.shape))
    rows = np.flatnonzero(np.diff(lower.indptr) | np.diff(upper.indptr))
    left, right = (half.indptr[rows + 1] - half.indptr[rows] for half in (lower, upper))
    shared = (right > 0) & (upper.indices.take(upper.indptr[rows], mode="clip") == rows)
    # Each row that is not empty has three runs: left of the diagonal, on it, and right of it.
    runs = np.column_stack([left - shared, shared, right - shared])
    pointers = np.zeros_like(lower.indptr, index_type)
    pointers[rows + 1] = left + (right - shared)
    pointers.cumsum(dtype=index_type, out=pointers)
    data, indices = np.empty(pointers[-1], lower.dtype), np.empty(pointers[-1], index_type)

    def fill(block: slice) -> None:
        start, stop = rows[block][0], rows[block][-1] + 1
        whole = slice(pointers[start], pointers[stop])
        for half, owns_run in ((lower, [True, True, False]), (upper, [False, True, True])):
            is_own = np.tile(owns_run, len(runs[block])).repeat(runs[block].ravel())
            own = slice(half.indptr[start], half.indptr[stop])
            data[whole][is_own], indices[whole][is_own] = half.data[own], half.indices[own]

    if len(rows):
        in_blocks(fill, len(rows), len(data) // len(rows))
    return sp.csr_array((data, indices, pointers), shape=lower.shape)


def check_symmetry(source: Source, shape: tuple[int, int], diagonal: Vector, symmetry: str) -> None:
    """Refuse a shape or a diagonal that contradicts the symmetry."""
    if shape[0] != shape[1]:
        raise source.damaged(f"it calls a {shape[0]} × {shape[1]} matrix {symmetry}")
    if not np.allclose(MIRRORS[symmetry](diagonal), diagonal, rtol=1e-12, atol=0, equal_nan=True):
        raise source.damaged(f"it calls the matrix {symmetry}, which its diagonal contradicts")


def _mirrored_entry(n: int, i: Vector, j: Vector, below: Vector, above: Vector) -> tuple[int, int] | None:
    """Return the row and column, from 1, of an entry whose mirror image is listed too."""
    if not (below.any() and above.any()):
        return None
    # If both triangles are listed in full, the first entry shows it.
    row, column = i[below.argmax()], j[below.argmax()]
    if not (j[i == column] == row).any():
        twice = np.intersect1d(np.int64(n) * i[below] + j[below], np.int64(n) * j[above] + i[above])
        if not twice.size:
            return None
        row, column = divmod(twice[0], n)
    return int(row) + 1, int(column) + 1


def lists_one_triangle(n: int, i: Vector, j: Vector) -> bool:
    """Tell whether no entry is listed together with its mirror image."""
    return _mirrored_entry(n, i, j, *_sides(i, j)) is None


def from_columns(
    source: Source,
    shape: tuple[int, int],
    pointers: Vector,
    rows: Vector,
    values: Vector,
    *,
    base: int = 0,
    symmetry: str = "general",
) -> Sparse:
    """Return the CSR array given in compressed columns. Spare room after the last entry is ignored."""
    if pointers.dtype.kind not in "iu" or shape[1] < 0 or pointers.shape != (shape[1] + 1,):
        raise source.damaged(f"a sparse matrix has {pointers.size} pointers, not {shape[1] + 1} integers")
    count = int(pointers[-1]) - base
    if pointers[0] != base or (pointers[1:] < pointers[:-1]).any() or count > min(rows.size, values.size):
        raise source.damaged("the pointers of a sparse matrix are out of order or out of range")
    lengths = (pointers[1:] - pointers[:-1]).astype(np.intp)
    columns = np.repeat(np.arange(base, shape[1] + base, dtype=np.min_scalar_type(-2 - shape[1])), lengths)
    return from_triplets(source, shape, rows[:count], columns, values[:count], base=base, symmetry=symmetry)
