"""The public surface: its help, its types, and what later releases must keep of it."""

import argparse
import doctest
import inspect
import json
import re
import sys
import typing
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from numpy.typing import ArrayLike, DTypeLike

import parcg
from parcg.cli.arguments import parser
from parcg.methods import NAMES as METHODS
from parcg.preconditioners import choice

RELEASED = Path(__file__).parents[1] / "samples/interface-0.1.0.json"
LATER = [RELEASED.with_name(f"interface-{commit}.json") for commit in ("28acc7d", "242c853")]
INTERNAL = {
    *("checked_vector", "common_type", "owners", "redistribute", "real_dots", "complex_dots"),
    *("of_count", "active_ranks", "as_part"),
    *(
        "operator",
        "correct",
        "for_type",
        "for_columns",
        "parts",
        "shares",
        "shares_of_range",
        "scaled",
        "norms",
        "of_offsets",
    ),
}


def public(name, thing):
    yield name, thing
    if inspect.ismodule(thing):
        for each in thing.__all__:
            yield from (
                public(f"{name}.{each}", getattr(thing, each)) if each not in ("KSP", "PC") else ()
            )  # needs petsc4py
    elif inspect.isclass(thing):
        for base in (base for base in thing.__mro__ if base.__module__.startswith("parcg")):
            for each, member in vars(base).items():
                if not each.startswith("_") and hasattr(member, "__get__"):
                    yield f"{name}.{each}", getattr(thing, each)


NAMES = dict(public("parcg", parcg))
# A user is handed these, but has no need to import them.
NAMES |= public("Minimum", import_module("parcg.optimize.minimize").Minimum)
NAMES |= public("State", import_module("parcg.solver.state").State)
# These are made by the package alone, so their constructors are not public.
RECEIVED = {"parcg.Matrix", "parcg.Reason", "parcg.Result", "Minimum", "State"}
CALLABLE = [name for name, thing in NAMES.items() if callable(thing) and name.split(".")[-1] not in INTERNAL]


def parameters(name, thing):
    if name in RECEIVED or thing is parcg.InputError:
        return []
    return [each for each in inspect.signature(thing).parameters.values() if each.name != "self"]


def sections(thing):
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(thing), flags=re.M)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def entries(section):
    return [
        name for line in re.findall(r"^(\w[\w, ]*?)(?: :.*)?$", section, re.M) for name in line.split(", ")
    ]


def check_sections(name, thing):
    found, expected = sections(thing), [each.name for each in parameters(name, thing)]
    if thing is parcg.Solver:  # it points to `solve` for the keywords
        assert expected[1:] == entries(sections(parcg.solve)["Parameters"])[3:] and "`solve`" in thing.__doc__
        expected = expected[:1]
    assert entries(found.get("Parameters", "")) == expected
    if inspect.isroutine(thing):
        assert ("Returns" in found) == (inspect.signature(thing).return_annotation is not None)


def check_example(name, thing):
    example = doctest.DocTestParser().get_doctest(sections(thing)["Examples"], {}, name, None, 0)
    report = []
    failed, tried = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert tried and not failed, "".join(report)


def is_vague(kind):
    if isinstance(kind, str):
        return bool(re.search(r"\bAny\b", kind))
    if isinstance(kind, list):
        return any(map(is_vague, kind))
    origin = getattr(typing.get_origin(kind), "__module__", "")
    if origin.startswith("numpy") or kind in (ArrayLike, DTypeLike):  # NumPy's own have Any inside them
        return False
    return kind in (inspect.Parameter.empty, typing.Any) or any(map(is_vague, typing.get_args(kind)))


def check_types(name, thing):
    function = getattr(thing, "fget", None) or getattr(thing, "func", thing)
    kinds = {each.name: each.annotation for each in parameters(name, function)}
    if inspect.isroutine(function):
        kinds["return"] = inspect.signature(function).return_annotation
    assert not [each for each, kind in kinds.items() if is_vague(kind)]


def test_every_public_name_has_a_docstring():
    assert {"parcg.Matrix.from_local", "parcg.Result.condition", "parcg.gallery.stokes2d"} < NAMES.keys()
    for name, thing in NAMES.items():
        # For want of a docstring, a dataclass gets its signature.
        text = inspect.getdoc(thing) if name.endswith(".set_up") else thing.__doc__  # that one is inherited
        assert text and not re.fullmatch(r"\w+\(.*\)", text), name
        assert text.startswith("Internal.") == (name.split(".")[-1] in INTERNAL), name


@pytest.mark.parametrize("name", CALLABLE)
def test_a_docstring_lists_each_parameter_once_and_what_is_returned(name):
    check_sections(name, NAMES[name])


@pytest.mark.parametrize("name", ["parcg", *CALLABLE])
def test_the_example_in_a_docstring_holds(name, tmp_path, monkeypatch):
    if name.endswith("_petsc"):
        pytest.importorskip("petsc4py")
    monkeypatch.chdir(tmp_path)
    check_example(name, NAMES[name])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["parcg.Result", "Minimum"])
def test_a_result_lists_its_attributes(name):
    assert set(NAMES[name].__dataclass_fields__) <= set(entries(sections(NAMES[name])["Attributes"]))


def test_the_help_of_solve_names_every_method_and_preconditioner():
    text = sections(parcg.solve)["Parameters"]
    for keyword, known in (
        ("method", METHODS),
        ("preconditioner", ("auto", "none", *choice.PRECONDITIONERS)),
    ):
        entry = re.search(rf"^{keyword} :.*\n((?: .*\n|\n)*)", text, re.M)[1]
        assert sorted(re.findall(r'^ +- "([\w-]+)"', entry, re.M)) == sorted(known)


