"""For `make docs`: add the pages that live outside this folder, and one of the public names' docstrings."""

import importlib
import inspect
import re
from pathlib import Path

from markdown import Extension
from markdown.inlinepatterns import SimpleTagInlineProcessor
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
MODULES = ["", ".dense", ".compat", ".gallery", ".interop", ".io", ".plot"]
#: What `differential_riccati` and `h2_gradient` return.
OTHER_RESULTS = [
    "lowrank_riccati.control.trajectory.Trajectory",
    "lowrank_riccati.analysis.gradient.Gradient",
]
EMPHASIS = r"(?<![^\s(])(\*)(?=[^\s*])(.+?)(?<=\S)\*"
STRONG = r"(?<![^\s(])(\*\*)(?=\S)(.+?)(?<=\S)\*\*"
#: Links as they are written for the repository, and where they lead in the site.
LINKS = {
    "](../matrices/README.md": "](samples.md",
    "](matrices/README.md": "](samples.md",
    "](../docs/": "](",
    "](docs/": "](",
    "[BSD-3-Clause](LICENSE)": "BSD-3-Clause",
}


class Emphasis(Extension):
    """Let a star open emphasis only at the start of a word, so that Z Z*, or S*) keeps its adjoint."""

    def extendMarkdown(self, md):
        # In the place of the built-in rule, whose name and priority these are.
        md.inlinePatterns.register(SimpleTagInlineProcessor(EMPHASIS, "em"), "em_strong", 60)
        md.inlinePatterns.register(SimpleTagInlineProcessor(STRONG, "strong"), "strong", 61)


def docstrings():
    """One entry for each public name, in the order of api.md, which puts first what is used most."""
    overview = (ROOT / "docs/api.md").read_text()
    lines, seen = ["# Functions and classes"], set()
    for module in (importlib.import_module(f"lowrank_riccati{name}") for name in MODULES):
        lines.append(f"## {module.__name__}")
        section = overview.split(f"## `{module.__name__}`\n")[1]
        first_cells = " ".join(re.findall(r"^\| (.*?) \|", section, re.MULTILINE))
        for name in sorted(module.__all__, key=re.findall(r"`(\w+)[^`]*`", first_cells).index):
            member = getattr(module, name)
            if (inspect.isfunction(member) or inspect.isclass(member)) and member not in seen:
                seen.add(member)
                lines.append(entry(f"{member.__module__}.{name}"))
    lines += ["## Other results", *map(entry, OTHER_RESULTS)]
    return "\n\n".join(lines)


def entry(path):
    return f"::: {path}\n    options: {{heading_level: 3, show_root_full_path: false}}"


@event_priority(100)  # Before mkdocstrings takes the extensions over for the docstrings.
def on_config(config):
    config.markdown_extensions.append(Emphasis())


def on_files(files, config):
    pages = {"index.md": "README.md", "samples.md": "matrices/README.md"}
    texts = {name: (ROOT / source).read_text() for name, source in pages.items()}
    for name, text in {**texts, "docstrings.md": docstrings()}.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown, **_):
    for written, meant in LINKS.items():
        markdown = markdown.replace(written, meant)
    return markdown
