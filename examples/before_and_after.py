"""Draw the README's picture: python before_and_after.py docs/images/before-and-after.png"""

import sys

import plexnorm


def main(path: str) -> None:
    cohort = plexnorm.simulate(features=2000, batches=6, channels=9, changed=0.15, missing=0)
    fit = plexnorm.tampor.fit(cohort, mode="hybrid", center="mean")
    figure = plexnorm.plot.pca(cohort, fit, references=False)
    figure.set_size_inches(8.5, 5.8)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main(*sys.argv[1:])
