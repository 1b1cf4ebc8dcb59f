"""Train a head: python train.py fit --config configs/quick.yaml. The same as `enhtorch train`."""

import sys

from enhtorch.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
