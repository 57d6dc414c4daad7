"""The `keepworth` command."""

import sys
from importlib import import_module

import click

_COMMANDS = (
    "serve",
    "demo",
    "check",
    "policies",
    "purge",
    "warm",
    "explain",
    "advise",
    "health",
    "replay",
    "ca",
)


class _LazyGroup(click.Group):
    """Imports only the command that is run."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = getattr(import_module(f"keepworth.cli.{cmd_name}"), cmd_name)
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Wraps each summary, where click would cut it at the end of the line."""
        rows = [
            (name, command.get_short_help_str(limit=sys.maxsize))
            for name in _COMMANDS
            if (command := self.get_command(ctx, name))
        ]
        with formatter.section("Commands"):
            formatter.write_dl(rows)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in _COMMANDS and not args[0].startswith("-") and not ctx.resilient_parsing:
            from keepworth_policies.registry import suggest

            ctx.fail(f"unknown command {args[0]!r}; {suggest(args[0], _COMMANDS)}")
        return super().resolve_command(ctx, args)


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="keepworth")
def main() -> None:
    """An HTTP caching proxy that keeps what is expensive to fetch."""
