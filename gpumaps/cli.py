"""The command line. Commands import what they need when they run, so that --help is quick."""

import atexit
import gc
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gpumaps import _HOMES, __version__
from gpumaps.runtime.signals import stopping_in_order

if TYPE_CHECKING:
    from gpumaps.config import Config

BAD_INPUT, FAILED, INTERRUPTED = 2, 1, 130
# From the package's list of names, as importing the methods takes seconds.
_METHODS = sorted(name.lower() for name in _HOMES["methods"].split() if name not in ("Recipe", "align", "load"))
_COMPARED = "pca,tsne,umap,mapit"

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
Resume = Annotated[bool, typer.Option("--resume", help="Go on from the checkpoint in the output folder.")]
Labels = Annotated[str | None, typer.Option(help="A column or file that colours and scores the map.")]
Text = Annotated[str | None, typer.Option(metavar="COLUMN", help="A column of texts to map, by their words.")]
Pretrained = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="A Hugging Face model, or its folder, whose vectors stand for the texts or images."
    ),
]
Prompt = Annotated[
    str | None, typer.Option(metavar="TEXT", help="What the model reads before each text, such as 'query: ' for E5.")
]
TrustCode = Annotated[bool, typer.Option("--trust-code", help="Import and run the classes that the config names.")]
RunFolder = Annotated[Path, typer.Argument(metavar="RUN", help="A finished run's folder.")]
NewRows = Annotated[Path, typer.Argument(help="The new rows.")]
HowToRead = Annotated[list[str] | None, typer.Argument(metavar="[KEY=VALUE]...", help="How to read them.")]
Replace = Annotated[bool, typer.Option("--overwrite", help="Replace what --out names.")]


@app.callback(invoke_without_command=True)
def start(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version and exit.")] = False,
) -> None:
    """Fast, faithful maps of high-dimensional data."""
    if version or context.invoked_subcommand is None:
        typer.echo(f"gpumaps {__version__}" if version else context.get_help())
        raise typer.Exit
    if _rank() is not None and context.invoked_subcommand not in ("run", "embed"):
        raise ValueError(
            f"Only run and embed are shared among ranks. Start {context.invoked_subcommand} without torchrun."
        )


@app.command()
def embed(
    data: Annotated[Path, typer.Argument(help="A file, a folder, a quoted pattern, or a name such as digits.")],
    overrides: Overrides = None,
    method: Annotated[str, typer.Option(help=f"In any letter case: {', '.join(_METHODS)}.")] = "umap",
    labels: Labels = None,
    text: Text = None,
    pretrained: Pretrained = None,
    prompt: Prompt = None,
    out: Annotated[Path | None, typer.Option(help="The run folder; by default runs/DATA_METHOD.")] = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
    trust_code: TrustCode = False,
) -> None:
    """Map a file and write a run folder."""
    _announce(f"Mapping {data} by {method}")
    from gpumaps.config import make_config
    from gpumaps.config.method import short_name

    source = _source(data, labels=labels, text=text, pretrained=pretrained, prompt=prompt)
    config = make_config({"data": source, "method": method, "output": out or "runs"}, overrides or ())
    if out is None and config.output == Path("runs"):
        name = short_name(config.method.name)
        config = config.model_copy(update={"output": Path("runs", f"{_stem(data)}_{name}")})
    _run(config, overwrite, resume, trust_code)


@app.command()
def run(
    config: Annotated[Path, typer.Argument(help="A YAML file.")],
    overrides: Overrides = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
    trust_code: TrustCode = False,
) -> None:
    """Run a YAML config and write a run folder."""
    _announce(f"Running {config}")
    from gpumaps.config import load_config

    if not os.path.lexists(config):  # A run's own config may be on its way into the folder.
        from gpumaps.runs.folder import RUN_FILES

        RUN_FILES.finish(config.parent)
    _run(load_config(config, overrides or ()), overwrite, resume, trust_code)


@app.command()
def transform(
    folder: RunFolder,
    data: NewRows,
    out: Annotated[Path, typer.Option(help="The CSV file to write.")],
    overrides: HowToRead = None,
    overwrite: Replace = False,
    novelty: Annotated[
        bool, typer.Option("--novelty", help="Add a last column: how unlike the fitted rows each is, from 0 to 1.")
    ] = False,
    nearest: Annotated[
        bool, typer.Option("--nearest", help="Add the nearest fitted row: its number, id, label and distance.")
    ] = False,
    predict: Annotated[bool, typer.Option("--predict", help="Add the likeliest label, and its confidence.")] = False,
    trust_code: TrustCode = False,
) -> None:
    """Place new rows on a run's map."""
    _announce(f"Placing {data} on the map in {folder}")
    from gpumaps.runs.finished import transform_file

    flags = {"novelty": novelty, "nearest": nearest, "predict": predict, "trust_code": trust_code}
    placed, dropped = transform_file(folder, data, out, overrides or (), overwrite, _say, **flags)
    _say(f"Wrote {placed:,} row(s) to {out}" + (f"; dropped {dropped:,} with missing values" if dropped else ""))


