"""Formats that are known but not read, each with the way to convert it."""

import re

from gpumaps.validation.names import listed

_TO_PARQUET = "and save it with .to_parquet"
_EDGES = "and write its edges with networkx.write_weighted_edgelist, for data.edges=true"
_NO_TABLE = "Name a table, an array or a folder of images."

_BY_BYTES = {
    rb"\x80[\x02-\x05]": "a pickle, which is not loaded because it could run code. If you trust it, load it "
    f"yourself {_TO_PARQUET} or numpy.save.",
    rb"\xd0\xcf\x11\xe0": "an old or a locked Office file, such as .xls. Save it as .xlsx, without a password.",
    rb"(RD[XA][23]\n)?X\n\0\0\0": "R's data. Write it from R with write.csv or arrow::write_parquet, or for single "
    "cells as .h5ad.",
    rb"SQLite format 3": f"an SQLite database. Query it with pandas.read_sql {_TO_PARQUET}.",
    rb".{8}DUCK": "a DuckDB database. Write a table from it with COPY ... TO 'table.parquet'.",
    rb"ORC.{0,64}\0": f"ORC. Read it with pandas.read_orc {_TO_PARQUET}.",
    rb"Obj\x01": "Avro. Read it with polars.read_avro and save it with .write_parquet.",
    rb"<stata_dta>|[q-s][\x01\x02]\x01\0": f"Stata's data. Read it with pandas.read_stata {_TO_PARQUET}.",
    rb"\$FL[23]": f"SPSS's data. Read it with pandas.read_spss {_TO_PARQUET}.",
    rb"\0{12}\xc2\xea\x81|HEADER RECORD\*": f"SAS's data. Read it with pandas.read_sas {_TO_PARQUET}.",
    rb"CDF[\x01\x02\x05]": "NetCDF. Open it with xarray and save a variable with numpy.save.",
    rb"SIMPLE  = ": "FITS. Open it with astropy and save the table as CSV, or the array with numpy.save.",
    rb"\xba\x16O/": "a fastText model. Name the .vec file that goes with it.",
    rb"Ix[A-Z][\w]..\0\0|Iw[A-Z]\w..\0\0": "a Faiss index. Get its vectors with reconstruct_n, and numpy.save them.",
    rb".{257}ustar": "a tar archive. Unpack it, and name the folder or a file in it.",
    rb"7z\xbc\xaf|Rar!\x1a|\xff\x06\0\0sNaPpY": "an archive that gpumaps cannot unpack. Unpack it first.",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*|RIFF....WEBP": "one image. Name the folder that holds the images.",
    rb"%PDF-|\{\\rtf": f"a document. {_NO_TABLE}",
}
_BY_TEXT = {
    r"version https://git-lfs": "a Git LFS pointer, and not the data. Fetch that with git lfs pull.",
    r"(<\?xml[^>]*>\s*)?<(graphml|gexf)": f"a graph in XML. Read it with networkx {_EDGES}.",
    r"(?i)<(\?xml|!doctype|html|table|svg)": f"XML or HTML. Read it with pandas.read_xml or read_html {_TO_PARQUET}.",
    r"(?i)(creator .*\s+)?graph\s*\[|\*vertices \d|(strict )?(di)?graph [^\n{]*\{": "a graph in GML, Pajek or DOT. "
    f"Read it with networkx {_EDGES}.",
    r"(?i)(%.*+\s++)*+@relation\s": f"Weka's ARFF. Read it into a frame with scipy.io.arff {_TO_PARQUET}.",
    r"##fileformat=VCF": "VCF. Export its genotypes as a table, as plink --recode A does.",
    r">.*\s+[A-Za-z]{20}|@.*\s+[ACGTN]{20}": "FASTA or FASTQ. Map vectors or k-mer counts of its sequences.",
    r"(.*\n){3}[ \d]{6,}V[23]000": "an SD file of molecules. Write a table of their fingerprints, with RDKit.",
    r"ply\s+format ": "a PLY mesh. Save its vertices with numpy.save.",
    r"# Created by Octave": "Octave's text. Save it from Octave with save -v7.",
    r'\{\s*"cells":\s*\[': f"a notebook. {_NO_TABLE}",
    r"\[?\s*\{'": "Python's printing of records, which is not JSON. Write them with json.dumps.",
}
_CODE_AND_PROSE = (".py", ".r", ".js", ".sh", ".sql", ".yaml", ".yml", ".toml", ".ini", ".md", ".rst", ".tex")


def refuse_known_bytes(start: bytes) -> None:
    """Raise a ValueError if a file starts as one of these formats does."""
    for sign, what in _BY_BYTES.items():
        if re.match(sign, start, re.DOTALL):
            raise ValueError(f"It is {what}")


def refuse_known_text(start: str, suffix: str) -> None:
    """Raise a ValueError if a text is not meant as a table, though its lines might split like one."""
    for sign, what in _BY_TEXT.items():
        if re.match(sign, start.lstrip().replace("\r\n", "\n")):
            raise ValueError(f"It is {what}")
    if suffix in _CODE_AND_PROSE:
        cure = "To run a config, use gpumaps run." if suffix in (".yaml", ".yml") else _NO_TABLE
        raise ValueError(f"A {suffix} file is not taken for a table, unless data.delimiter is set. {cure}")


def archive_error(members: list[str]) -> ValueError:
    """The error for a zip archive with these files."""
    if {"content.xml", "xl/workbook.bin", "Index/Document.iwa"} & set(members):
        return ValueError("It is a workbook of another kind than .xlsx, such as .ods. Save it as .xlsx or CSV.")
    return ValueError(f"It is a zip archive of {listed(members, 4)}. Unpack it, and name the folder or a file in it.")
