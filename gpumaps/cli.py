"""The command line. Commands import what they need when they run, so that --help is quick."""

import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gpumaps import __version__

if TYPE_CHECKING:
    from gpumaps.config import Config

BAD_INPUT, FAILED, INTERRUPTED = 2, 1, 130

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Overrides = Annotated[
    list[str] | None,
    typer.Argument(metavar="[KEY=VALUE]...", help="Config keys to set, such as method.n_components=3."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier run in the output folder.")]


@app.callback(invoke_without_command=True)
def start(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version and exit.")] = False,
) -> None:
    """Fast, faithful maps of high-dimensional data."""
    if version or context.invoked_subcommand is None:
        typer.echo(f"gpumaps {__version__}" if version else context.get_help())
        raise typer.Exit


@app.command()
def embed(
    data: Annotated[Path, typer.Argument(help="A table, an array or a folder of images.")],
    overrides: Overrides = None,
    method: Annotated[str, typer.Option(help="The method's name, in any letter case.")] = "umap",
    labels: Annotated[str | None, typer.Option(help="A column or file that colours and scores the map.")] = None,
    out: Annotated[Path | None, typer.Option(help="The run folder; by default runs/DATA_METHOD.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Map a file and write a run folder."""
    from gpumaps.config import make_config

    values = {"data": {"path": data, "labels": labels}, "method": method, "output": out or "runs"}
    config = make_config(values, overrides or ())
    if out is None and config.output == Path("runs"):
        stem = Path(data.absolute().name.removesuffix(".gz")).stem
        config = config.model_copy(update={"output": Path("runs", f"{stem}_{config.method.name.lower()}")})
    _run(config, overwrite)


@app.command()
def run(
    config: Annotated[Path, typer.Argument(help="A YAML file.")],
    overrides: Overrides = None,
    overwrite: Overwrite = False,
) -> None:
    """Run a YAML config and write a run folder."""
    from gpumaps.config import load_config

    _run(load_config(config, overrides or ()), overwrite)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status. Bad input gives one line and no traceback."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            return app(arguments, prog_name="gpumaps", standalone_mode=False) or 0
        except (ValueError, TypeError) as error:
            return _fail(error, BAD_INPUT)
        except (FloatingPointError, OSError) as error:
            return _fail(error, FAILED)
        except MemoryError as error:
            return _fail(f"Out of memory. {error}", FAILED)
        except (KeyboardInterrupt, typer.Abort):
            return _fail("Interrupted.", INTERRUPTED)
        except Exception as error:
            # Usage errors come from click, or from typer's own copy of it, depending on the version.
            if hasattr(error, "format_message"):
                return _fail(f"{error.format_message()} (see gpumaps --help)", BAD_INPUT)
            raise


def _run(config: "Config", overwrite: bool) -> None:
    from gpumaps import runs

    folder = runs.run(config, overwrite=overwrite, say=_say)
    picture = folder / "map.png"
    _say(f"Wrote {folder}" + (f"; the picture is {picture}" if picture.exists() else ""))


def _say(message: object, *, err: bool = False) -> None:
    """Print one line. Control characters, which may come from a user's file, never reach the terminal."""
    line = " ".join(part.strip() for part in str(message).splitlines())
    line = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in line)
    encoding = getattr(sys.stderr if err else sys.stdout, "encoding", None) or "utf-8"
    typer.echo(line.encode(encoding, "backslashreplace").decode(encoding), err=err)


def _show_warning(message: Warning | str, *details: Any, **named: Any) -> None:
    _say(f"Warning: {message}", err=True)


def _fail(message: object, status: int) -> int:
    _say(f"Error: {message}", err=True)
    return status
