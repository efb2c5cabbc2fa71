"""The API reference: a page for each public module, an index, and links to it from every page."""

import collections
import functools
import importlib
import inspect
import pathlib
import pkgutil
import re
import sys

from docutils import nodes
from sphinx import addnodes
from sphinx.util import logging

import jaxreg
from jaxreg import likelihoods, methods, penalties, rules

FOLDER = pathlib.Path(__file__).parents[1] / "api"
BASES = methods.Method, rules.Rule, penalties.Penalty, likelihoods.Likelihood


@functools.cache
def public():
    """For each public module, its functions and then its classes, by name. `solve` leads."""
    names = [m.name for m in pkgutil.iter_modules(jaxreg.__path__) if m.name[0] != "_"]
    found = {}
    for module in jaxreg, *(importlib.import_module(f"jaxreg.{name}") for name in names):
        order = sorted(module.__all__, key=lambda n: (n != "solve", n[0].isupper(), n.lower()))
        members = {name: getattr(module, name) for name in order}
        found[module] = {name: m for name, m in members.items() if callable(m)}
    return found


def full_names():
    return {f"{m.__name__}.{name}": v for m, names in public().items() for name, v in names.items()}


def entry(name, member):
    if not inspect.isclass(member):
        return f".. autofunction:: {name}\n"
    kinds = property, functools.cached_property
    own = [
        attribute
        for attribute, value in vars(member).items()
        if attribute[0] != "_" and (inspect.isfunction(value) or isinstance(value, kinds))
        if value.__doc__
    ]
    return f".. autoclass:: {name}\n" + (f"   :members: {', '.join(own)}\n" if own else "")


def summaries(module):
    lines = [f".. currentmodule:: {module.__name__}", ""]
    lines += [".. list-table::", "   :class: summaries", ""]
    for name, member in public()[module].items():
        summary = " ".join(inspect.getdoc(member).split("\n\n")[0].split())
        summary = re.split(r"(?<=\.) (?=[A-Z`])", summary)[0]
        lines += [f"   * - :py:obj:`{name}`", f"     - {escaped(summary)}"]
    return "\n".join(lines) + "\n"


def write(name, parts):
    """An unchanged page keeps its date, so that Sphinx does not read it again."""
    path, text = FOLDER / name, "\n".join(parts)
    if not path.exists() or path.read_text("utf-8") != text:
        path.write_text(text, "utf-8")


def write_pages(app):
    FOLDER.mkdir(exist_ok=True)
    index = ["API reference\n=============\n"]
    for module, members in public().items():
        name = module.__name__
        title = f"{name}\n{'=' * len(name)}\n"
        entries = [entry(*pair) for pair in members.items()]
        write(f"{name}.rst", [title, f".. automodule:: {name}\n", *entries])
        index += [f"{name}\n{'-' * len(name)}\n", escaped(module.__doc__.splitlines()[0]) + "\n"]
        index += [summaries(module)]
    pages = "".join(f"   {module.__name__}\n" for module in public())
    write("index.rst", [*index, f".. toctree::\n   :hidden:\n\n{pages}"])


def escaped(line):
    """Outside backticks, | and * are mathematics. Napoleon escapes `**keywords:` itself."""
    pieces = re.split(r"(`[^`]+`)", line.replace("``", "`"))
    pieces[::2] = [re.sub(r"\||\*(?!\*?\w+:)|_\b", r"\\\g<0>", text) for text in pieces[::2]]
    return re.sub(r"`[^`]+`", set_apart, "".join(pieces))


def set_apart(code):
    """reStructuredText wants two backticks, between spaces. It drops a space that is escaped."""
    before, after = code.string[: code.start()][-1:], code.string[code.end() :][:1]
    return "\\ " * (before not in " (") + f"`{code[0]}`" + "\\ " * (after not in " .,:;)")


def fields_of_result(function):
    """A result whose class has no entry of its own is described where it is returned."""
    result = inspect.signature(function).return_annotation
    if isinstance(result, str):
        result = vars(sys.modules[function.__module__]).get(result)
    if not inspect.isclass(result) or result in full_names().values():
        return []
    if not result.__module__.startswith("jaxreg."):
        return []
    section = re.search(r"^Attributes:\n((?:    .*\n?)+)", inspect.getdoc(result), re.M)
    lines = section[1].splitlines() if section else []
    for name, value in inspect.getmembers(result):
        if name[0] != "_" and isinstance(value, property) and value.__doc__:
            lines.append(f"    {name}: {' '.join(value.__doc__.split())}")
    return ["Result:", *lines, ""] if lines else []


def prepare_docstring(app, what, name, member, options, lines):
    example = lines.index("Example:") if "Example:" in lines else len(lines)
    prose = lines[:example] + (["", *fields_of_result(member)] if what == "function" else [])
    lines[:] = [*map(escaped, prose), *lines[example:]]
    if what == "property" and lines:
        lines[0] = f": {lines[0]}"  # Napoleon takes what precedes the first colon for a type


def hide_constructor(app, what, name, member, options, signature, returns):
    """Users build rules, methods, penalties and estimators. The library builds the rest."""
    if what == "class" and signature is not None:
        built = (issubclass(member, BASES) and member not in BASES) or hasattr(member, "fit")
        return signature if built else "", None


@functools.cache
def targets():
    """The spellings that mean one public name. A bare `gradient` or `images` could be anything."""
    meanings = collections.defaultdict(set)
    for full in full_names():
        *_, name = full.split(".")
        for spelling in full, full.removeprefix("jaxreg."), *[name] * name[0].isupper():
            meanings[spelling].add(full)
    modules = {module.__name__: module.__name__ for module in public() if module is not jaxreg}
    return modules | {name: fulls.pop() for name, fulls in meanings.items() if len(fulls) == 1}


def is_prose(node):
    """Not a heading, and not a link already."""
    return is_prose(node.parent) if type(node) is nodes.inline else type(node) is nodes.paragraph


def link_names(app, doctree):
    """Make `rules.GCV` and `solve(A, b)` lead to their entries, without markup in the source."""
    for code in list(doctree.findall(nodes.literal)):
        name = re.fullmatch(r"([\w.]+)(\(.*\))?", code.astext())
        if name and name[1] in targets() and is_prose(code.parent):
            link = addnodes.pending_xref(
                refdomain="py", reftype="obj", reftarget=targets()[name[1]]
            )
            code.replace_self(link)
            link += code


def check_complete(app, env):
    for name in full_names().keys() - env.domains["py"].objects.keys():
        logging.getLogger(__name__).warning("the public name %s has no entry", name)


def setup(app):
    app.setup_extension("sphinx.ext.autodoc")
    app.setup_extension("sphinx.ext.napoleon")
    app.connect("builder-inited", write_pages)
    app.connect("autodoc-process-docstring", prepare_docstring, priority=400)  # before Napoleon
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("doctree-read", link_names)
    app.connect("env-check-consistency", check_complete)
    return {"parallel_read_safe": True}
