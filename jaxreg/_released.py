"""Keep pickles loading, however the package is laid out.

A pickle names a class by its module and its name. A public class therefore claims its public
module. The private modules that releases have written into pickles stay importable, and look a
class up by its name, so moving one needs no change here.
"""

import functools
import inspect
import sys
from types import ModuleType

from jaxreg._core.pytree import BY_NAME

# For each package of a release, the modules that defined a class that a user can store.
_STORED = {
    # Commit cb663ec
    "": "_inputs _solution",
    "._decompositions": "gsvd",
    ".analysis": "_curves _filters _operator _picard _singular _uncertainty",
    ".discretize": "_bases _discretization",
    ".methods": "_filters _hybrid _lsqr _modified_tsvd _semi_iterative _truncated_qr _truncation",
    ".operators": "_algebra _blocks _convolution _convolution_routes _differences _matrices "
    "_sparse",
    ".rules": "_bayes _discrepancy _explicit _lcurve _risk _stability",
    # Commit db3c3e9
    "._analysis": "curves filters noise_model operator picard singular uncertainty",
    "._core": "solution",
    "._discretize": "bases discretization",
    "._engine": "factorizations inputs",
    "._experiments": "study",
    "._krylov": "bidiagonal",
    "._methods.krylov": "golub_kahan lsqr semi_iterative",
    "._methods.spectral": "filters modified_tsvd truncated_qr truncation",
    "._operators": "base blocks convolution convolution_routes differences matrices radon sparse "
    "wavelet",
    "._penalties": "custom entropy likelihoods norms variation",
    "._rules": "bayes discrepancy explicit lcurve penalty_norm risk stability",
    "._spectral": "gsvd",
    "._tuning": "loop",
    ".problems": "_problem",
}

# These hold the solvers' own factors, whose layout is free to change. With each, what makes it.
_CACHES = {"Decomposition": "decompose", "StandardForm": "standard_form"}


def publish(name: str) -> None:
    """Give each class in a module's `__all__` that module as its own, and so on in submodules."""
    module = sys.modules[name]
    for member in (getattr(module, attribute) for attribute in module.__all__):
        if inspect.ismodule(member):
            publish(member.__name__)
        elif inspect.isclass(member):
            member.__module__ = name


def _find(path: str, name: str) -> type:
    """The class that a release defined as `name` in the module `path`."""
    if name in _CACHES:
        raise ValueError(
            f"This {name} was stored by an earlier jaxreg, whose factors are laid out differently. "
            f"It is only a cache: call jaxreg.{_CACHES[name]} again on the same A."
        )
    # The module tells apart two classes of one name, such as likelihoods.Huber and the penalty.
    qualified = f"{path.rpartition('.')[2].lstrip('_')}.{name}"
    found = BY_NAME.get(qualified) or vars(sys.modules["jaxreg"]).get(name) or BY_NAME.get(name)
    if not inspect.isclass(found):
        raise AttributeError(f"module {path!r} has no attribute {name!r}")
    return found


def keep_old_paths() -> None:
    """Let each released module find its classes, whether or not that module still exists."""
    for package, modules in _STORED.items():
        for module in modules.split():
            path = parent = f"jaxreg{package}.{module}"
            while parent not in sys.modules:
                sys.modules[parent] = ModuleType(parent)
                parent = parent.rpartition(".")[0]
            vars(sys.modules[path])["__getattr__"] = functools.partial(_find, path)