@app.command()
def drift(
    folder: RunFolder,
    data: NewRows,
    overrides: HowToRead = None,
    out: Annotated[Path | None, typer.Option(help="The folder to write; by default runs/DATA_drift.")] = None,
    overwrite: Replace = False,
    trust_code: TrustCode = False,
) -> None:
    """Test whether new rows differ from a run's, and draw where."""
    _announce(f"Comparing {data} with the rows of {folder}")
    from gpumaps.runs.drift import drift_of_file

    out = out or Path("runs", f"{_stem(data)}_drift")
    found, written = drift_of_file(folder, data, out, overrides or (), overwrite, _say, trust_code)
    for line in str(found).splitlines():
        _say(line)
    _say(f"Wrote {written}")


@app.command()
def update(
    folder: RunFolder,
    data: NewRows,
    out: Annotated[Path, typer.Option(help="The run folder to write.")],
    overrides: HowToRead = None,
    overwrite: Overwrite = False,
    trust_code: TrustCode = False,
) -> None:
    """Grow a run's map by new rows, which may form clusters of their own."""
    _announce(f"Adding {data} to the map in {folder}")
    from gpumaps.runs.finished import update_folder

    _say(f"Wrote {update_folder(folder, data, out, overrides or (), overwrite, _say, trust_code)}")


@app.command()
def export(
    folder: RunFolder,
    out: Annotated[Path, typer.Argument(metavar="FILE", help="The ONNX file to write.")],
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file.")] = False,
    double: Annotated[bool, typer.Option("--float64", help="Take rows in float64, as for timestamps.")] = False,
    trust_code: TrustCode = False,
) -> None:
    """Write a run's encoder or PCA, with the run's scaling, for any ONNX runtime."""
    _announce(f"Exporting the model in {folder}")
    from gpumaps.runs.export import export_run

    width = export_run(folder, out, overwrite, double, trust_code)
    _say(f"Wrote {out}, which takes rows of shape (batch, {width}) in float{64 if double else 32} and gives points")


@app.command()
def report(
    folder: RunFolder,
    overrides: Annotated[
        list[str] | None, typer.Argument(metavar="[KEY=VALUE]...", help="data.path, data.labels or data.id.")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="The HTML file; by default RUN/report.html.")] = None,
    overwrite: Replace = False,
    trust_code: TrustCode = False,
) -> None:
    """Write a run's interactive report again."""
    _announce(f"Writing the report of {folder}")
    from gpumaps.runs.finished import rewrite_report

    _say(f"Wrote {rewrite_report(folder, out, overrides or (), overwrite, trust_code)}")


@app.command()
def compare(
    data: Annotated[Path, typer.Argument(help="As for embed, or a YAML config.")],
    overrides: Overrides = None,
    methods: Annotated[
        str | None, typer.Option(help=f"Names, with commas between; by default the config's, or {_COMPARED}.")
    ] = None,
    seeds: Annotated[int, typer.Option(min=1, help="Fit each so many times, to see how the scores spread.")] = 1,
    labels: Labels = None,
    text: Text = None,
    pretrained: Pretrained = None,
    prompt: Prompt = None,
    out: Annotated[Path | None, typer.Option(help="The folder to write; by default runs/DATA_compare.")] = None,
    overwrite: Replace = False,
    sweep: Annotated[
        list[str] | None, typer.Option(help="Values of a key to try, as perplexity=5,30,100. Repeat for a grid.")
    ] = None,
    rank_by: Annotated[str, typer.Option(metavar="MEASURE", help="The score that chooses the winner.")] = "recall_auc",
    trust_code: TrustCode = False,
) -> None:
    """Map rows by several methods or settings, score each, and keep the best."""
    is_config = data.suffix.lower() in (".yaml", ".yml")
    methods = methods if is_config or methods is not None else _COMPARED
    _announce(f"Comparing maps of {data}" if methods is None else f"Mapping {data} by {methods}")
    from gpumaps.config import load_config, make_config
    from gpumaps.runs.comparisons.of_configs import compare_config

    output = out or Path("runs", f"{_stem(data)}_compare")
    keys = {"labels": labels, "text": text, "pretrained": pretrained, "prompt": prompt}
    if is_config:
        given = [f"data.{key}={value}" for key, value in keys.items() if value is not None]
        config = load_config(data, [f"output={output}", *given, *(overrides or ())])
    else:
        config = make_config({"data": _source(data, **keys), "method": "each", "output": output}, overrides or ())
        if config.method.name != "each" or config.checkpoint_every:
            raise ValueError("compare takes its methods from --methods, and keeps no checkpoints.")
    if any(override.startswith("plan_version") for override in overrides or ()):
        raise ValueError("compare follows today's defaults. Leave out plan_version.")
    names = [config.method.name] if methods is None else methods.split(",")
    table, verdict, written = compare_config(config, names, sweep or (), seeds, rank_by, overwrite, _say, trust_code)
    shown = table if sweep else table.set_index("method").T
    typer.echo(shown.to_string(float_format="{:.3f}".format, index=not sweep))
    _say(verdict)
    _say(f"Wrote {written}")


