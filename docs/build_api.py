"""Build docs/api.md from the docstrings: python docs/build_api.py"""

import enum
import inspect
import pathlib
import re
import textwrap

import jaxreg

BASES = {
    "Method": jaxreg.methods.Method,
    "Rule": jaxreg.rules.Rule,
    "Penalty": jaxreg.penalties.Penalty,
    "Likelihood": jaxreg.likelihoods.Likelihood,
}
PAGE = pathlib.Path(__file__).with_name("api.md")


def signature(member):
    """The parameters and their defaults. Results are not for users to construct, so have none."""
    is_result = inspect.isclass(member) and not issubclass(member, tuple(BASES.values()))
    if is_result or isinstance(member, enum.EnumType) or member.__name__ in BASES:
        return ""
    parameters = inspect.signature(member).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def markdown(docstring):
    """Turn the sections of a docstring into lists and code blocks."""
    text, *sections = re.split(
        r"^(Args|Attributes|Returns|Raises|Example):\n", docstring, flags=re.M
    )
    for title, section in zip(sections[::2], sections[1::2], strict=True):
        indented = re.match(r"(?:    .*\n?|\n)*", section)[0]
        body, rest = textwrap.dedent(indented).strip(), section[len(indented) :]
        if title == "Example":
            text += f"```pycon\n{body}\n```\n\n{rest}"
        elif title == "Returns":
            text += f"Returns: {body}\n\n{rest}"
        else:
            items = re.sub(r"^(\S[^:\n]*):", r"- `\1`:", body, flags=re.M)
            text += f"{title}:\n\n{items}\n\n{rest}"
    return text.strip()


def entry(name, member):
    lines = [f"### `{name}{signature(member)}`", markdown(inspect.getdoc(member))]
    if inspect.isclass(member) and not isinstance(member, enum.EnumType):
        for attribute, value in vars(member).items():
            method = inspect.isfunction(value)
            if attribute[0] != "_" and (method or isinstance(value, property)) and value.__doc__:
                call = re.sub(r"self,? ?", "", signature(value)) if method else ""
                lines.append(f"**`.{attribute}{call}`** {markdown(inspect.getdoc(value))}")
    return lines


def page():
    members = {name: getattr(jaxreg, name) for name in jaxreg.__all__}
    lines = ["# API reference", "Built from the docstrings by `python docs/build_api.py`."]
    for module in jaxreg, *filter(inspect.ismodule, members.values()):
        lines += [f"## `{module.__name__}`", inspect.getdoc(module)]
        # Functions first, since they are what one looks for.
        for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name.lower())):
            if not inspect.ismodule(member := getattr(module, name)):
                lines += entry(name, member)
    return "\n\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
