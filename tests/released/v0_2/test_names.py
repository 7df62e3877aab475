"""Names, import paths and signatures."""

import inspect
import json
from functools import reduce
from importlib import import_module
from pathlib import Path

import learnrmpc as lr

SIGNATURES = json.loads((Path(__file__).with_name("files") / "signatures.json").read_text())
ONLY_IN_THEIR_MODULES = {"Coverage", "ParametricQP", "AffineMap"}


def find(path):
    module, name = path.split(":")
    return reduce(getattr, name.split("."), import_module(module))


def test_a_module_hands_out_the_same_objects_as_the_package():
    for path in SIGNATURES:
        module, name = path.split(":")
        assert callable(find(path)), path
        if "." not in name and name not in ONLY_IN_THEIR_MODULES and module != "learnrmpc.plotting":
            assert find(path) is getattr(lr, name) and name in lr.__all__ and name in dir(lr), path


def test_every_argument_keeps_its_name_place_and_default():
    for path, released in SIGNATURES.items():
        if released is None:
            continue
        parameters = inspect.signature(find(path)).parameters
        for place, (argument, kind, *default) in enumerate(released):
            parameter = parameters[argument]
            assert parameter.kind.name in (kind, "POSITIONAL_OR_KEYWORD"), (path, argument)
            if kind == "POSITIONAL_OR_KEYWORD":
                assert list(parameters).index(argument) == place, (path, argument)
            if default:
                assert json.loads(json.dumps([parameter.default])) == default, (path, argument)
        for argument in parameters.keys() - {row[0] for row in released}:
            assert parameters[argument].default is not inspect.Parameter.empty, (path, argument)
