"""Netlists over the whole dialect: we agree with ngspice or refuse, and never differ."""

import re
import shutil
import subprocess
import warnings
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
from support import unavailable

import lowrank_riccati as lr

HERTZ = 1e3
PARAMETERS = ["p", "q", "w"]


class Writer:
    """Writes a random netlist whose values are near 1 in units of kΩ, µF and H, so that every card counts."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.count = 0
        self.functions = []

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def chance(self, probability):
        return self.random.random() < probability

    def some(self, choices):
        return list(self.random.permutation(choices)[: self.random.integers(len(choices) + 1)])

    def number(self):
        if self.chance(0.01):
            return self.pick("2A", "4e4mil", "2milli", "1d0")
        return self.pick("2", "3", "1.5", ".7", "4.", "1200m", "0.003k", "25e-1", "2e-6MEG", "2e6u", "3V")

    def formula(self, names, depth=2):
        if depth == 0 or self.chance(0.3):
            return self.pick(*names) if names and self.chance(0.6) else self.number()
        a, b = (self.formula(names, depth - 1) for _ in range(2))
        if self.chance(0.03):
            rare = [f"-{a}**2", f"{a}*-{b}**2", f"(-{a})**3", f"(-{a})^2", f"{a}/-{b}", f"{a}--{b}*3"]
            rare += [f"2**-{a}", f"min({a},{b},1)", f"max(1,{a},{b})", f"pow(-2,3)+{a}", f"-{a}*{b}+9"]
            rare += [f"{a}*-{b}+20", f"{a}*-{b}*2", f"({a}/-{b})+9", f"2**-{a}*3"]
            return self.pick(*rare)
        if self.functions and self.chance(0.3):
            name, count = self.pick(*self.functions)
            return f"{name}({','.join([a, b][:count])})"
        plain = [f"{a}+{b}", f"{a} * {b}", f"{a}/{b}", f"({a}+{b})", f"9-{a}", f"({a})**2", f"({a})^0.5"]
        calls = [f"sqrt({a})", f"log(3+{a})", f"max({a}, {b})", f"pow({a},1.5)", f"abs(-{a})", f"atan({a})"]
        return self.pick(*plain, *calls)

    def braced(self, names, unit=""):
        formula = self.formula(names)
        return self.pick("{%s}", "{%s}", "'%s'") % (f"({formula})*{unit}" if unit else formula)

    def value(self, names, unit):
        if self.chance(0.5):
            return self.braced(names, f"1{unit}")
        if self.chance(0.02):
            return self.pick("1k+1k", "2*500", "4e7mil", "1k{2}", "1d3", "1.5e3m")
        return self.pick("1", "2.2", ".47", "33e-1") + unit + self.pick("", "", "Ohm" if unit == "k" else "")

    def assignments(self, names, visible):
        def value():
            return self.pick(self.number(), self.braced(visible), self.formula(visible, 1).replace(" ", ""))

        return " ".join(f"{name}{self.pick('=', ' = ')}{value()}" for name in names)

    def name(self, letter):
        self.count += 1
        return f"{letter}{self.count}"

    def multiplier(self, names):
        return f" m={self.pick('2', '0.5', '1', self.braced(names))}" if self.chance(0.08) else ""

    def resistor(self, a, b, names):
        value = self.value(names, "k")
        if self.chance(0.2):
            value = self.pick(f"{value} plain", f"plain {value}", f"plain r={value}", "sized", f"r={value}")
        elif self.chance(0.01):
            value = self.pick(f"{value} sized", f"{value} warm", f"{value} scale=2", f"{value} tc1=0.01")
        return f"{self.name('R')} {a} {b} {value}{self.multiplier(names)}"

    def source(self, a, b):
        kind = self.pick("V", "I")
        words = self.pick(
            "0", "dc 5", "dc=1", "sin(0 1 1k)", "dc 0 pulse 0 1 1n", "pwl(0 0 1 1) r=0", "1 ac 0"
        )
        if self.chance(0.2):
            words = self.pick("dc 0 ac 0 portnum 2 z0 700", "0 portnum 2", "0 z0=50", "0 m=2", "R=1k", "load")
        return f"{self.name(kind)} {a} {b} {words}"

    def elements(self, nodes, names, subcircuits):
        """A chain of resistors from the first node to the last, and some other elements across it."""
        cards = [self.resistor(a, b, names) for a, b in pairwise(nodes)]
        for _ in range(self.random.integers(1, 4)):
            a, b, c = self.random.permutation([*nodes, self.pick("0", "GND")])[:3]
            inner, sensor, coil = self.name("n"), self.name("V"), self.name("L")
            gain = self.pick("0.3", "-2", self.number(), self.braced(names))
            behind = self.resistor(inner, b, names)
            sensed = [f"{sensor} {a} {inner} 0", behind]
            coupled = [f"{coil}b {inner}b 0 0.3", f"R{coil} {inner}b {c} 1k", f"K{coil} {coil} {coil}b 0.6"]
            choices = [
                [f"{self.name('C')} {a} {b} {self.value(names, 'u')}{self.multiplier(names)}"],
                [f"{coil} {a} {inner} {self.value(names, '')}{self.multiplier(names)}", behind],
                [f"{coil} {a} {inner} 0.2{self.multiplier(names)}", behind, *coupled],
                [f"{self.name('E')} {inner} 0 {a} {c} {gain}", behind],
                [f"{self.name('G')} {a} {b} {c} 0 0.2m{self.multiplier(names)}"],
                [*sensed, f"{self.name('F')} {c} {b} {sensor} {gain}{self.multiplier(names)}"],
                [*sensed, f"{self.name('H')} {inner}h 0 {sensor} 300", self.resistor(f"{inner}h", c, names)],
                [self.source(a, inner), behind],
            ]
            cards += self.pick(*choices)
        for name, own in subcircuits:
            for _ in range(self.random.integers(1, 3)):
                a, b = self.random.permutation(nodes)[:2]
                given = self.assignments(self.some(own), names)
                cards.append(f"{self.name('X')} {a} {b} {name} {given}{self.multiplier(names)}")
        return cards

    def subcircuit(self, name, inside):
        own = self.some([*PARAMETERS, "r"])
        names = [*PARAMETERS, *own]
        keyword = self.pick("", "params:") if own else ""
        cards = [f".subckt {name} a b {keyword} {self.assignments(own, PARAMETERS)}"]
        if self.chance(0.3):
            cards.append(f".param {self.assignments([self.pick(*PARAMETERS, 'z')], names)}")
        return [*cards, *self.elements(["a", "mid", "b"], names, inside), ".ends"], (name, own)

    def commands(self):
        harmless = [
            ".options reltol=1e-4",
            ".option parhier=local",
            ".temp 27",
            ".global mid",
            ".ic v(out)=0",
        ]
        harmless += [".control\necho hello\nset filetype=ascii\n.endc", "*|GROUND_NET 0", "* a comment"]
        telling = [
            ".control\nalter Rload=3k\n.endc",
            "*#alter Rload=3k",
            ".option parhier=global",
            ".temp 80",
        ]
        telling += [
            ".option rshunt=1k",
            ".options rseries=100",
            "*|GROUND_NET m1",
            ".control\noption temp=90\n.endc",
        ]
        return [
            self.pick(*(telling if self.chance(0.15) else harmless)) for _ in range(self.pick(0, 0, 1, 2))
        ]

    def dressed(self, card):
        if card[0] in ".*" or self.chance(0.8):
            return card
        broken = card.replace(" ", "\n* between\n+ ", 1)
        return self.pick(card.upper(), card.replace(" ", "\t"), broken, f"{card} ; note", f"{card} $ note")

    def netlist(self):
        cards = []
        for name, arguments in [("f", ["x"]), ("g", ["x", "p"]), ("sqrt", ["y"])]:
            if self.chance(0.05 if name == "sqrt" else 0.3):
                body = self.formula([*arguments, *arguments, "p"]).replace("sqrt", "abs")
                cards.append(f".func {name}({', '.join(arguments)}) {{{body}}}")
                self.functions.append((name, len(arguments)))
        known, self.functions = self.functions, []
        cards += [f".param {self.assignments([name], PARAMETERS[:k])}" for k, name in enumerate(PARAMETERS)]
        self.functions = known
        cards += [".model plain r", ".model sized R(r=1.5k)", ".model warm r tc1=0.01 tnom=50"]
        subcircuits = []
        for name in ["s", "t"][: self.pick(0, 1, 1, 2)]:
            lines, made = self.subcircuit(name, subcircuits)
            cards += lines
            subcircuits = [made]
        port = self.pick(*[""] * 8, " portnum 1 z0 400")
        cards += [f"V1 in 0 dc 0 ac 1{port}", "Rload out 0 1k"]
        cards += self.elements(["in", "m1", "out"], PARAMETERS, subcircuits)
        cards += [*self.commands(), f".ac lin 1 {HERTZ} {HERTZ}", ".print ac vr(out) vi(out)", ".end"]
        cards += ["Rlate out 0 1k"] * self.chance(0.02)
        return "\n".join(["title", *map(self.dressed, cards)]) + "\n"


def ngspice(path):
    """Return V(out), or None if ngspice refuses the netlist."""
    done = subprocess.run(
        ["ngspice", "-n", "-b", path.name], cwd=path.parent, capture_output=True, timeout=60
    )
    row = re.search(rb"(?m)^0\s+\S+\s+(\S+)\s+(\S+)", done.stdout)
    return complex(float(row[1]), float(row[2])) if row else None


def ours(path):
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            system = lr.load_system(path, inputs="V1", outputs="V(out)")
    except lr.InputError:
        return None
    pencil = (2j * np.pi * HERTZ * system.E - system.A).toarray()
    return (system.C @ np.linalg.solve(pencil, system.B)).item()


def verdict(path, seed):
    path.write_text(Writer(seed).netlist())
    found, expected = ours(path), ngspice(path)
    if found is None or expected is None:
        return "refused" if found is None else "refused by ngspice"
    # ngspice prints six digits.
    return "agree" if abs(found - expected) <= 2e-5 * abs(expected) + 1e-12 else f"differ at seed {seed}"


@pytest.mark.parametrize("seeds", [range(60), pytest.param(range(60, 700), marks=pytest.mark.slow)], ids=str)
def test_we_agree_with_ngspice_or_refuse(tmp_path, seeds):
    if shutil.which("ngspice") is None:
        unavailable("ngspice is not installed")
    verdicts = Counter(verdict(tmp_path / "random.cir", seed) for seed in seeds)
    assert verdicts.keys() <= {"agree", "refused", "refused by ngspice"}
    assert verdicts["agree"] > len(seeds) / 3
