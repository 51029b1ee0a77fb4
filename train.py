"""``python train.py OVERRIDES`` is the same as ``somnotorch train OVERRIDES``."""

import sys

from somnotorch.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
