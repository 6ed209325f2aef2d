"""Decentralized CCA: ``torchrun --nproc_per_node 16 launch/cca.py [--config FILE] [key=value ...]``."""

import sys

from torch_cdadt.job.cli import main

if __name__ == "__main__":
    sys.exit(main(["cca", *sys.argv[1:]]))
