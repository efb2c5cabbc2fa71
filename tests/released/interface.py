"""The public interface as data. Each `interface.json` is its value in a release."""

import dataclasses
import enum
import inspect

import jaxreg


def parameters(fn):
    """One `name kind default` for each."""
    found = inspect.signature(fn).parameters.values()
    return [
        f"{p.name} {p.kind.name} {'required' if p.default is p.empty else repr(p.default)}"
        for p in found
        if not p.name.startswith("_")
    ]


def describe(name, member):
    if isinstance(member, enum.EnumType):
        return {f"{name}.{item.name}={item.value}": [] for item in member}
    if not inspect.isclass(member):
        return {name: parameters(member)}
    found = {name: parameters(member) if dataclasses.is_dataclass(member) else []}
    for attribute, value in inspect.getmembers(member):
        if not attribute.startswith("_"):
            found[f"{name}.{attribute}"] = parameters(value) if inspect.isfunction(value) else []
    return found


def interface(module=jaxreg):
    """Every public name, with its parameters."""
    found = {}
    for name in module.__all__:
        member = getattr(module, name)
        is_module = inspect.ismodule(member)
        found |= interface(member) if is_module else describe(f"{module.__name__}.{name}", member)
    return found
