"""Finding the description of the chart that was asked for, among those that measures offer."""

from dataclasses import replace

from scanner.common.errors import InputError
from scanner.common.names import spell_out
from scanner.common.typesetting import plain, symbol
from scanner.graphics.view import View
from scanner.measures import MEASURES
from scanner.measures.charts import Chart, Classes, Numbers, Panels


def default_name(view: View) -> str:
    offers = [offer for measure in view.header.measures if (offer := measure.default_chart(view))]
    return max(offers).name if offers else view.header.fields[0].name


def find_panels(view: View, name: str) -> Panels:
    """Where two measures describe one name, the later one builds on the earlier, and counts."""
    name, offers = spell_out(name), [measure.charts(view) for measure in view.header.measures]
    found = next((charts[name] for charts in reversed(offers) if name in charts), None)
    found = found or _plain_chart(view, name)
    panels = found if isinstance(found, Panels) else Panels([found])
    return panels._replace(charts=[replace(c, label=_label(view, c)) for c in panels.charts])


def _plain_chart(view: View, name: str) -> Chart:
    for measure in MEASURES.values():
        if name in measure.chart_names:
            raise InputError(f'this chart needs a scan with measure = "{measure.name}".')
    field = view.field(name)
    if field.index:
        raise InputError(f"'{name}' has {field.length} values a cell. Choose one, as in {name}_1.")
    return Classes(name) if field.classes or field.bits else Numbers(name)


def _label(view: View, chart: Chart) -> str:
    """By default the field's long name. In "mean of x", the variable is set as a symbol."""
    if chart.label:
        return chart.label
    long_name = view.field(chart.field).long_name
    words, _, variable = long_name.rpartition(" of ")
    text = plain(long_name)
    if words and chart.field.endswith(f"_{variable}"):
        text = f"{plain(words)} of {symbol(variable, view.job)}"
    return text[:1].upper() + text[1:]
