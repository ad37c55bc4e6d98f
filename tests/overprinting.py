"""Judging a figure from its artists' boxes."""

from itertools import combinations

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.legend import Legend
from matplotlib.text import Text


def drawn_texts(figure):
    """Returns the box of each text that a drawing shows outside a legend."""
    found, draw = {}, Text.draw

    def recording(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            found[text] = Text.get_window_extent(text, renderer)

    Text.draw = recording
    try:
        FigureCanvasAgg(figure).draw()
    finally:
        Text.draw = draw
    within = {text for legend in figure.findobj(Legend) for text in legend.findobj(Text)}
    return {text: box for text, box in found.items() if text not in within}


def faults(figure):
    """Lists what is clipped or overprinted. Boxes may touch by a point, and their ink not."""
    texts, point = drawn_texts(figure), figure.dpi / 72
    boxes = [(text.get_text(), box.padded(-point / 2)) for text, box in texts.items()]
    for legend in figure.findobj(Legend):
        name = f"the legend of {legend.get_texts()[0].get_text()}"
        boxes.append((name, legend.get_window_extent().padded(-point / 2)))
    found = [f"{a} is over {b}" for (a, x), (b, y) in combinations(boxes, 2) if x.overlaps(y)]
    found += [
        f"{name} is clipped"
        for name, box in boxes
        if not (figure.bbox.contains(*box.p0) and figure.bbox.contains(*box.p1))
    ]
    for ax in (ax for ax in figure.axes if ax.name != "3d" and ax.get_visible()):
        own = {text.get_text() for text in ax.texts} | {
            f"the legend of {x.get_texts()[0].get_text()}" for x in ax.findobj(Legend)
        }
        found += [f"{n} is over a panel" for n, x in boxes if n not in own and x.overlaps(ax.bbox)]
    return found
