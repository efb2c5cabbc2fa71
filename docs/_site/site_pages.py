"""What makes a site of pages that are written for a forge."""

import re

from docutils import nodes
from latex2mathml.converter import convert


def reveal(app, docname, source):
    """A comment that opens with the word "site" holds MyST, which a forge would show as noise."""
    source[0] = re.sub(r"^<!-- site\n(.*?)^-->", r"\1", source[0], flags=re.M | re.S)


def raise_exponents(app, doctree):
    """Plain text writes γ^(−p) where Unicode has no superscript."""
    for text in list(doctree.findall(nodes.Text)):
        pieces = re.split(r"\^(\([^()]*\)|\w+)", text.astext())
        if len(pieces) > 1 and type(text.parent) in (nodes.paragraph, nodes.inline):
            parts = list(map(nodes.Text, pieces))
            parts[1::2] = [nodes.superscript(text=power.strip("()")) for power in pieces[1::2]]
            text.parent.replace(text, parts)


def formula(translator, node):
    """MathML, which a browser sets by itself. MathJax would be fetched from a CDN."""
    if isinstance(node, nodes.math_block):
        translator.body.append(convert(node.astext(), display="block"))
    else:
        translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def setup(app):
    app.connect("source-read", reveal)
    app.connect("doctree-read", raise_exponents)
    app.add_html_math_renderer("mathml", (formula, None), (formula, None))
    return {"parallel_read_safe": True}
