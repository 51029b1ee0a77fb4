"""HTML in which users' text stays text."""

import html
from collections.abc import Iterable, Sequence


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def row(tag: str, cells: Sequence[object]) -> str:
        return (
            "<tr>" + "".join(f"<{tag}>{html.escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"
        )

    head = row("th", header) if header else ""
    return f"<table>{head}{''.join(row('td', cells) for cells in rows)}</table>"
