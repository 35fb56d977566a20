"""`dpwatch compare`."""

import dataclasses
from pathlib import Path
from typing import Annotated

import typer

from dpwatch.auditing.columns import read_sides
from dpwatch.auditing.one_run import judge_rows
from dpwatch.auditing.recorded import judge
from dpwatch.auditing.result import AuditResult
from dpwatch.cli.options import Delta, DpSgd, Epsilon, Mu, Points, Rdp, Rho, rules_from
from dpwatch.cli.provenance import provenance
from dpwatch.cli.terminal import complain, progress_bar
from dpwatch.cli.verdict import conclude, exit_for
from dpwatch.errors import DpwatchError


def compare(
    x_file: Annotated[Path, typer.Argument(help="Outputs on x, one a row: CSV, Parquet, JSON, JSON Lines or .npy.")],
    x_prime_file: Annotated[Path | None, typer.Argument(help="Outputs on x′.", show_default=False)] = None,
    epsilon: Epsilon = None,
    delta: Delta = None,
    rho: Rho = None,
    mu: Mu = None,
    rdp: Rdp = None,
    curve: Points = None,
    dp_sgd: DpSgd = None,
    noise: Annotated[str | None, typer.Option(metavar="gaussian", help="The figure comes from Gaussian noise.")] = None,
    side: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="With one file: the column that names each row's input.")
    ] = None,
    ignore: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="A column that is no output; may be repeated.")
    ] = None,
    alpha: Annotated[float, typer.Option(help="The chance of a false alarm.")] = 0.05,
    float_bits: Annotated[bool | None, typer.Option(help="Convict on the low bits of floats, or skip them.")] = None,
    estimate: Annotated[bool, typer.Option("--estimate", help="Use every row, for the tightest lower bound.")] = False,
    one_run: Annotated[
        bool, typer.Option("--one-run", help="Each row is a canary of one run, and --side says whether it was in.")
    ] = False,
    independent: Annotated[
        bool, typer.Option("--independent", help="With --one-run: each canary's noise is drawn separately.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print a line of JSON.")] = False,
) -> None:
    """Judge outputs that were already drawn on two neighbouring inputs.

    Exits 0 for no violation found, 1 for a violation, and 2 if they could not be judged.
    """
    claim = {"epsilon": epsilon, "delta": delta, "rho": rho, "mu": mu, "rdp": rdp, "curve": curve, "dp_sgd": dp_sgd}
    rules = rules_from(**claim, noise=noise, alpha=alpha, float_bits=float_bits)
    if (x_prime_file is None) == (side is None):
        raise DpwatchError("give two files, or one file and --side COLUMN")
    if (one_run and side is None) or (independent and not one_run):
        raise DpwatchError("--one-run needs one file and --side COLUMN, and --independent needs --one-run")
    files = [x_file, x_prime_file] if x_prime_file else [x_file]
    try:
        sides, notes = read_sides(files, side, ignore or [])
        result: AuditResult
        if one_run:
            result = judge_rows(sides, dataclasses.replace(rules, independent=independent))
        else:
            with progress_bar() as bar:
                task = bar.add_task("compare", total=2 * min(map(len, sides.rows)))
                result = judge(sides, rules, lambda calls: bar.update(task, completed=calls), estimate=estimate)
        if result.alarm and x_prime_file and x_prime_file.suffix != x_file.suffix:
            notes.append(
                "the files are of different kinds; check that the event is not how each rounds or spells a value"
            )
        result = dataclasses.replace(result, warnings=(*notes, *result.warnings))
    except DpwatchError as error:
        result = AuditResult(claimed=rules.claim, problem=str(error))
        complain(str(error))
    conclude("compare", result, provenance(rules.alpha, {}, None, Path(), *files), as_json=as_json)
    exit_for([result])
