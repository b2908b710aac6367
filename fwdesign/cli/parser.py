"""Our use of Click: options as plain values, help under headings, and no repeated option."""

from collections.abc import Callable
from typing import Any

import click

from fwdesign.support.errors import InputError

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


class Grouped(click.Option):
    """An option that the help lists under a heading."""

    def __init__(self, *names: Any, heading: str, **attributes: Any) -> None:
        super().__init__(*names, **attributes)
        self.heading = heading


class Command(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Refuse a repeated option, of which Click would keep only the last."""
        _, _, given = self.make_parser(ctx).parse_args(list(args))
        for each in given:
            if given.count(each) > 1 and not each.multiple:
                raise InputError(f"{each.opts[-1]} was given more than once.")
        return super().parse_args(ctx, args)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "heading", "Options"), []).append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records)


def option(
    names: str, metavar: str | None, help: str, parse: Any = None, **more: Any
) -> dict[str, Any]:
    """`parse` turns the text into the argument. With no metavar, the option is a flag."""
    if parse is not None:
        more["callback"] = lambda _, __, text: None if text is None else parse(text)
    if metavar is None and "/" not in names:
        more["is_flag"] = True
    shown = more.get("default") is not None and metavar is not None
    return {"names": names.split(), "metavar": metavar, "help": help, "show_default": shown, **more}


def group(heading: str, *options: dict[str, Any]) -> Decorator:
    def apply(function: Callable[..., Any]) -> Callable[..., Any]:
        for each in reversed(options):
            attributes = dict(each)
            names = attributes.pop("names")
            add_option = click.option(*names, cls=Grouped, heading=heading, **attributes)
            function = add_option(function)
        return function

    return apply
