"""Makes flags from the settings classes, and shows them in groups."""

from collections.abc import Collection, Iterator
from typing import Any, Literal, get_args, get_origin

import click
from pydantic.fields import FieldInfo

from dkmeans.settings import (
    DetailSettings,
    DisplaySettings,
    FitSettings,
    OutputSettings,
    ReadSettings,
    RunSettings,
    SegmentSettings,
)

FIELDS: dict[str, FieldInfo] = {
    field.alias or name: field
    for settings in (
        ReadSettings,
        FitSettings,
        DetailSettings,
        RunSettings,
        OutputSettings,
        DisplaySettings,
    )
    for name, field in settings.model_fields.items()
}

GROUPS = {
    "Job": ("k", "output"),
    "Columns": ("columns", "exclude", "weight", "keep", "missing"),
    "Text files (detected unless given)": (
        *("sep", "decimal", "encoding", "header", "comment", "skip_rows", "na_values"),
    ),
    "Space": ("scale", "metric", "p", "column_weights", "center"),
    "Search": (
        *("init", "refine", "oversampling_factor", "n_init", "patience", "max_iter", "tol"),
        *("seed", "sample", "time_limit"),
    ),
    "Where": ("workers", "scheduler", "threads", "memory_limit", "scratch", "wait"),
    "Output": (
        *("labels", "labels_format", "report", "outliers", "covariances", "show"),
        *("overwrite", "resume", "checkpoint", "checkpoint_every"),
    ),
    "Terminal": ("json", "quiet", "log_format"),
}

LISTS = ("columns", "exclude", "keep", "na_values", "column_weights")
"""The settings whose flag takes values between commas, and may be repeated."""

_SHORT = {"k": "-k", "output": "-o", "quiet": "-q"}
_PLACEHOLDERS = {
    "K": ("k",),
    "OUT": ("output",),
    "A,B": ("columns", "exclude", "keep", "na_values"),
    "A=W,B=W": ("column_weights",),
    "COLUMN": ("weight",),
    "NAME": ("metric", "encoding"),
    "METHOD|PATH": ("init",),
    "X": ("p", "tol", "oversampling_factor"),
    "ROWS": ("sample",),
    "SECONDS": ("time_limit", "wait", "checkpoint_every"),
    "ADDRESS|FILE": ("scheduler",),
    "SIZE": ("memory_limit",),
    "PATH": ("scratch", "checkpoint"),
    "TEXT": ("sep", "comment"),
}


def flag_name(key: str) -> str:
    return "-k" if key == "k" else "--" + key.replace("_", "-")


def is_switch(key: str) -> bool:
    return key in FIELDS and FIELDS[key].annotation in (bool, bool | None)


def placeholder(key: str) -> str:
    """Return what stands for the flag's value in the help: its choices, or a word."""
    annotation = FIELDS[key].annotation
    for part in (annotation, *get_args(annotation)):
        if get_origin(part) is Literal:
            return "|".join(get_args(part))
    return next((word for word, keys in _PLACEHOLDERS.items() if key in keys), "N")


def default_text(key: str) -> str:
    """Return the default as a user would write it, or "" if it goes without saying."""
    field = FIELDS[key]
    if field.is_required() or field.default in (None, ()) or field.default is False:
        return ""
    if field.default is True:
        return "on"
    return f"{field.default:g}" if isinstance(field.default, float) else str(field.default)


class Flag(click.Option):
    """Collects text only. The settings classes judge it, so that a config gets the same checks."""

    def __init__(self, key: str, metavar: str | None = None, help: str | None = None) -> None:
        name = flag_name(key)
        names = list(dict.fromkeys([_SHORT.get(key, name), name]))
        default = default_text(key)
        help = help or f"{FIELDS[key].description}{f' Default: {default}.' if default else ''}"
        if is_switch(key):
            names[-1] = f"{name}/--no-{name[2:]}"
            super().__init__([*names, key], default=None, help=help)
        else:
            metavar = metavar or placeholder(key)
            super().__init__([*names, key], metavar=metavar, multiple=key in LISTS, help=help)

    def get_help_record(self, ctx: click.Context) -> tuple[str, str]:
        # Every switch has a --no- form, to override a config. Help shows the ones worth typing.
        negative = self.secondary_opts if FIELDS[str(self.name)].default is not False else []
        names = " / ".join([", ".join(self.opts), *negative])
        return f"{names} {self.metavar or ''}".rstrip(), self.help or ""


def segment_flag(key: str, metavar: str) -> click.Option:
    field = SegmentSettings.model_fields[key]
    default = "" if field.is_required() else f" Default: {field.default}."
    return click.Option(
        [flag_name(key), key], metavar=metavar, help=f"{field.description}{default}"
    )


def flags(keys: Collection[str], **special: tuple[str, str]) -> list[click.Parameter]:
    """Return --config and a flag for each key. `special` gives some a placeholder and help."""
    config = click.Option(
        ["--config"],
        metavar="FILE",
        help="TOML file whose keys are named as the flags. A flag overrides it.",
    )
    return [*(Flag(key, *special.get(key, ())) for key in FIELDS if key in keys), config]


class GroupedCommand(click.Command):
    """A command whose help lists its flags by topic."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, options in self._grouped(ctx):
            records = [record for option in options if (record := option.get_help_record(ctx))]
            if records:
                with formatter.section(title):
                    formatter.write_dl(records, col_max=24)

    def _grouped(self, ctx: click.Context) -> Iterator[tuple[str, list[Any]]]:
        options = {p.name: p for p in self.get_params(ctx) if isinstance(p, click.Option)}
        extras = {"Job": ("config",), "Terminal": ("help",)}
        for title, keys in GROUPS.items():
            yield title, [options[key] for key in (*keys, *extras.get(title, ())) if key in options]
