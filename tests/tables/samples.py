"""Small tables as text or as workbooks, and made-up files in the manner of agencies' exports."""

import io
import zipfile
from pathlib import Path

import openpyxl

EXPORTS = Path(__file__).with_name("exports")


def counts(*written, separator=","):
    rows = [
        ("state", "year", "cases"),
        *(("Utah", 2001 + n, f'"{w}"') for n, w in enumerate(written)),
    ]
    return delimited(rows, separator)


def places(*labels, column="state"):
    return f"{column},year,cases\n" + "".join(f'"{label}",2001,3\n' for label in labels)


def delimited(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def workbook(rows, change=lambda sheet: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([None if cell == "" else cell for cell in row])
    change(book.active)
    book.save(file := io.BytesIO())
    return file.getvalue()


def zipped(files):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def survstat(down, across, rows, columns, values):
    """Quoted UTF-16 under a line that names the axes, with empty cells for zeros."""
    body = [(label, *row) for label, row in zip(rows, values, strict=True)]
    lines = [(down, across), ("", *columns), *body]
    text = delimited([[f'"{cell or ""}"' for cell in line] for line in lines], "\t")
    return text.replace("\n", "\r\n").encode("utf-16")


def tabnet(down, rows, columns, values):
    """Latin-1 with titles, dashes for zeros, totals on two sides and notes below."""
    lines = [(down, *columns, "Total")]
    for label, row in [*zip(rows, values, strict=True), ("Total", values.sum(axis=0))]:
        lines.append((f'"{label}"', *(count or "-" for count in (*row, row.sum()))))
    titles = " Casos notificados - Estado\nCasos por Município e Mês\nPeríodo:2019\n"
    notes = " Fonte: Secretaria\n Notas:\n Dados de 2019; sujeitos a revisão, em 10/02/2020.\n&\n"
    return (titles + delimited(lines, ";") + notes).encode("latin-1")
