"""Draws the manual's pictures. Some need Fashion-MNIST, a sentence model or Chromium."""

import argparse
import io
from pathlib import Path

import diagrams
import gallery
import guides
import methods
import pitfalls
from matplotlib.figure import Figure
from PIL import Image

PICTURES = methods.PICTURES | gallery.PICTURES | pitfalls.PICTURES | guides.PICTURES | diagrams.PICTURES
_FOLDER = Path(__file__).parents[2] / "docs/pictures"


def save(picture: Figure | Image.Image, path: Path) -> None:
    """Write a PNG with a palette, which is about a third of the size."""
    if isinstance(picture, Figure):
        picture.savefig(drawn := io.BytesIO(), dpi=130, bbox_inches="tight")
        picture = Image.open(drawn)
    picture.convert("RGB").quantize(256, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE).save(path, optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/pictures", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(PICTURES)}; by default all")
    names = parser.parse_args().names or PICTURES
    for name in set(names) - set(PICTURES):
        parser.error(f"there is no picture {name!r}; choose from {', '.join(PICTURES)}")
    for name in names:
        save(PICTURES[name](), path := _FOLDER / f"{name}.png")
        print(f"{path.name}: {path.stat().st_size // 1000} kB", flush=True)


if __name__ == "__main__":
    main()
