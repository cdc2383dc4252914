"""A table in the format that its file's name promises."""

from pathlib import Path
from typing import TYPE_CHECKING

from rollfolio.datasets.atomic import replacing
from rollfolio.engine.store.text import write_csv
from rollfolio.errors import ConfigError

if TYPE_CHECKING:
    import pandas as pd

OTHER_FORMATS = (
    ".xls .xlsm .xlsb .ods .duckdb .db .ddb .sqlite .feather .arrow .h5 .pkl .pickle .json .html "
    ".htm .xml .pdf .tex .zip .gz"
).split()


def check_table_name(path: Path) -> None:
    if path.is_dir() or path.suffix.lower() in OTHER_FORMATS:
        raise ConfigError(f"--out must name a .csv, .tsv, .xlsx or .parquet file, not {path}")


def write_table(frame: "pd.DataFrame", path: Path) -> None:
    """CSV, unless the name says otherwise."""
    suffix = path.suffix.lower()
    if suffix == ".xlsx":
        _write_xlsx(frame, path)
    elif suffix in (".parquet", ".pq"):
        with replacing(path) as temporary:
            frame.to_parquet(temporary, index=False)
    else:
        write_csv(frame, path, "\t" if suffix == ".tsv" else ",")


def _write_xlsx(frame: "pd.DataFrame", path: Path) -> None:
    import xlsxwriter

    cells = frame.astype(object).where(frame.notna(), None)
    options = {"in_memory": True, "default_date_format": "yyyy-mm-dd", "nan_inf_to_errors": True}
    with (
        replacing(path) as temporary,
        temporary.open("wb") as file,
        xlsxwriter.Workbook(file, options) as workbook,
    ):
        sheet = workbook.add_worksheet()
        # Left to itself, the writer turns some text into formulas and links.
        sheet.add_write_handler(str, lambda sheet, *cell: sheet.write_string(*cell))
        for number, row in enumerate([frame.columns, *cells.to_numpy()]):
            sheet.write_row(number, 0, row)
        sheet.freeze_panes(1, 0)
        sheet.autofit()
