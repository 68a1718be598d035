"""Prints, as JSON, the public surface of whichever tunnelplane this interpreter imports."""

import dataclasses
import importlib
import inspect
import json
import pkgutil
import typing

import click
import msgspec

import tunnelplane
from tunnelplane.cli.main import program

PUBLIC_MODULES = ("", ".aio", ".sync", ".httpx", ".requests", ".middleware")
FILES = ("GatewayConfig", "SidecarConfig", "ConnectConfig")
# What a user may give, and for each command, call or section, what a user must give.
offered = {"commands": set(), "library": set(), "config": set()}
required = {}


def add_command(path, command):
    offer = offered["commands"].add
    offer(path)
    required[path] = []
    places = [each for each in command.params if isinstance(each, click.Argument)]
    for each in command.params:
        names = [f"#{places.index(each)}"] if each in places else each.opts + each.secondary_opts
        for name in names:
            offer(f"{path} {name}")
            for choice in getattr(each.type, "choices", ()):
                offer(f"{path} {name}={choice}")
        if each.multiple or each.nargs == -1:
            offer(f"{path} {names[0]}...")
        if each.envvar:
            offer(f"{path} ${each.envvar}")
        if each.required:
            required[path].append(names[0])
    if isinstance(command, click.Group):
        for name in command.list_commands(None):
            add_command(f"{path} {name}", command.get_command(None, name))


def add_arguments(path, function):
    offer = offered["library"].add
    required[path] = []
    if inspect.iscoroutinefunction(function):
        offer(f"await {path}")
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind is each.VAR_KEYWORD:
            for options in typing.get_args(each.annotation):
                for name in options.__optional_keys__ | options.__required_keys__:
                    offer(f"{path}({name}=)")
        elif each.kind is not each.VAR_POSITIONAL:
            if each.kind is not each.POSITIONAL_ONLY:
                offer(f"{path}({each.name}=)")
            if each.kind is not each.KEYWORD_ONLY:
                offer(f"{path}({each.name} at {place})")
            if each.default is each.empty:
                required[path].append(each.name)


def is_ours(value):
    return getattr(value, "__module__", "").startswith("tunnelplane")


def add_name(path, value):
    offer = offered["library"].add
    offer(path)
    if inspect.isfunction(value):
        add_arguments(path, value)
    elif inspect.isclass(value):
        # A program gets the other classes from our calls, and never makes one.
        made_by_users = issubclass(value, (Exception, msgspec.Struct))
        if made_by_users or path.split(".")[1] in ("httpx", "requests", "middleware"):
            add_arguments(path, value)
        for base in value.__mro__[1:]:
            if base.__name__ in tunnelplane.__all__ or issubclass(base, BaseException):
                offer(f"{path} is a {base.__name__}")
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        for field in fields:
            offer(f"{path}.{field.name}")
        for name in {name for base in filter(is_ours, value.__mro__) for name in vars(base)}:
            member = getattr(value, name, None)
            if not name.startswith("_"):
                add_name(f"{path}.{name}", member if inspect.isfunction(member) else None)
            elif name.endswith("__") and inspect.isfunction(member) and name != "__init__":
                offer(f"{path}.{name}")


def add_keys(path, annotation):
    if inspect.isclass(annotation) and issubclass(annotation, msgspec.Struct):
        fields = msgspec.structs.fields(annotation)
        required[path] = [field.encode_name for field in fields if field.required]
        for field in fields:
            offered["config"].add(f"{path}.{field.encode_name}")
            add_keys(f"{path}.{field.encode_name}", field.type)
    elif typing.get_origin(annotation) is typing.Literal:
        offered["config"].update(f"{path}: {choice}" for choice in typing.get_args(annotation))
    else:
        for inner in typing.get_args(annotation):
            add_keys(path, inner)


def main():
    add_command("tunnelplane", program)
    for suffix in PUBLIC_MODULES:
        module = importlib.import_module(f"tunnelplane{suffix}")
        for name in module.__all__:
            add_name(f"{module.__name__}.{name}", getattr(module, name))
    # The classes of the files are found by name, since their modules are free to move.
    members = {}
    for found in pkgutil.walk_packages(tunnelplane.__path__, "tunnelplane."):
        if "config" in found.name:
            members |= vars(importlib.import_module(found.name))
    for name in FILES:
        add_keys(name, members[name])
    print(json.dumps({"offered": offered, "required": required}, default=sorted))


if __name__ == "__main__":
    main()
