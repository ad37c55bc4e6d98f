"""Writes the parts of the manual that come from the code.

    python -m docs.tools.reference

Each stands between `<!-- begin NAME ARGUMENTS -->` and `<!-- end -->`, and NAME is one of `PARTS`.
"""

import inspect
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import click

import scanner
from docs.tools.examples import PAGES, ROOT
from scanner.cli import main
from scanner.common.tables import Table
from scanner.common.wording import (
    defaults_of,
    describe_sampling,
    describe_value,
    equation_lines,
    is_flow,
)
from scanner.job.reading import read_job
from scanner.measures.base import Field

_PART = re.compile(r"(<!-- begin (\w+)(.*?) -->\n).*?(<!-- end -->)", re.DOTALL)
_SECTION = re.compile(r"^(Args|Returns|Raises):\n", re.MULTILINE)
_LINE = 88
# A model of each kind, with all that adds a field. Its variables stand for any others.
_SAMPLE: Table = {
    "start": {"x": 1, "y": 1},
    "parameters": {"dose": 0},
    "axes": {"x": [1, 2]},
    "equilibrium": {"ogy": "dose"},
    "paradox": {"of": "x", "dose": "dose"},
    "quantities": {"NAME": "y"},
    "itinerary": {"of": "y > 0"},
}
_KINDS = {"": "x = dose y; y = x", "Flows only: ": "dx/dt = dose y; dy/dt = x"}


