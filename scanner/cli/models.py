"""scanner models"""

import json

import click
import tomli_w

import scanner
from scanner.common.errors import InputError, unknown
from scanner.common.tables import Table
from scanner.common.wording import aligned, describe_range, describe_value


@click.command()
@click.argument("name", required=False)
@click.option("--toml", "as_toml", is_flag=True, help="Print NAME as a model file to edit.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def models(name: str | None, as_toml: bool, as_json: bool) -> None:
    """Show the built-in maps: equations, defaults and sources."""
    described = {key: model.describe() for key, model in scanner.list_models().items()}
    if name is not None:
        if name not in described:
            raise unknown("model", name, described)
        described = {name: described[name]}
    if as_toml:
        if name is None or as_json:
            raise InputError(
                "--toml goes with one model's name, as in: scanner models henon --toml"
            )
        click.echo(tomli_w.dumps(described[name]), nl=False)
    elif as_json:
        click.echo(json.dumps(described, indent=2))
    else:
        click.echo("\n\n".join(map(_as_text, described.values())))


def _as_text(tables: Table) -> str:
    model = tables["model"]
    lines = [f"{model['name']}: {model['description']}", f"  Source: {model['source']}", ""]
    for name, text in model["equations"].items():
        wrap = f"  (mod {model['wrap'][name]:g})" if name in model.get("wrap", {}) else ""
        lines.append(f"  {name}' = {text}{wrap}")
    lines += [f"  {name} = {text}" for name, text in model.get("let", {}).items()]

    rows = [("", "default", "valid", "")]
    for suffix, table in ((" (start)", tables["start"]), ("", tables["parameters"])):
        for name, default in table.items():
            valid = describe_range(model["ranges"].get(name, ("-inf", "inf")))
            rows.append((name + suffix, describe_value(default), valid, model["meanings"][name]))
    return "\n".join([*lines, "", *(f"  {row}" for row in aligned(rows))])