@app.command()
def doctor(
    benchmark: Annotated[bool, typer.Option("--benchmark", help="Also time four fits on each device.")] = False,
) -> None:
    """Show versions and devices, and check each back end."""
    from gpumaps.runs.doctor import benchmark_devices, diagnose

    for line in diagnose():
        typer.echo(line)
    for line in benchmark_devices() if benchmark else ():
        typer.echo(line)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status. Bad input gives one line and no traceback."""
    if arguments is None:  # The command is the whole process.
        _spare_the_collector()
    with stopping_in_order(), warnings.catch_warnings():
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


def _spare_the_collector() -> None:
    """Imports make half a million lasting objects, and searching them for garbage takes a quarter of a small run."""
    gc.set_threshold(20_000, 10, 100)
    # Triton's bindings list whatever is left uncollected as leaks, on the user's terminal.
    atexit.register(lambda: None if "triton" in sys.modules else gc.freeze())


def _rank() -> int | None:
    """This process's rank, if several were started to share a fit."""
    is_shared = "TORCHELASTIC_RUN_ID" in os.environ or os.environ.get("GPUMAPS_DISTRIBUTED") == "1"
    return int(os.environ.get("RANK", 0)) if is_shared and _is_one_of_several() else None


def _is_one_of_several() -> bool:
    return os.environ.get("WORLD_SIZE", "1") not in ("", "1")


def _announce(task: str) -> None:
    """Say what has begun, before the seconds that the imports take."""
    if not _rank():
        _say(f"{task} ...")


def _source(data: Path, **keys: str | None) -> dict[str, Any]:
    """A config's `data` section. A file wins over named data of the same name."""
    from gpumaps.io.example_data import known_name

    if not os.path.lexists(data):
        with suppress(ValueError):
            return {"name": known_name(str(data))} | keys
    return {"path": data} | keys


def _stem(data: Path) -> str:
    from gpumaps.io.compression import bare_name
    from gpumaps.io.naming import fixed_part

    return bare_name(fixed_part(data).absolute()).stem


def _run(config: "Config", overwrite: bool, resume: bool, trust_code: bool) -> None:
    from gpumaps import runs
    from gpumaps.runs.checkpoints import Interrupted

    if _rank() is None and _is_one_of_several():  # They may each have been given a map of their own to make.
        _show_warning(
            "WORLD_SIZE is set, but this process makes a whole map alone. To share one fit among the ranks, "
            "start them with torchrun, or set GPUMAPS_DISTRIBUTED=1."
        )
    try:
        runs.run(
            config, overwrite=overwrite, resume=resume, distributed=_rank() is not None, say=_say, trust_code=trust_code
        )
    except Interrupted:
        _say(f"Interrupted. {config.output} has a checkpoint: to go on, repeat the command with --resume.", err=True)
        raise typer.Exit(INTERRUPTED) from None


def _say(message: object, *, err: bool = False) -> None:
    """Print one line. Control characters, which may come from a user's file, never reach the terminal."""
    line = " ".join(part.strip() for part in str(message).splitlines())
    line = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in line)
    encoding = getattr(sys.stderr if err else sys.stdout, "encoding", None) or "utf-8"
    with suppress(OSError, ValueError):  # A closed terminal, a broken pipe or a full log must not cost the map.
        typer.echo(line.encode(encoding, "backslashreplace").decode(encoding), err=err)


def _show_warning(message: Warning | str, *details: Any, **named: Any) -> None:
    if not _rank():  # The other ranks would only repeat it.
        _say(f"Warning: {message}", err=True)


def _fail(message: object, status: int) -> int:
    if os.environ.get("GPUMAPS_TRACEBACK", "0") not in ("", "0"):
        traceback.print_exc()
    _say(f"Error on rank {_rank()}: {message}" if _rank() else f"Error: {message}", err=True)
    return status
