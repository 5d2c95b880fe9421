"""The models that --model can name, and a fit of one with a record of its warnings."""

import argparse
import contextlib
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import pymc_dpglm as dp

MODELS: dict[str, dict[str, Any]] = {
    "default": {},
    "approximate": {"approximate": True},
    "paper": {"varying": False},
    "paper-approximate": {"varying": False, "approximate": True},
    "sigma": {"sigma": "{terms}"},
    "auto": {"sigma": "auto"},
}
"""The options of `dp.fit`. In a string, {terms} stands for the right side of the mean's formula."""

_SAMPLING = ("tune", "draws", "chains")


class RefusedError(Exception):
    """The model does not apply to the data, as `dp.fit` says in this message."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", choices=MODELS, default="default")
    for name in _SAMPLING:
        parser.add_argument(f"--{name}", type=int, help="by default that of dp.fit")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1, help="the number of fits at once, each on one core")
    parser.add_argument("--out", type=Path, help="a CSV to write the rows to")


def sampling(arguments: argparse.Namespace) -> dict[str, int]:
    """The lengths and the number of the chains, where the command gave them."""
    return {name: getattr(arguments, name) for name in _SAMPLING if getattr(arguments, name) is not None}


@contextlib.contextmanager
def warnings_to_user() -> Iterator[list[str]]:
    """A list that receives, at the end of the block, its warnings but for deprecations and NumPy's on arithmetic."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield messages
    messages += [str(each.message) for each in caught if issubclass(each.category, UserWarning)]


def fit(model: str, terms: Sequence[str], data: pd.DataFrame, **options: Any) -> tuple[dp.Fit, list[str]]:
    """The fit of y on the terms, on one core, and the warnings that it gave. The model's options override `options`."""
    right = " + ".join(terms)
    own = {
        name: value.replace("{terms}", right) if isinstance(value, str) else value
        for name, value in MODELS[model].items()
    }
    try:
        with warnings_to_user() as warned:
            found = dp.fit(f"y ~ {right}", data, **{"cores": 1, "progressbar": False} | options | own)
    except ValueError as error:
        if type(error) is not ValueError:  # Such as NumPy's LinAlgError, which is a fault and no refusal.
            raise
        raise RefusedError(str(error)) from error
    return found, warned
