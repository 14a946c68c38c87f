"""What the readers' tests share."""

from pathlib import Path

import openpyxl

CASES = Path(__file__).parents[1] / "cases"


def workbook(path, rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)
    return path


def rows_of(data):
    return data.to_frame().to_numpy().tolist()
