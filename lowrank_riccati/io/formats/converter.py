"""A program that turns an Ansys .full file, or a Nastran OP4 or punch file, into arrays for `converted`.

    converter.py ansys|nastran|punch SOURCE TARGET.npz

The libraries that read these formats trust the file, and one is compiled. A crash ends only this process.
A matrix NAME is stored as NAME.shape, NAME.rows, NAME.columns and NAME.values, and a failure as `fault`.
The rows and columns of a punch file are labels: ten times the number of the point, plus the component.
"""

import os
import sys
from typing import Any

import numpy as np

#: Nastran's forms of a matrix: square, rectangular, symmetric, and with numbered columns.
_FORMS = (1, 2, 6, 9)


def _parts(name: str, matrix: Any) -> dict[str, Any]:
    entries = {"shape": matrix.shape, "rows": matrix.row, "columns": matrix.col, "values": matrix.data}
    return {f"{name}.{part}": value for part, value in entries.items()}


def _nastran(path: str) -> dict[str, Any]:
    from pyyeti.nastran import op4

    names, matrices, _, _ = op4.load(path, into="list", sparse=True)
    arrays: dict[str, Any] = {}
    for name, matrix in zip(names, matrices, strict=True):
        if f"{name.upper()}.shape" in arrays:
            raise NotImplementedError(f"It holds several matrices called {name.upper()}")
        arrays |= _parts(name.upper(), matrix)
    return arrays


def _label(name: str, point: Any, component: Any) -> int:
    component = component or 0
    if (
        type(point) is not int
        or not 0 < point < 10**9
        or type(component) is not int
        or not 0 <= component < 7
    ):
        raise ValueError(f"{name} has {point!r}, {component!r} where a point and its component should stand")
    return 10 * point + component


def _dmig(name: str, header: list[Any], cards: list[list[Any]]) -> dict[str, Any]:
    """Return the entries of one matrix, each of whose cards lists a part of one column."""
    _, _, form, kind, _, polar, _, width = [*header, *[""] * 8][:8]
    if form not in _FORMS or kind not in (1, 2, 3, 4):
        raise ValueError(f"the header of {name} has the form {form!r} and the type {kind!r}")
    is_complex = kind > 2
    rows, columns, values = [], [], []
    for card in cards:
        fields = card + [""] * (-len(card) % 4)
        column = _label(name, *fields[1:3])
        if fields[3] != "" or not any(fields[4:]):
            raise ValueError(f"the column {fields[1]} of {name} has no entries in their fields")
        for start in range(4, len(fields), 4):
            point, component, first, second = fields[start : start + 4]
            if point == component == first == second == "":
                continue
            second = second or 0.0
            if type(first) is not float or type(second) is not float or (second and not is_complex):
                raise ValueError(f"{name} has {first!r} at the point {point}, which is no value of its type")
            rows.append(_label(name, point, component))
            columns.append(column)
            values.append(first * np.exp(1j * np.radians(second)) if polar else complex(first, second))
    entries = {
        "form": [form, width if type(width) is int else 0],
        "rows": np.array(rows, np.int64),
        "columns": np.array(columns, np.int64),
        "values": np.array(values, complex) if is_complex else np.real(values),
    }
    return {f"{name}.{part}": value for part, value in entries.items()}


def _punch(path: str) -> dict[str, Any]:
    """pyyeti's `rddmig` would make every matrix dense, so only its reader of cards is used."""
    from pyyeti.nastran import bulk

    headers: dict[str, list[Any]] = {}
    columns: dict[str, list[list[Any]]] = {}
    for card in bulk.rdcards(path, "dmig", return_var="list", no_data_return=[], follow_includes=False):
        name = str(card[0])
        if card[1:2] != [0]:
            columns.setdefault(name, []).append(card)
        elif headers.setdefault(name, card) is not card:
            raise NotImplementedError(f"It holds several matrices called {name}")
    if orphans := sorted(columns.keys() - headers.keys()):
        raise ValueError(f"{orphans[0]} has columns, but no header")
    arrays: dict[str, Any] = {}
    for name, header in headers.items():
        arrays |= _dmig(name, header, columns.get(name, []))
    return arrays


def _ansys(path: str) -> dict[str, Any]:
    from ansys.mapdl.reader.full import FullFile

    full = FullFile(path)
    header = full._header
    if 4 * header["ptrEND"] > os.path.getsize(path):  # The library would read on past the end.
        raise EOFError(f"it ends before byte {4 * header['ptrEND']}, where its header puts the end")
    if header["ncefull"]:
        raise NotImplementedError("It has constraint equations, which the reader would leave out")
    unknowns, K, M = full.load_km(sort=False)
    matrices = {"K": K, "M": M}
    if header["ntermDl"]:
        # The damping is stored like the mass, but the library has no call for it.
        header.update(ptrMAS=header["ptrDMP"], ntermMl=header["ntermDl"], ntermMh=header["ntermDh"])
        matrices["C"] = full.load_km(sort=False)[2]
    # The table of directions follows the header, which starts at word 103.
    _, length = full.read_record(103, True)
    arrays = {"nodes": unknowns[:, 0], "table": full.read_record(103 + length), "analysis": header["kan"]}
    # After the counts of unknowns comes the place of each in that table, negative if it is held fixed.
    _, length = full.read_record(header["ptrDOF"], True)
    arrays["places"] = full.read_record(header["ptrDOF"] + length)
    if header["ptrRHSl"]:
        arrays["load"] = full.load_vector
    for name, matrix in matrices.items():
        arrays |= {} if matrix is None else _parts(name, matrix.tocoo())
    return arrays


def convert(program: str, source: str, target: str) -> None:
    """Write the arrays of `source`, or the reason why there are none, to `target`."""
    try:
        result = {"ansys": _ansys, "nastran": _nastran, "punch": _punch}[program](source)
    except Exception as error:
        kinds = {ImportError: "setup", NotImplementedError: "unsupported"}
        kind = next((kind for cause, kind in kinds.items() if isinstance(error, cause)), "damage")
        result = {"fault": [kind, str(error) or type(error).__name__]}
    np.savez(target, **result)


if __name__ == "__main__":
    convert(*sys.argv[1:])
