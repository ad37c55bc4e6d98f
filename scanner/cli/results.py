"""The commands that report: info, merge, plot, tongues, attractors, basin-entropy and models."""

import json
import re
from pathlib import Path
from typing import Any

import click
import tomli_w

import scanner
from scanner.cli.options import (
    PATH,
    format_options,
    global_option,
    mean_option,
    period_option,
    picture_options,
    result_argument,
    split_assignments,
)
from scanner.cli.printing import describe, print_listing
from scanner.common.errors import InputError, unknown
from scanner.common.tables import Table
from scanner.common.wording import (
    aligned,
    defaults_of,
    describe_sampling,
    describe_value,
    equation_lines,
    is_flow,
)


@click.command()
@result_argument
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--methods", is_flag=True, help="Print a paragraph for a paper's methods section.")
def info(result: Path, as_json: bool, methods: bool) -> None:
    """Show a scan's job, progress and share of each regime."""
    if as_json and methods:
        raise InputError("--methods prints a paragraph, and --json the data. Give one of them.")
    found = scanner.open_result(result).info()
    if methods:
        from scanner.analysis.methods import methods_paragraph

        click.echo(methods_paragraph(found))
    else:
        click.echo(json.dumps(found, indent=2) if as_json else "\n".join(describe(found)))


@click.command()
@result_argument
def merge(result: Path) -> None:
    """Join a scan's tiles into one file, or name the missing ones."""
    scanner.merge(result)
    click.echo(f"{result} is complete.", err=True)


@click.command()
@result_argument
@click.option(
    "-o",
    "--output",
    type=PATH,
    help="A .png, .pdf or .svg file. [default: a PNG beside the result]",
)
@click.option(
    "--field",
    metavar="NAME",
    help="A field, an expression of fields, tongues or diagram. [default: by the measures]",
)
@click.option("--at", multiple=True, metavar="AXIS=VALUE", help="Draw the slice nearest a value.")
@click.option("--limits", nargs=2, type=float, metavar="LOW HIGH", help="Ends of the colour scale.")
@click.option(
    "--bifurcations/--no-bifurcations",
    default=None,
    help="Find them and draw them on top. [default: on tongues and diagrams]",
)
@click.option("--overlay", metavar="FILE", help="Draw the output of 'bifurcations --json' on top.")
@click.option("--edges", is_flag=True, help="Outline the windows with their bifurcation curves.")
@period_option
@global_option
@click.option("--all-curves", is_flag=True, help="Also draw the parts that bound no stable cycle.")
@click.option("--lines", is_flag=True, help="Draw a line for each value of the second axis.")
@click.option("--slices", type=int, metavar="N", help="Draw N panels across the third axis.")
@click.option("--region", metavar="CLASS", help="Draw a class, such as sink, as a solid.")
@click.option(
    "--contours",
    is_flag=False,
    flag_value="",
    metavar="[FIELD]",
    help="Draw contours, of the chart's field or of another.",
)
@click.option("--levels", metavar="V1,V2,...", help="The values of the contours.")
@click.option("--where", metavar="CONDITION", help="Draw the cells that fail it pale.")
@click.option(
    "--best", metavar="[min|max]", help="Mark and print the best cell that meets --where."
)
@click.option("--label", metavar="TEXT", help="Replaces the field's name on the chart.")
@click.option("--cmap", metavar="NAME", help="A Matplotlib colour map.")
@mean_option
@picture_options
def plot(
    result: Path,
    output: Path | None,
    field: str | None,
    at: tuple[str, ...],
    bifurcations: bool | None,
    overlay: str | None,
    contours: str | None,
    levels: str | None,
    **options: Any,
) -> None:
    """Draw a period chart, a Lyapunov chart or any other field."""
    held = split_assignments(at, "--at", "AXIS=VALUE")
    opened = scanner.open_result(result)
    if output is None:
        suffix = "" if field in (None, "period") else f"-{field}"
        output = result.with_name(result.stem + re.sub(r"[^\w.+]+", "-", suffix)[:100] + ".png")
    options |= {"contours": contours or contours == "", "levels": levels and levels.split(",")}
    options |= {"overlay": overlay or bifurcations, "progress": True}
    if options["best"] and not field:
        raise InputError("--best needs the --field that is to be least or greatest.")
    scanner.plot(opened, output, field=field, at=held, **options)
    if options["best"]:
        found = scanner.best(opened, str(field), options["best"], where=options["where"], at=held)
        place = ", ".join(f"{name} = {value:.8g}" for name, value in found["cell"].items())
        click.echo(f"{field} = {found['value']:.8g} at {place}")
    click.echo(f"Wrote {output}", err=True)


