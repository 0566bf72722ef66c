"""Shared options and tables of the paper's experiments, with results cached on disk.

A cell is one entry of a table, and holds each score for every replicate. A run that was interrupted
resumes from the cells' files.
"""

import argparse
import json
import pathlib
import sys
import time
from collections.abc import Callable, Iterable

import numpy as np

RESULTS = pathlib.Path(__file__).parents[1] / "results"
Scores = dict[str, float]
Cell = dict[str, np.ndarray]


def parser(name: str, description: str | None) -> argparse.ArgumentParser:
    """The options that all the scripts share."""
    shared = argparse.ArgumentParser(f"python -m benchmarks.paper.{name}", description=description)
    shared.add_argument("--quick", action="store_true", help="a small part, to see that it works")
    shared.add_argument(
        "--results",
        type=pathlib.Path,
        default=RESULTS,
        help="the folder of results; delete a file there to compute it again",
    )
    return shared


def replicate_count(text: str) -> int:
    """Parse the value of `--replicates`."""
    if int(text) < 2:
        raise argparse.ArgumentTypeError("a standard error needs at least 2 replicates")
    return int(text)


def _read(path: pathlib.Path) -> list[Scores]:
    """Read one set of scores per line. Remove a last line that an interruption cut short."""
    content = path.read_bytes() if path.exists() else b""
    complete_lines = content[: content.rfind(b"\n") + 1]
    try:
        rows = [json.loads(line) for line in complete_lines.splitlines()]
    except ValueError as error:
        raise ValueError(f"{path} is damaged. Delete it to compute it again.") from error
    if complete_lines != content:
        with path.open("r+b") as file:
            file.truncate(len(complete_lines))
    return rows


def run(path: pathlib.Path, replicates: int, score: Callable[[int], Scores]) -> Cell:
    """Return the scores of replicates 0 … replicates − 1, computing those not yet in the file.

    `score` must depend on the replicate's index alone, so that resuming changes nothing.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    rows, start = _read(path), time.monotonic()
    missing = range(len(rows), replicates)
    for index in missing:
        rows.append({name: float(value) for name, value in score(index).items()})
        with path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(rows[-1]) + "\n")
        is_last = index == missing[-1]
        if is_last or sys.stderr.isatty():
            status = f"{path.stem}: {index + 1}/{replicates} in {time.monotonic() - start:.0f} s"
            print(status, end="\n" if is_last else "\r", file=sys.stderr, flush=True)
    return {name: np.array([row[name] for row in rows[:replicates]]) for name in rows[0]}


def mean_and_error(values: np.ndarray) -> str:
    """Format the mean with its standard error."""
    return f"{values.mean():.2f} ± {values.std(ddof=1) / np.sqrt(len(values)):.2f}"


def show_table(title: str, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Print a Markdown table."""
    names = list(header)
    print(f"\n{title}\n\n| {' | '.join(names)} |\n{'|---' * len(names)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def show_convergence(cells: Iterable[Cell]) -> None:
    """Print how many fits did not converge. The tables' means include those fits."""
    flags = np.concatenate([[], *(cell.get("converged", []) for cell in cells)])
    print(f"\n{np.count_nonzero(flags == 0)} of {len(flags)} fits did not converge.")
