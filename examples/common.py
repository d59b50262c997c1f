"""The command line that the examples share."""

import argparse
from pathlib import Path

_parser = argparse.ArgumentParser()
_parser.add_argument("--small", action="store_true", help="take fewer paths")
_parser.add_argument("--out", type=Path, default=Path("plots"), help="the folder for the plots")
_options = _parser.parse_args()


def size(usual, small):
    return small if _options.small else usual


def save(figure, name):
    _options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(_options.out / f"{name}.png", dpi=90)
    print(f"Saved {name}.png in {_options.out.name}/")