@click.command()
@result_argument
@click.option("--most", type=click.IntRange(1), metavar="N", help="Keep only the N largest.")
@format_options
def tongues(result: Path, most: int | None, form: str) -> None:
    """List the Arnold tongues, with area, an interior point and Farey parents."""
    found = scanner.tongues(result)
    largest = sorted(found, key=lambda tongue: -tongue["area"])[:most]
    found = sorted(largest, key=lambda tongue: tongue["rotation"])
    rows = []
    for tongue in found:
        parents = tongue["parents"] or [[None, None]] * 2
        # A spreadsheet would read 1/5 as a date.
        if form == "csv":
            names = ("lower_p", "lower_q", "upper_p", "upper_q")
            first = [("p", tongue["p"]), ("q", tongue["q"])]
            last = list(zip(names, parents[0] + parents[1], strict=True))
        else:
            first = [("tongue", "{p}/{q}".format(**tongue))]
            last = [("parents", " ".join(f"{p}/{q}" for p, q in tongue["parents"]) or None)]
        middle = [(key, tongue[key]) for key in ("rotation", "area", "share")]
        periods = ("periods", " ".join(map(str, tongue["periods"])))
        rows.append([*first, *middle, *tongue["interior"].items(), *last, periods])
    print_listing(found, rows, form, "No cell has a locked rotation number.")


@click.command()
@result_argument
@format_options
def attractors(result: Path, form: str) -> None:
    """List a basin scan's attractors: kind, share and a point on each."""
    found = scanner.attractors(result)
    keys = ("label", "kind", "period", "pieces", "lyapunov", "share")
    rows = [[*((key, item[key]) for key in keys), *item["point"].items()] for item in found]
    for row, item in zip(rows, found, strict=True):
        # In CSV it comes last, since programs may count the columns before it.
        place = len(row) if form == "csv" else keys.index("lyapunov") + 1
        row.insert(place, ("lyapunov_error", item["lyapunov_error"]))
    for item in found:
        del item["points"]
    print_listing(found, rows, form, "No start led to an attractor.")


@click.command("basin-entropy")
@result_argument
@click.option("--box", type=int, default=5, show_default=True, help="Cells along a box's side.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def basin_entropy(result: Path, box: int, as_json: bool) -> None:
    """Give a basin scan's entropy, and the uncertainty exponent of its boundaries."""
    found = scanner.basin_entropy(result, box)
    if as_json:
        click.echo(json.dumps(found, indent=2))
        return
    del found["uncertain"]
    rows = [
        (key.replace("_", " "), "none" if x is None else f"{x:.4g}") for key, x in found.items()
    ]
    click.echo("\n".join(aligned(rows)))


@click.command()
@click.argument("name", required=False, metavar="[NAME, JOB or FILE.ode]")
@click.option("--toml", "as_toml", is_flag=True, help="Print NAME as a model file to edit.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def models(name: str | None, as_toml: bool, as_json: bool) -> None:
    """Show the built-in models, or how the equations in a file were understood."""
    described = {key: model.describe() for key, model in scanner.list_models().items()}
    understood = ""
    if name in described:
        described = {name: described[name]}
    elif name and (name.lower().endswith((".toml", ".ode")) or Path(name).is_file()):
        from scanner.job.explaining import explain
        from scanner.job.reading import read_job

        job = read_job({"model": name} if name.lower().endswith(".ode") else name, {}, 0)
        described, understood = {name: job.model.given.describe()}, explain(job)
    elif name is not None:
        raise unknown("model", name, described)
    if as_toml:
        if name is None or as_json:
            raise InputError(
                "--toml goes with one model's name, as in: scanner models henon --toml"
            )
        click.echo(tomli_w.dumps(described[name]), nl=False)
    elif as_json:
        click.echo(json.dumps(described, indent=2))
    else:
        click.echo(understood or "\n\n".join(map(_as_text, described.values())))


def _as_text(tables: Table) -> str:
    model = tables["model"]
    lines = [f"{model['name']}: {model['description']}", f"  Source: {model['source']}", ""]
    lines += [f"  {line}" for line in equation_lines(model)]
    lines += [f"  sampled {describe_sampling(model)}"] if is_flow(model) else []

    rows = [("", "default", "valid", "")]
    for name, is_start, default, valid, meaning in defaults_of(tables):
        rows.append(
            (name + (" (start)" if is_start else ""), describe_value(default), valid, meaning)
        )
    return "\n".join([*lines, "", *(f"  {row}" for row in aligned(rows))])
