"""Prints a line for each command, flag, key and choice of whichever `proxy` it can import.

It runs as a script under every release, so it imports nothing from the tests.
"""

import enum
import typing

import click
import msgspec

from proxy.cli.main import main
from proxy.config.policy_schema import PolicyFile
from proxy.config.schema import Config


def commands(command, path):
    yield path
    arguments = [p for p in command.params if isinstance(p, click.Argument)]
    for parameter in command.params:
        if parameter in arguments:
            names = [f"argument {arguments.index(parameter) + 1}"]
            names += [f"{names[0]}, repeated"] * (parameter.nargs == -1)
        else:
            value = "" if parameter.is_flag else " VALUE"
            names = [name + value for name in parameter.opts + parameter.secondary_opts]
            names += [f"${parameter.envvar}"] * bool(parameter.envvar)
        yield from (f"{path} {name}" for name in names)
        if parameter in arguments and not parameter.required:
            yield f"{path} {names[0]}, optional"
        yield from (f"{path} {names[0]} = {x}" for x in getattr(parameter.type, "choices", ()))
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from commands(command.get_command(context, name), f"{path} {name}")


def keys(kind, path):
    if isinstance(kind, type) and issubclass(kind, msgspec.Struct):
        for field in msgspec.structs.fields(kind):
            yield f"{path}.{field.encode_name}"
            yield from keys(field.type, f"{path}.{field.encode_name}")
    elif isinstance(kind, enum.EnumType):
        yield from (f"{path} = {member.value}" for member in kind)
    elif typing.get_origin(kind) is typing.Literal:
        yield from (f"{path} = {value}" for value in typing.get_args(kind))
    else:
        for inner in typing.get_args(kind):
            yield from keys(inner, path)


if __name__ == "__main__":
    print(*commands(main, "dgproxy"), sep="\n")
    for name, root in ("config", Config), ("policy", PolicyFile):
        print(*keys(root, name), sep="\n")
