"""What `fit` and `forecast` print for people."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ..inference.verdict import Verdict
from ..results.text import aligned, number

Summary = Mapping[str, Any]
MOST_ROWS, MOST_COLUMNS = 12, 4  # of a forecast, so that each table fits on a screen; a year of months is shown whole


def of_one(summary: Summary, verdict: Verdict, folder: str) -> str:
    rows = [
        [name, *(number(found[key]) for key in ("mean", "sd", "q05", "q95"))]
        for name, found in summary["parameters"].items()
    ]
    lines = [*aligned([["parameter", "mean", "sd", "5%", "95%"], *rows]), ""] if rows else []
    lengths = summary.get("series")
    facts = {
        **({"series": f"{len(lengths)}, with {sum(lengths.values())} rows"} if lengths else {}),
        "steps": summary["steps"],
        "log evidence": number(summary["log_evidence"], ".2f"),
        "path ESS": number(summary["ess"], ".3f"),
        "results": folder,
        "verdict": verdict,
    }
    return "\n".join(lines + [f"{name:<14}{value}" for name, value in facts.items()])


def row(summary: Summary) -> dict[str, Any]:
    """One series' cells in the table of many."""
    cells = {key: summary[key] for key in ("steps", "reliable", "ess", "log_evidence")}
    for name, found in summary["parameters"].items():
        cells |= {f"{name}_{key}": found[key] for key in ("mean", "sd", "q05", "q95")}
    return cells | {"warnings": "; ".join(summary["warnings"])}


def of_many(rows: list[dict[str, Any]], path: str) -> str:
    cells = [["series", "steps", "log evidence", "path ESS", "verdict"]]
    for found in rows:
        verdict = "FAILED" if "error" in found else "reliable" if found["reliable"] else "NOT reliable"
        figures = (("steps", "d"), ("log_evidence", ".2f"), ("ess", ".3f"))
        cells.append([found["series"], *(number(found.get(key), pattern) for key, pattern in figures), verdict])
    reasons = [
        f"- {found['series']}: {found.get('error') or found['warnings']}" for found in rows if not found.get("reliable")
    ]
    return "\n".join([*aligned(cells), *reasons, f"table: {path}"])


def of_forecast(table: pd.DataFrame, names: Sequence[str]) -> str:
    """For each observed column, the median and the 50% and 90% bands. Of many steps, the first and the last."""
    stamps = table.index.astype(str)
    shown = list(range(len(table)))
    if len(shown) > MOST_ROWS:
        shown = [*shown[: MOST_ROWS - 3], -1, *shown[-2:]]
    levels = {"q05": "5%", "q25": "25%", "q50": "median", "q75": "75%", "q95": "95%"}
    lines = []
    for name in names[:MOST_COLUMNS]:
        values = table[[f"{name}_{level}" for level in levels]].to_numpy()
        pattern = _pattern(values)
        rows = [["..."] * 6 if k < 0 else [stamps[k], *(number(x, pattern) for x in values[k])] for k in shown]
        lines += [*aligned([[name, *levels.values()], *rows]), ""]
    if len(names) > MOST_COLUMNS:
        lines.append(f"and {len(names) - MOST_COLUMNS} more columns")
    return "\n".join(lines)


def _pattern(quantiles: Any) -> str:
    """Enough decimals for three digits of the narrowest band, so that a high level does not hide it."""
    width, size = float((quantiles[:, -1] - quantiles[:, 0]).min()), float(abs(quantiles).max())
    if size < 1e12 and (quantiles == quantiles.round()).all():
        return ".0f"
    return f".{max(2 - math.floor(math.log10(width)), 0)}f" if 1e-6 < width <= size * 2 < 1e12 else ".6g"
