"""docs/api.md is made from the docstrings. To bring it up to date, run

python -m tests.test_api_reference
"""

import inspect
import re
from pathlib import Path

import dkmeans
from dkmeans.estimator.comparison import Sweep

PAGE = Path(__file__).resolve().parents[1] / "docs" / "api.md"
HEAD = """# API reference

<!-- Generated from the docstrings by tests/test_api_reference.py. -->

These names are imported from `dkmeans`. [Python](python.md) shows them in use.
"""
SECTION = re.compile(r"^(\w+)\n-{3,}\n", re.M)
ENTRY = re.compile(r"^(\S.*?)(?: : (.*))?\n((?: {4}.*\n)*)", re.M)


def signature(name, function):
    own = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in own.parameters.values() if p.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def entries(text):
    """(names, type, meaning) for each entry of a NumPy-style section."""
    return [(n, kind, " ".join(rest.split())) for n, kind, rest in ENTRY.findall(text + "\n")]


def table(title, text, defaults):
    lines = [f"| {title.lower()[:-1]} | what it is |", "|---|---|"]
    for names, kind, meaning in entries(text):
        shown = (f"`{n}={defaults[n]!r}`" if n in defaults else f"`{n}`" for n in names.split(", "))
        cells = ", ".join(shown), ". ".join(filter(None, [kind, meaning]))
        lines.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
    return "\n".join(lines)


def body(item, defaults=()):
    lead, *sections = SECTION.split(inspect.getdoc(item))
    parts = [lead.strip()]
    for title, text in zip(sections[::2], sections[1::2], strict=True):
        example = f"```pycon\n{text.strip()}\n```"
        parts.append(example if title == "Examples" else table(title, text, defaults))
    return "\n\n".join(parts)


def methods(kind):
    """Those that dkmeans defines, and not those that scikit-learn adds."""
    own = [vars(base) for base in kind.__mro__ if base.__module__.startswith("dkmeans.")]
    found = {name: item for members in own for name, item in members.items() if name[0] != "_"}
    inherited = {"set_fit_request", "set_partial_fit_request", "set_score_request"}
    return {n: item for n, item in found.items() if inspect.isfunction(item) and n not in inherited}


def section(name, item, level="##"):
    if not inspect.isclass(item):
        return f"{level} {name}\n\n`{signature(name.split('.')[-1], item)}`\n\n{body(item)}\n"
    parameters = inspect.signature(item.__init__).parameters if item is dkmeans.KMeans else {}
    defaults = {name: parameter.default for name, parameter in parameters.items()}
    own = [section(f"{name}.{each}", method, "###") for each, method in methods(item).items()]
    return "\n".join([f"{level} {name}\n\n{body(item, defaults)}\n", *own])


def current_page():
    names = sorted(set(dkmeans.__all__) - {"__version__"}, key=lambda n: (n.endswith("Error"), n))
    items = {name: getattr(dkmeans, name) for name in names}
    errors = {name: items.pop(name) for name in names if name.endswith("Error")}
    return "\n".join([HEAD, *(section(*i) for i in (items | {"Sweep": Sweep} | errors).items())])


def test_the_api_reference_says_what_the_docstrings_do():
    assert PAGE.read_text() == current_page(), "Run: python -m tests.test_api_reference"


def test_every_argument_and_method_of_the_estimator_is_explained():
    text = SECTION.split(inspect.getdoc(dkmeans.KMeans))[2]
    explained = {
        n for names, kind, meaning in entries(text) for n in names.split(", ") if kind or meaning
    }
    assert explained == set(dkmeans.KMeans().get_params())
    assert all(method.__doc__ for method in methods(dkmeans.KMeans).values())


if __name__ == "__main__":
    PAGE.write_text(current_page())
