"""Reading a report as a browser would."""

from lxml import html


def page_of(text):
    return html.fromstring(text)


def words_of(node):
    return " ".join(node.text_content().split())


def table_after(page, heading):
    """Its rows, each as a dict by the column's name."""
    (table,) = page.xpath("(//h2|//h3)[.=$text]/following::table[1]", text=heading)
    header, *rows = ([words_of(cell) for cell in row] for row in table.iter("tr"))
    return [dict(zip(header, row, strict=True)) for row in rows]


def facts_of(page):
    return {words_of(name): words_of(name.getnext()) for name in page.iter("dt")}
