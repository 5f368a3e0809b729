"""The `segment` command."""

import json
from typing import Any

import click

from dkmeans.cli.flags import Flag, flag_name
from dkmeans.cli.log import Log
from dkmeans.cli.text import counted, heading, printable, table
from dkmeans.errors import InputError
from dkmeans.job.config import Config, read_config
from dkmeans.job.segment_settings import SegmentSettings
from dkmeans.job.storage import Location
from dkmeans.settings import DisplaySettings, OutputSettings

_MOST_COLORS = 64


def _option(key: str, metavar: str) -> click.Option:
    field = SegmentSettings.model_fields[key]
    default = "" if field.is_required() else f" Default: {field.default}."
    return click.Option(
        [flag_name(key), key], metavar=metavar, help=f"{field.description}{default}"
    )


@click.command(
    params=[
        _option("k", "K"),
        Flag("output", "OUT.png", "Where to write the repainted image."),
        _option("color_space", "rgb|lab"),
        _option("position_weight", "X"),
        *(Flag(key) for key in ("seed", "overwrite", "json", "quiet", "log_format")),
        click.Option(["--config"], metavar="FILE", help="TOML file with keys named as the flags."),
    ],
    short_help="Repaint an image with K colors.",
    epilog="""\b
Examples:
  dkmeans segment photo.jpg -k 5 -o poster.png
  dkmeans segment photo.jpg -k 12 --position-weight 1 -o regions.png
  dkmeans segment logo.png -k 3 --color-space lab --json""",
)
@click.argument("image", required=False, metavar="IMAGE")
@click.pass_context
def segment(context: click.Context, image: str | None, config: str | None, **flags: Any) -> None:
    """Find the K main colors of IMAGE, and print them with their shares.

    With -o, write a PNG in which each pixel has its cluster's color.
    """
    loaded = read_config(config, ("input", *flags)) if config else Config()
    given = {key: value for key, value in flags.items() if value is not None}
    values = loaded.values | given
    names = {key: flag_name(key) for key in flags}
    names |= {key: f"{key} in {config}" for key in loaded.values if key not in given}

    def only(*keys: str) -> dict[str, Any]:
        return {key: values[key] for key in keys if key in values}

    display = DisplaySettings.checked(only("json", "quiet", "log_format"), names)
    log = context.ensure_object(Log)
    log.as_json, log.quiet = display.log_format == "json", display.quiet
    image = image or values.get("input")
    if not isinstance(image, str):
        raise InputError("Name one image, as in 'dkmeans segment photo.jpg -k 5 -o out.png'.")
    settings = SegmentSettings.checked(only(*SegmentSettings.model_fields), names)
    target = OutputSettings.checked(only("output", "overwrite"), names)
    output = Location.of(target.output, loaded.storage_options) if target.output else None

    from dkmeans.job.segmenting import segment_file

    source = Location.of(image, loaded.storage_options)
    summary = segment_file(source, output, settings, overwrite=target.overwrite)
    log.end_progress()
    lines = [json.dumps(summary)] if display.print_json else _palette_view(summary, output)
    click.echo("\n".join(lines))
    log.done(target.output)


def _palette_view(summary: dict[str, Any], output: Location | None) -> list[str]:
    palette = summary["palette"][:_MOST_COLORS]
    cells = [
        [str(c["id"]), c["color"], *map(str, c["rgb"]), f"{c['size']:,}", f"{c['proportion']:.1%}"]
        for c in palette
    ]
    header, *rows = table(
        ["cluster", "color", "red", "green", "blue", "pixels", "share"], cells, 80
    )
    size = f"{summary['width']} x {summary['height']} pixels"
    lines = [heading(f"{counted(summary['n_clusters'], 'color')} in {size}"), "", header]
    for row, color in zip(rows, palette, strict=True):
        lines.append(f"{row}  {click.style('    ', bg=tuple(color['rgb']))}")
    if hidden := summary["n_clusters"] - len(palette):
        lines.append(f"... and {counted(hidden, 'more color')}; --json lists them all")
    if transparent := summary["n_transparent"]:
        lines += ["", f"Not counted: {counted(transparent, 'transparent pixel')}."]
    return [*lines, "", f"The result is in {printable(str(output))}"] if output else lines
