"""`dpwatch reproduce`."""

from pathlib import Path
from typing import Annotated

import typer

from dpwatch.cli.terminal import progress_bar
from dpwatch.files.loading import naming


def reproduce(
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="For the plots and tables.")] = Path("reproduced"),
    runs: Annotated[int, typer.Option(min=1, metavar="N", help="Of each experiment.")] = 100,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="The same seed gives the same results.")] = 0,
    jobs: Annotated[int | None, typer.Option(min=1, metavar="N", help="Processes. Default: one a core.")] = None,
) -> None:
    """Run the ReTiDP paper's experiments, with the betting detector and the naive baseline beside its own."""
    from dpwatch.experiments.markdown import tables
    from dpwatch.experiments.paper import EXPERIMENTS, run_all
    from dpwatch.experiments.plots import save_plots

    with naming(out):
        out.mkdir(parents=True, exist_ok=True)
    with progress_bar() as bar:
        task = bar.add_task("runs", total=runs * len(EXPERIMENTS))
        results = run_all(runs, seed, jobs, lambda: bar.advance(task))
    text = f"{runs} runs of each experiment, seed {seed}.\n\n{tables(results)}\n"
    (out / "results.md").write_text(text, "utf-8")
    print(text)
    print("Wrote", ", ".join(map(str, [out / "results.md", *save_plots(results, out)])))
