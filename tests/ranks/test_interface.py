"""The public surface, which later releases must keep."""

import inspect
import re

import parcg


def public(name, thing):
    yield name, thing
    if inspect.ismodule(thing):
        for each in thing.__all__:
            yield from (
                public(f"{name}.{each}", getattr(thing, each)) if each != "KSP" else ()
            )  # needs petsc4py
    elif inspect.isclass(thing):
        for base in (base for base in thing.__mro__ if base.__module__.startswith("parcg")):
            for each, member in vars(base).items():
                if not each.startswith("_") and hasattr(member, "__get__"):
                    yield f"{name}.{each}", getattr(thing, each)


def test_every_public_name_has_a_docstring():
    names = dict(public("parcg", parcg))
    assert {"parcg.Matrix.from_local", "parcg.Result.condition", "parcg.gallery.stokes2d"} < names.keys()
    for name, thing in names.items():
        # For want of a docstring, a dataclass gets its signature.
        assert thing.__doc__ and not re.fullmatch(r"\w+\(.*\)", thing.__doc__), name
