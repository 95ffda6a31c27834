"""The file modelDescription.xml, which alone holds the names of a unit's variables."""

from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from ..._version import __version__
from .compilers import SOURCE
from .model import UnitModel

_CAPABILITIES = {
    "canGetAndSetFMUstate": "true",
    "canSerializeFMUstate": "true",
    "providesDirectionalDerivative": "true",
}
_INTERFACES = {
    "ModelExchange": {"completedIntegratorStepNotNeeded": "true"},
    "CoSimulation": {"canHandleVariableCommunicationStepSize": "true", "canInterpolateInputs": "true"},
}


class _Variables:
    """The variables in the order of their value references, as state_space.c numbers them."""

    def __init__(self, root: Element, wanted: list[str]) -> None:
        self._element = SubElement(root, "ModelVariables")
        self._wanted = set(wanted)
        self._taken: set[str] = set()

    def add(self, name: str, attributes: dict[str, str], *, suffix: str = "_", **real: float) -> int:
        """Add a variable, with the `suffix` if its name is taken, and return its index, counted from 1."""
        if name in self._taken:
            while name in self._taken or name in self._wanted:
                name += suffix
        self._taken.add(name)
        reference = len(self._element)
        variable = SubElement(self._element, "ScalarVariable", name=name, valueReference=str(reference))
        variable.attrib |= attributes
        SubElement(variable, "Real", {key: str(value) for key, value in real.items()})
        return reference + 1

    def reserve_for_ports(self, name: str) -> str:
        """Return a name for an inner variable that no port or parameter has."""
        while name in self._wanted:
            name += "_"
        return name


def _unknowns(structure: Element, tag: str, dependencies: dict[int, list[int] | None]) -> None:
    """List unknowns with the indices of what they depend on, where None is everything."""
    if not dependencies:
        return
    group = SubElement(structure, tag)
    for index, knowns in dependencies.items():
        unknown = SubElement(group, "Unknown", index=str(index))
        if knowns is not None:
            unknown.set("dependencies", " ".join(map(str, knowns)))


def model_description(model: UnitModel, identifier: str, guid: str) -> bytes:
    """The XML for both interfaces."""
    root = Element("fmiModelDescription", fmiVersion="2.0", modelName=identifier, guid=guid)
    root.set("generationTool", f"lowrank_riccati {__version__}")
    root.set("numberOfEventIndicators", "0")
    for tag, own in _INTERFACES.items():
        interface = SubElement(root, tag, {"modelIdentifier": identifier, **_CAPABILITIES, **own})
        SubElement(SubElement(interface, "SourceFiles"), "File", name=SOURCE)
    categories = SubElement(root, "LogCategories")
    for category in ("logStatusWarning", "logStatusError"):
        SubElement(categories, "Category", name=category)
    if model.dt is not None:
        SubElement(root, "DefaultExperiment", stepSize=str(model.dt))

    box = model.box
    variables = _Variables(root, [*box.names, *model.inputs, *model.outputs])
    tunable = {"causality": "parameter", "variability": "tunable"}
    for name, start, low, high in zip(box.names, box.centre, box.low, box.high, strict=True):
        variables.add(name, tunable, start=start, min=low, max=high)
    inputs = [variables.add(name, {"causality": "input"}, suffix="_in", start=0) for name in model.inputs]
    state = {"initial": "exact", "variability": "continuous" if model.dt is None else "discrete"}
    names = [variables.reserve_for_ports(f"x{k + 1}") for k in range(len(model.nominal))]
    states = [
        variables.add(x, state, start=0, nominal=size) for x, size in zip(names, model.nominal, strict=True)
    ]
    outputs = [variables.add(name, {"causality": "output"}, suffix="_out") for name in model.outputs]
    derivatives = []
    if model.dt is None:
        derivatives = [
            variables.add(f"der({x})", {}, derivative=k) for x, k in zip(names, states, strict=True)
        ]

    # An output that is known not to feed an input through closes no algebraic loop in the simulator.
    feedthrough = np.any([term[:, len(states) :] != 0 for term in model.readout if term is not None], axis=0)
    continuous_states = states if model.dt is None else []
    direct: dict[int, list[int] | None] = {
        output: [*np.compress(row, inputs).tolist(), *continuous_states]
        for output, row in zip(outputs, feedthrough, strict=True)
    }
    structure = SubElement(root, "ModelStructure")
    _unknowns(structure, "Outputs", direct)
    _unknowns(structure, "Derivatives", dict.fromkeys(derivatives))
    _unknowns(structure, "InitialUnknowns", dict.fromkeys([*outputs, *derivatives]))
    indent(root)
    return tostring(root, encoding="UTF-8", xml_declaration=True)
