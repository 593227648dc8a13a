"""Know the formats that we do not read by their first bytes, so as to refuse them by name."""

import re
from pathlib import Path

READABLE = "Save the table as CSV, TSV, Excel, Parquet, NumPy or JSON Lines (an object a line)."
_TIME = rb"[-+.,\deE]+[ \t]+[012]?\d:[0-5]\d[ \r]*"  # after a number
_OTHERS = {
    "ARFF": rb"(?i)\s*(%[^\r\n]*[\r\n]\s*)*@relation\s",
    "Feather or Arrow": rb"ARROW1\0|FEA1\0|\xff{4}..\0\0",
    "HDF5 or NetCDF": rb"\x89HDF|CDF[\x01\x02\x05]",
    "MATLAB": rb"MATLAB \d\.\d MAT-file",
    "Matrix Market": rb"%%MatrixMarket",
    "PDF": rb"%PDF-\d",
    "pickle or PyTorch": rb"\x80[\x02-\x05]|PK\x03\x04.{26}[^/]*/data\.pkl",
    "plain JSON": rb'\s*\[(\s*[{\["]|[-\d., ]+\]\s*$)',  # an object may be JSON Lines
    "R data": rb"RD[XA][23]\n|X\n\0\0\0",
    "SAS": rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
    "SPSS": rb"\$FL[23]@",
    "SQLite": rb"SQLite format 3\0",
    "Stata": rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\0",
    # A label and then pairs such as 3:0.5, perhaps below comments and rows that are all zeros.
    # One pair that could be a time of day says nothing.
    "svmlight": (
        rb"((#[^\n]*|[-+.\d \r]*|%b)\n){0,99}(?!%b$)" % (_TIME, _TIME)
        + rb"[-+.,\deE]+([ \t]+(qid|\d+):[-+.\deE]+)+\s*(#|$)"
    ),
    "XML or HTML": rb"(?i)\s*<(\?xml|!doctype|!--|html|table[ >]|div[ >])",
}


def refuse_other_formats(start: bytes, path: Path) -> None:
    """Raise an error that names the format if a file's `start` shows one that we do not read."""
    for name, signature in _OTHERS.items():
        if re.match(signature, start, re.DOTALL | re.MULTILINE):
            raise not_read(name, path)


def not_read(name: str, path: Path) -> ValueError:
    return ValueError(f"{path} is in the format {name}, which is not read. {READABLE}")