def table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [heads, ["---"] * len(heads), *rows]
    cells = ([cell.replace("|", r"\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def fenced(language: str, *lines: str) -> str:
    return "\n".join([f"```{language}", *lines, "```"])


def job(path: str, name: str = "") -> str:
    """Without its opening comment, for which the page has words of its own."""
    text = re.sub(r"\A(#.*\n)+", "", (ROOT / path).read_text("utf-8"))
    return fenced("toml", f"# {name or path}", text.strip())


def commands() -> str:
    parts = []
    for name, command in sorted(main.commands.items()):
        context = click.Context(command, info_name=f"scanner {name}")
        usage = " ".join([f"scanner {name}", *command.collect_usage_pieces(context)])
        options = [p for p in command.params if isinstance(p, click.Option)]
        records = filter(None, (option.get_help_record(context) for option in options))
        rows = [(_as_code(flags), _help(text)) for flags, text in records]
        parts += [f"## {name}", f"`{usage}`", inspect.cleandoc(command.help or "")]
        parts += [table(["Option", "Meaning"], rows)] if rows else []
    return "\n\n".join(parts)


def _as_code(flags: str) -> str:
    return "`" + re.sub(r"\[(.*)\]", lambda choices: choices[1].replace("|", ", "), flags) + "`"


def _help(text: str) -> str:
    text = re.sub(r"\s*\[default: (.*?)\]$", r" Default: \1.", text)
    return re.sub(r"\s*\[x>=\d+\]", "", text).replace(" [required]", "Required.").strip()


def api() -> str:
    names = sorted(n for n in scanner.__all__ if not n.startswith("_"))
    first = ["scan", "open_result", "Result", "plot", "Model"]
    ordered = first + sorted((n for n in names if n not in first), key=lambda n: n[0].isupper())
    return "\n\n".join(_documented(name, getattr(scanner, name)) for name in ordered)


def _documented(name: str, subject: Any) -> str:
    opening, *rest = _SECTION.split(inspect.getdoc(subject) or "")
    sections = dict(
        zip(rest[::2], map(inspect.cleandoc, ("\n" + x for x in rest[1::2])), strict=True)
    )
    parts = [f"## {name}"]
    if "Args" in sections:
        parts.append(fenced("text", _signature(name, subject)))
    for paragraph in opening.strip().split("\n\n"):
        shown = re.sub(r" +# doctest:.*", "", paragraph)
        parts.append(fenced("pycon", shown) if shown.startswith(">>>") else shown)
    if "Args" in sections:
        entries = re.findall(r"^(\S[^:]*): (.*(?:\n .*)*)", sections.pop("Args"), re.MULTILINE)
        rows = [(f"`{key}`", " ".join(text.split())) for key, text in entries]
        parts.append(table(["Argument", "Meaning"], rows))
    parts += [f"**{key}:** {' '.join(text.split())}" for key, text in sections.items()]
    if inspect.isclass(subject) and (rows := _members(subject)):
        parts.append(table(["Member", "Meaning"], rows))
    return "\n\n".join(parts)


def _signature(name: str, subject: Callable[..., Any]) -> str:
    signature = inspect.signature(subject)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    lines = [f"scanner.{name}"]
    for piece in re.findall(r".+?(?:, |$)", str(inspect.Signature(bare))):
        if len(lines[-1] + piece) > _LINE:
            lines.append(" " * 4)
        lines[-1] += piece
    return "\n".join(map(str.rstrip, lines))


def _members(kind: type) -> list[tuple[str, str]]:
    rows = []
    for name, member in vars(kind).items():
        if not name.startswith("_") and (text := inspect.getdoc(member)):
            arguments = [*inspect.signature(member).parameters][1:] if callable(member) else None
            call = "" if arguments is None else f"({', '.join(arguments)})"
            rows.append((f"`{name}{call}`", " ".join(text.split())))
    return rows


def models() -> str:
    parts = []
    for name, model in scanner.list_models().items():
        tables = model.describe()
        about = tables["model"]
        rows = [
            (
                f"`{key}`" + " (start)" * is_start,
                f"`{default}`" if isinstance(default, str) else describe_value(default),
                valid,
                meaning,
            )
            for key, is_start, default, valid, meaning in defaults_of(tables)
        ]
        sampled = f" It is sampled {describe_sampling(about)}." if is_flow(about) else ""
        text = f"{about['description']}.{sampled} Source: {about['source']}.".replace("*", r"\*")
        parts += [f"## {name}", text, fenced("text", *equation_lines(about))]
        parts.append(table(["Name", "Default", "Valid", "Meaning"], rows))
    return "\n\n".join(parts)


def fields(measure: str) -> str:
    """The fields of the second variable and multiplier repeat those of the first."""
    rows: dict[str, tuple[str, ...]] = {}
    for prefix, equations in _KINDS.items():
        model = {"equations": equations, "populations": ["x"]}
        if measure == "synchrony":
            model = {"equations": "x[i][n+1] = dose y; y = mean(x)", "indices": {"i": 2}}
        measures = [measure, "equilibrium", "paradox"]
        if measure == "steady":
            model, measures = {"equations": _KINDS["Flows only: "]}, [measure]
        found = read_job(_SAMPLE | {"model": model, "measure": measures}, {})
        for field in next(m for m in found.measures if m.name == measure).fields:
            if not re.search(r"_y$|2_", field.name):
                rows.setdefault(
                    field.name, (f"`{field.name}`", field.dtype, prefix + _meaning(field))
                )
    return table(["Field", "Type", "Meaning"], rows.values())


def _meaning(field: Field) -> str:
    classes = ", ".join(f"{value} `{name}`" for value, name in enumerate(field.classes))
    along = f", along `{field.index}`" if field.index else ""
    return field.long_name + along + (f": {classes}" if classes else "")


PARTS: dict[str, Callable[..., str]] = {
    part.__name__: part for part in (job, commands, api, models, fields)
}


def current(page: Path) -> str:
    """The page, with each of its parts written afresh."""

    def written(found: re.Match[str]) -> str:
        return f"{found[1]}\n{PARTS[found[2]](*found[3].split())}\n\n{found[4]}"

    return _PART.sub(written, page.read_text("utf-8"))


if __name__ == "__main__":
    for page in PAGES:
        if (text := current(page)) != page.read_text("utf-8"):
            page.write_text(text, encoding="utf-8")
            print(f"Wrote {page.relative_to(ROOT)}")
