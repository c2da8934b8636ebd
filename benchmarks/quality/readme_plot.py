"""Draw the README's picture: the graphs of scikit-learn's digits, cut into two views."""

from pathlib import Path

from sklearn.datasets import load_digits

from cdmafs import CDMAFS, plot

if __name__ == "__main__":
    pixels, digits = load_digits(return_X_y=True)
    selector = CDMAFS(12).fit({"top half": pixels[:, :32], "bottom half": pixels[:, 32:]})
    axes = plot.graphs(selector, labels=digits)
    axes[0].figure.savefig(Path(__file__).parents[2] / "docs" / "images" / "graphs.png", dpi=90)
