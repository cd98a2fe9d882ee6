"""Runs gpumaps and its peers side by side, and prints Markdown tables. Keep the machine otherwise idle."""

import argparse
import io
import sys
import tarfile
import tempfile
from pathlib import Path

import pages
import results
from harness import Settings
from suites import SUITES


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__, argument_default=argparse.SUPPRESS)
    add = parser.add_argument
    add("suites", nargs="*", default=[], help=f"any of {', '.join(SUITES)}, or all (default: peers)")
    add("--data", help="named data or a file (default: fashion_mnist)")
    add("--labels", help="the file's column or array of labels")
    add("--rows", type=int, help="take only the first so many; or make so many, of made-up data")
    add("--files", type=Path, help="a folder with the public data sets that docs/benchmarks.md names")
    add("--device", help="(default: cpu)")
    add("--repeats", type=int, help="runs to take the median of; a slow contender gets one (default: 3)")
    add("--no-peers", dest="with_peers", action="store_false")
    add("--skip", dest="skipped", action="append", metavar="LABEL", help="a contender to leave out")
    add("--against", metavar="REVISION", help="a git revision of gpumaps, which joins each race")
    add("--out", type=Path, help="where the maps' pictures go (default: runs/benchmark)")
    add("--record", dest="is_strict", action="store_true", help="write the results into the manual and the README")
    return parser


def main() -> None:
    options = vars((parser := _parser()).parse_args())
    names = options.pop("suites") or ["peers"]
    names = list(SUITES) if names == ["all"] else names
    for name in set(names) - set(SUITES):
        parser.error(f"there is no suite {name!r}; choose from {', '.join(SUITES)}")
    if is_recorded := "is_strict" in options:
        if set(options) - {"is_strict", "files", "out"}:
            parser.error("the manual has the results of the default settings, so --record takes only --files and --out")
        stamp = results.stamp()
    with tempfile.TemporaryDirectory() as folder:
        if revision := options.pop("against", None):
            options["earlier"] = Path(folder, revision)
            with tarfile.open(fileobj=io.BytesIO(results.git("archive", revision, "gpumaps"))) as archive:
                archive.extractall(options["earlier"])
        settings = Settings(**options)
        settings.out.mkdir(parents=True, exist_ok=True)
        for name in names:
            rows = list(SUITES[name](settings))
            print(f"\n## {name}\n\n{pages.table(rows)}\n", flush=True)
            if is_recorded:
                results.record(name, rows, stamp)
    if is_recorded:
        _write_pages()


def _write_pages() -> None:
    recorded = results.load()
    if missing := [name for name in SUITES if name not in recorded["suites"]]:
        sys.exit(f"The pages are written once all suites are of one commit and CPU. Record {' '.join(missing)} too.")
    for path, text in pages.made_from(recorded).items():
        path.write_text(text, "utf-8")


if __name__ == "__main__":
    main()
