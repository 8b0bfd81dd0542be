"""The commands and their options. Whatever is slow to import waits until a command runs."""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from .. import __version__
from ..data.correlations import METHODS
from ..io.cells import Reading, clean_name, known_encoding, known_separator, row_spans, scale_of
from . import files
from .errors import CannotWrite

_SOURCE = click.Path(exists=True, dir_okay=False, path_type=Path)
_TARGET = click.Path(readable=False, path_type=Path)


def _number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise ValueError(f"{text!r} is not a finite number of zero or more, such as 0.1.")
    return value


def _ending_in(*suffixes: str) -> Callable[[click.Context, click.Parameter, Path | None], Path | None]:
    def check(context: click.Context, parameter: click.Parameter, path: Path | None) -> Path | None:
        if path is not None and path.suffix.lower() not in suffixes:
            raise click.BadParameter(f"The name chooses the format, and must end in one of {', '.join(suffixes)}.")
        return path

    return check


def _output(name: str, what: str, *suffixes: str) -> Callable[[Any], Any]:
    return click.option(
        name, type=_TARGET, metavar="FILE", callback=_ending_in(*suffixes), help=f"Write {what} ({' '.join(suffixes)})."
    )


def _coupling(name: str, what: str) -> Callable[[Any], Any]:
    def strength(text: str) -> float | str:
        return text if text == "ebic" else _number(text)

    text = f"{what} Without S, EBIC chooses how strongly."
    return click.option(name, type=strength, is_flag=False, flag_value="ebic", metavar="[S]", help=text)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, message="%(prog)s %(version)s")
def gsics() -> None:
    """Find which variables of a table depend on each other directly, by the graphical lasso.

    \b
    To try it:
      gsics example wine.csv
      gsics fit wine.csv --plot graph.png
    """


@gsics.command(
    epilog="""\b
Exit codes: 0 done, 1 missing package, 2 wrong usage, 3 bad input, 4 no solution,
5 not converged (the files are written), 6 too large, 7 cannot write."""
)
@click.argument("file", type=_SOURCE)
@click.option("--rho", type=_number, metavar="R", help="The penalty: larger gives fewer edges. Default: EBIC chooses.")
@click.option("--select", type=click.Choice(["ebic", "cv", "stars"]), help="How to choose rho. Default: ebic.")
@click.option(
    "--grid",
    type=click.IntRange(2, 10_000),
    metavar="N",
    help="The values of rho to try. Default: 30, or 12 with --by or --latent.",
)
@click.option("--gamma", type=_number, metavar="G", help="EBIC's preference for fewer edges. Default: 0.5.")
@click.option("--correlation", type=click.Choice(METHODS), help="Polychoric suits rating scales. Default: pearson.")
@click.option(
    "--transform",
    type=click.Choice(["log", "clr", "returns"]),
    help="First take logarithms, centred log-ratios of counts, or log returns of prices.",
)
@click.option("--pseudocount", type=_number, metavar="C", help="What clr adds. Default: one count, also for shares.")
@click.option(
    "--bootstrap", type=click.IntRange(2, 10**6), metavar="N", help="Give each edge an interval, from N resamples."
)
@click.option("--by", type=clean_name, metavar="COLUMN", help="Fit a graph for each value of this column, together.")
@_coupling("--group", "With --by: favour the same edges in all the graphs.")
@_coupling("--fuse", "With --by: favour equal edges.")
@click.option("--pairs", type=click.Choice(["consecutive", "all"]), help="The graphs to fuse. Default: consecutive.")
@click.option("--latent", type=click.IntRange(min=0), metavar="RANK", help="Take out this many hidden common factors.")
@click.option("--seed", type=click.IntRange(min=0), default=0, metavar="N", help="For folds and resamples. Default: 0.")
@click.option("--zeros", type=_SOURCE, help="Pairs of names, one pair a row, that must have no edge.")
@click.option("--standardize/--no-standardize", default=True, help="Scale to unit variances first. Default: yes.")
@click.option("--penalize-diagonal", is_flag=True, help="Penalise the diagonal too, as R's glasso does.")
@click.option("--tol", type=_number, metavar="GAP", help="The duality gap to reach. Default: 1e-9 for each variable.")
@click.option("--max-steps", type=click.IntRange(min=0), metavar="N", help="The most steps of one solve.")
@_output("--edges", "the edge list", ".csv", ".tsv", ".xlsx")
@_output("--precision", "the precision matrix", ".csv", ".tsv", ".xlsx", ".npy")
@_output("--partial-correlations", "the matrix of partial correlations", ".csv", ".tsv", ".xlsx", ".npy")
@click.option("--graphml", type=_TARGET, metavar="FILE", help="Write the graph as GraphML.")
@_output("--plot", "a picture of the graph", ".png", ".svg", ".pdf")
@click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
@click.option("--covariance", is_flag=True, help="FILE is a covariance or correlation matrix.")
@click.option("--samples", type=click.IntRange(2, 10**9), metavar="N", help="The samples behind that matrix, for EBIC.")
@click.option(
    "--missing",
    type=click.Choice(["listwise", "pairwise"]),
    help="With missing cells, use the complete rows, or for each pair the rows that have both.",
)
@click.option("--na", multiple=True, metavar="TEXT", help="Read this as missing, such as -999. Can be repeated.")
@click.option(
    "--levels",
    type=scale_of,
    multiple=True,
    metavar="WORDS",
    help="A rating scale in order, such as Never,Sometimes,Often. Can be repeated.",
)
@click.option("--transpose", is_flag=True, help="FILE has a row for each variable, as tables of taxa and genes do.")
@click.option("--columns", type=clean_name, multiple=True, metavar="NAMES", help="Use only these, such as age,A1:A5.")
@click.option("--drop", type=clean_name, multiple=True, metavar="NAME", help="Leave out this column. Can be repeated.")
@click.option(
    "--skip-rows", type=row_spans, metavar="ROWS", help="Leave out these rows of the file, such as 2 or 1-3,40."
)
@click.option("--header/--no-header", default=None, help="Whether the table starts with names. Default: detected.")
@click.option("--separator", type=known_separator, metavar="CHAR", help="A character, tab or space. Default: detected.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark. Default: detected.")
@click.option("--encoding", type=known_encoding, metavar="NAME", help="Such as cp1251. Default: detected.")
@click.option("--sheet", metavar="NAME", help="The sheet of a workbook. Default: the one with a table.")
@click.pass_context
def fit(context: click.Context, /, **options: Any) -> None:
    """Fit a sparse graph to FILE.

    FILE has a row for each sample and a column for each variable, as CSV, TSV, .xlsx, .npy or Parquet, or from SPSS or
    Stata. It may be compressed with gzip.
    """
    _check_combination(**options)
    _check_model(**options)
    kinds = ("edges", "precision", "partial_correlations", "graphml", "plot")
    targets = {kind: path for kind in kinds if (path := options.pop(kind))}
    files.check_targets(targets.values(), filter(None, (options["file"], options["zeros"])))

    from .fitting import Recipe
    from .run import Request, run

    def taken(kind: Any) -> Any:
        """An instance from the options of its fields' names, with its own defaults for those not given."""
        given = {field.name: options.pop(field.name, None) for field in dataclasses.fields(kind)}
        return kind(**{name: value for name, value in given.items() if value is not None})

    context.exit(run(Request(reading=taken(Reading), recipe=taken(Recipe), targets=targets, **options)))