def test_the_help_of_reason_names_every_member():
    assert set(parcg.Reason.__members__) <= set(entries(sections(parcg.Reason)["Attributes"]))


@pytest.mark.parametrize("name", CALLABLE + [name for name in NAMES if hasattr(NAMES[name], "__set_name__")])
def test_a_public_signature_has_real_types(name):
    check_types(name, NAMES[name])


def signature(name, thing):
    return [f"{each.name} {each.kind.name} {_default(each)}" for each in parameters(name, thing)]


def _default(parameter):
    return "required" if parameter.default is parameter.empty else repr(parameter.default)


def flags(command, name):
    for action in command._actions:
        if isinstance(action, argparse._SubParsersAction):
            for each, inner in action.choices.items():
                yield from flags(inner, f"{name} {each}")
            continue
        kind = getattr(action.type, "__name__", None)
        for flag in action.option_strings or [action.dest]:
            yield f"{name} {flag}: {kind}, nargs {action.nargs}, required {action.required}"
            yield f"{name} {flag}: default {action.default!r}"
            yield from (f"{name} {flag}: choice {choice}" for choice in action.choices or ())


def attributes():
    A, states = parcg.gallery.poisson2d(4), []
    result = parcg.solve(A, np.ones(A.rows.stop - A.rows.start), callback=states.append)
    made = [A, A.rows, result, result.reason, states[0], parcg.Solver(A), parcg.NotConverged(result)]
    made += [parcg.Operator(abs, A.rows), parcg.minimize(lambda x: (x @ x, 2 * x), result.x)]
    kinds = (getattr(parcg.preconditioners, name) for name in parcg.preconditioners.__all__)
    made += [kind() for kind in kinds if inspect.isclass(kind) and kind is not parcg.preconditioners.AMS]
    inherited = {*dir(RuntimeError), *parcg.Reason.__members__}
    for thing in made:
        yield from (f"{type(thing).__name__}.{n}" for n in dir(thing) if n[0] != "_" and n not in inherited)


def surface():
    return {
        "names": sorted(NAMES),
        "attributes": sorted(attributes()),
        "reasons": [f"{reason.name} {reason.value} {reason.converged}" for reason in parcg.Reason],
        "methods": list(METHODS),
        "preconditioners": ["auto", "none", *choice.PRECONDITIONERS],
        "flags": list(flags(parser(), "parcg")),
        "signatures": {name: signature(name, NAMES[name]) for name in CALLABLE},
    }


def keeps(old, new):
    """Whether a signature has only gained optional parameters, none of them before a positional one."""
    positional = [each for each in old if "POSITIONAL" in each]
    return (
        new[: len(positional)] == positional
        and [each for each in new if each in old] == old
        and not any(each.endswith(" required") for each in new if each not in old)
    )


def test_a_signature_may_only_gain_optional_parameters():
    a, b, c = "a POSITIONAL_OR_KEYWORD required", "b POSITIONAL_OR_KEYWORD 1", "c KEYWORD_ONLY 1"
    assert keeps([a, c], [a, b, c])
    for changed in ([a], [b, a, c], [a, "c KEYWORD_ONLY 2"], [a, c, "d KEYWORD_ONLY required"]):
        assert not keeps([a, c], changed)


def with_todays_method(released):
    """The default method has come to mean "what suits", which is still CG wherever CG works."""
    for name in ("parcg.solve", "parcg.Solver"):
        signature = released["signatures"][name]
        signature[signature.index("method KEYWORD_ONLY 'cg'")] = "method KEYWORD_ONLY 'auto'"
    return released


def test_what_was_released_is_kept():
    # Two defaults have come to mean "what suits": a file's block size, and the command's method.
    text = RELEASED.read_text().replace("--block-size: default 1", "--block-size: default None")
    for command in ("solve", "compare"):
        text = text.replace(f"{command} --method: default 'cg'", f"{command} --method: default 'auto'")
    text = text.replace("--maxiter: int", "--maxiter: _whole")  # which takes 1e4 too
    released, now = with_todays_method(json.loads(text)), surface()
    reading = released["signatures"]["parcg.read_matrix"]
    reading[reading.index("block_size KEYWORD_ONLY 1")] = "block_size KEYWORD_ONLY None"
    del released["ksp"]  # compared where petsc4py is
    for name, old in released.pop("signatures").items():
        assert keeps(old, now["signatures"][name]), name
    for kind, old in released.items():
        assert not set(old) - set(now[kind]), kind


@pytest.mark.parametrize("release", LATER, ids=lambda path: path.stem)
def test_what_a_later_release_added_is_kept(release):
    released, now = with_todays_method(json.loads(release.read_text())), surface()
    del released["ksp"]
    for name, old in released.pop("signatures").items():
        assert keeps(old, now["signatures"][name]), name
    for kind, old in released.items():
        assert not set(old) - set(now[kind]), kind


def ksp_signatures():
    return {name: signature(name, thing) for name, thing in public("KSP", parcg.petsc.KSP)}


def test_the_ksp_has_help_and_types_and_keeps_what_was_released():
    pytest.importorskip("petsc4py")
    for release in (RELEASED, *LATER):
        for name, old in json.loads(release.read_text())["ksp"].items():
            assert keeps(old, ksp_signatures()[name]), name
    for name, thing in (*public("KSP", parcg.petsc.KSP), *public("PC", parcg.petsc.PC)):
        if inspect.isclass(thing):
            check_sections(name, thing)
            check_example(name, thing)
        else:  # only PETSc calls the methods
            assert inspect.getdoc(thing), name
        check_types(name, thing)


if __name__ == "__main__":  # with a release on PYTHONPATH, and petsc4py, this prints its file
    json.dump(surface() | {"ksp": ksp_signatures()}, sys.stdout, indent=1)
    print()
