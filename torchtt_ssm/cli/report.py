"""What `fit` prints at its end."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..inference.verdict import Verdict

Summary = Mapping[str, Any]


def _number(value: float | None, pattern: str = ".4g") -> str:
    return "-" if value is None or pd.isna(value) else format(value, pattern)


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]


def of_one(summary: Summary, verdict: Verdict, folder: str) -> str:
    rows = [
        [name, *(_number(found[key]) for key in ("mean", "sd", "q05", "q95"))]
        for name, found in summary["parameters"].items()
    ]
    lines = [*_aligned([["parameter", "mean", "sd", "5%", "95%"], *rows]), ""] if rows else []
    facts = {
        "steps": summary["steps"],
        "log evidence": _number(summary["log_evidence"], ".2f"),
        "path ESS": _number(summary["ess"], ".3f"),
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
        cells.append([found["series"], *(_number(found.get(key), pattern) for key, pattern in figures), verdict])
    reasons = [
        f"- {found['series']}: {found.get('error') or found['warnings']}" for found in rows if not found.get("reliable")
    ]
    return "\n".join([*_aligned(cells), *reasons, f"table: {path}"])