def _check_combination(*, rho: float | None, covariance: bool, samples: int | None, **options: Any) -> None:
    for name in ("gamma", "select", "grid"):
        is_for_strength = name == "gamma" and "ebic" in (options["group"], options["fuse"])
        if rho is not None and options[name] is not None and not is_for_strength:
            raise click.UsageError(f"--{name} guides the choice of rho, so it does not go with --rho.")
    resamples = options["select"] in ("cv", "stars")
    if resamples and options["gamma"] is not None:
        raise click.UsageError(f"--gamma belongs to EBIC, so it does not go with --select {options['select']}.")
    if covariance and resamples:
        raise click.UsageError(f"--select {options['select']} needs the samples, so it does not go with --covariance.")
    if options["correlation"] not in (None, "pearson") and not options["standardize"]:
        raise click.UsageError(f"--correlation {options['correlation']} has no units, so leave out --no-standardize.")
    if covariance and rho is None and samples is None:
        raise click.UsageError("With --covariance, pass --rho, or --samples so that EBIC can choose it.")
    for name in ("missing", "correlation", "transform", "transpose", "bootstrap", "levels"):
        if covariance and options[name]:
            raise click.UsageError(f"--{name} is for a table of samples, so it does not go with --covariance.")
    if options["pseudocount"] is not None and options["transform"] != "clr":
        raise click.UsageError("--pseudocount goes with --transform clr.")
    if samples is not None and not covariance:
        raise click.UsageError("--samples goes with --covariance. The samples of a table are its rows.")


def _check_model(*, by: str | None, latent: int | None, pairs: str | None, **options: Any) -> None:
    couplings = [name for name in ("group", "fuse") if options[name] is not None]
    if by is None and couplings:
        raise click.UsageError(f"--{couplings[0]} draws several graphs together, so it needs --by COLUMN.")
    if by is not None and len(couplings) != 1:
        raise click.UsageError("--by needs one of --group, for the same edges, and --fuse, for equal edges.")
    if pairs is not None and couplings != ["fuse"]:
        raise click.UsageError("--pairs goes with --fuse.")
    if by is not None and (latent is not None or options["covariance"]):
        raise click.UsageError(f"--by does not go with --{'covariance' if latent is None else 'latent'}.")
    model = "--by" if by is not None else None if latent is None else "--latent"
    if model and (options["bootstrap"] or options["select"] in ("cv", "stars")):
        other = "--bootstrap" if options["bootstrap"] else f"--select {options['select']}"
        raise click.UsageError(f"{other} is for a single plain graph, so it does not go with {model}.")


@gsics.command()
@click.argument("file", type=_TARGET, callback=_ending_in(".csv"))
def example(file: Path) -> None:
    """Write a real table to FILE, to try `gsics fit` on.

    It holds 13 chemical measurements of 178 Italian wines: the UCI wine data, as scikit-learn ships them.
    """
    try:
        from sklearn.datasets import load_wine
    except ModuleNotFoundError:
        message = "The example comes from scikit-learn. Install the sklearn extra: pip install 'gsics-jax[sklearn]'"
        raise click.ClickException(message) from None
    files.check_targets([file])
    wine: Any = load_wine(as_frame=True)
    content = wine.data.to_csv(index=False, lineterminator="\n").encode()
    if file.exists() and (file.stat().st_size != len(content) or file.read_bytes() != content):
        raise CannotWrite(f"Cannot write {file}: it exists and holds something else. Choose another name.")
    files.write_all({file: lambda stream: stream.write(content)})
    click.echo(f"Wrote {click.format_filename(file)}: {len(wine.data)} wines by {wine.data.shape[1]} measurements.")
